"""The process stays sound: after Ctrl-C and errors, among threads and tasks, and in its memory."""

import asyncio
import copy
import gc
import inspect
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import count

import cloudpickle
import pytest
import torch
import torch_geometric.nn as pyg
from torch import nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils.data import DataLoader
from twins import NODES, multigraph

import cbm_torch as cbm
from cbm_torch._compat import methods
from cbm_torch._substitute import mode, scope


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.convs = nn.ModuleList([pyg.GCNConv(4, 4), pyg.SimpleConv(), pyg.GATConv(4, 4)])

    def forward(self, x, edges):
        for conv in self.convs:
            x = conv(x, edges)
        return functional.dropout(x).relu()


def is_answered():
    """Whether the substitutions are in force."""
    return "Mul" not in functional.dropout(torch.ones(9, requires_grad=True)).grad_fn.name()


def state():
    own = scope.current.is_skipping, scope.current.is_watching, len(scope.current.scopes)
    return own, torch.is_grad_enabled(), torch.is_inference_mode_enabled()


def interrupted(work, place):
    """Ctrl-C as the work makes its call of this number. The error, or None if it has fewer."""
    calls = count()

    def interrupt(frame, event, _):
        # Python prints and drops an error in a finaliser, or as a generator is closed.
        is_dropped = frame.f_code.co_name in ("<lambda>", "<genexpr>", "_hand_over", "__call__")
        if event == "call" and not is_dropped and next(calls) == place:
            raise KeyboardInterrupt

    try:
        sys.setprofile(interrupt)
        work()
    except KeyboardInterrupt as error:
        return error
    finally:
        sys.setprofile(None)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("way", ["accelerate", "inside a block"])
def test_ctrl_c_at_any_call(way, rng):
    stock, inputs = Model(), (torch.randn(NODES, 4), multigraph(rng))
    model = cbm.accelerate(copy.deepcopy(stock)) if way == "accelerate" else stock
    torch.manual_seed(0)
    expected = stock(*inputs)
    with cbm.accelerated() if model is stock else nullcontext():
        model(*inputs)
        before = state()
        for place in count():
            error = interrupted(lambda: model(*inputs), place)
            assert state() == before, place  # while a notebook still holds the traceback
            if error is None:
                break
            error = None
            assert is_answered() == (model is stock), place
            torch.manual_seed(0)
            assert_close(found := model(*inputs), expected)
            assert found.requires_grad
    assert place > 500
    assert torch._C._len_torch_function_stack() == 0


class Counting(torch.optim.SGD):
    """Notes whether it is watched."""

    def step(self, closure=None, fails=False):
        self.is_watched = mode.is_on()
        for _ in range(300):
            torch.zeros(1)
        if fails:
            raise ValueError
        return closure and closure()


def test_an_optimizer_is_not_watched_but_its_closure_is_and_all_after_a_failure():
    optimizer = Counting([nn.Parameter(torch.ones(1))])
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)
    with cbm.accelerated():
        for _ in range(2):
            optimizer.step()
            scheduler.step()
        assert not optimizer.is_watched
        assert optimizer.step(is_answered)
        with pytest.raises(ValueError):  # noqa: PT011
            optimizer.step(fails=True)
        assert is_answered()


@pytest.mark.parametrize("workers", [0, 1])
def test_a_loader_is_not_watched_but_the_loop_is_and_all_after_a_failure(workers):
    def collate(numbers):
        return 1 // (2 - numbers[0]), mode.is_on()

    options = {"num_workers": 1, "multiprocessing_context": "fork"} if workers else {}
    with cbm.accelerated():
        batches = iter(DataLoader(range(3), collate_fn=collate, **options))
        for _ in range(2):
            assert not next(batches)[1]
            assert is_answered()
        with pytest.raises(ZeroDivisionError):
            next(batches)
        assert is_answered()


def test_blocks_in_many_threads_at_once():
    def trial(_):
        with cbm.accelerated():
            optimizer = torch.optim.SGD([nn.Parameter(torch.ones(1))])
            for _ in range(5):
                optimizer.step()
            assert mode.is_on()
        return mode.is_on()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert not any(pool.map(trial, range(1000)))
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("turns", [(1, 4), (4, 1)])
def test_each_asyncio_task_has_its_own_settings_and_record(turns):
    async def task(turns, method):
        with cbm.accelerated(method) as run:
            for _ in range(turns):
                await asyncio.sleep(0)
                assert scope.compression() == (method, None)
                assert is_answered()
        assert f"{turns} by vectorised dropout" in str(run)

    async def both():
        await asyncio.gather(task(turns[0], "cbm"), task(turns[1], "auto"))

    asyncio.run(both())
    assert scope.compression() == scope.DEFAULT
    assert torch._C._len_torch_function_stack() == 0


def test_a_record_that_nobody_holds_is_not_kept():
    with cbm.accelerated():
        assert [one.record() for one in scope.in_force()] == [None]


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("way", [cbm.accelerate, lambda m: copy.deepcopy(cbm.accelerate(m))])
def test_a_model_is_freed_at_del(way, rng, no_collector):
    model = way(Model())
    model(torch.randn(NODES, 4), multigraph(rng)).sum().backward()
    parts = [weakref.ref(part) for part in (*model.modules(), *model.parameters())]
    del model
    assert not any(part() is not None for part in parts)


def in_a_cycle(model):
    vars(model)["itself"] = model


def wrapped(model):
    model.forward = torch.no_grad()(model.forward)


def of_another_class(model):
    """As a lazy module becomes."""
    model.__class__ = type("Other", (nn.Module,), {"forward": Model.forward})


@pytest.mark.parametrize("change", [id, in_a_cycle, wrapped, of_another_class])
def test_a_models_forward_keeps_it_alive(change, rng):
    stock, inputs = Model().eval(), (torch.randn(NODES, 4), multigraph(rng))
    model = cbm.accelerate(copy.deepcopy(stock))
    change(model)
    forward, weight = model.forward, weakref.ref(model.convs[0].bias)
    del model
    gc.collect()
    found = []
    for call in (stock, forward):
        torch.manual_seed(0)
        found.append(call(*inputs))
    assert_close(*found)
    del forward, call, found
    gc.collect()
    assert weight() is None


class Passing(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("other", [Passing, lambda: torch.device("cpu")])
def test_another_mode_ends_with_its_own_block(other, rng):
    model, inputs = Model(), (torch.randn(NODES, 4), multigraph(rng))
    with cbm.accelerated():
        with other():
            model(*inputs)
            torch.optim.SGD(model.parameters()).zero_grad()
        assert torch._C._len_torch_function_stack() == 1
        assert is_answered()
    assert torch._C._len_torch_function_stack() == 0


def test_a_mode_that_ctrl_c_left_behind_does_not_change_a_transformer():
    layer, x = nn.MultiheadAttention(4, 2, batch_first=True).eval(), torch.randn(2, 3, 4)
    with torch.no_grad():
        expected = layer(x, x, x)
        mode.thread.mode.__enter__()
        assert_close(layer(x, x, x), expected, rtol=0, atol=0, check_stride=True)
    assert torch._C._len_torch_function_stack() == 0


def test_a_block_leaves_nothing_in_classes_that_are_pickled_by_value():
    class Busy(nn.Linear):
        pass

    class Stepping(Counting):
        def step(self):
            return [torch.zeros(1) for _ in range(300)]

    model = Busy(1, 1)
    optimizer = Stepping(model.parameters())
    with cbm.accelerated():
        for _ in range(600):
            model(torch.ones(1))
        optimizer.step()
    assert isinstance(vars(Busy)["_compiled_call_impl"], methods._Calls)
    assert b"cbm_torch" not in cloudpickle.dumps((model, Stepping))


def test_wrapped_methods_show_their_signature():
    with cbm.accelerated():
        assert inspect.getfullargspec(pyg.GATConv.forward).args[:3] == ["self", "x", "edge_index"]
