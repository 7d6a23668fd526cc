"""Nothing can tell a lazy tensor from a real one, and `enabled=False` makes none."""

import copy
import gc
import io
import pickle
import sys
import threading
import weakref

import numpy as np
import pytest
import torch
import torch_geometric.nn as pyg
from graphs import torchscript
from stock import assert_as_stock
from torch import distributed, nn
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.dlpack import to_dlpack
from torch_geometric import EdgeIndex
from twins import NODES, multigraph

import cbm_torch as cbm
from cbm_torch._substitute import density
from cbm_torch._substitute.expression.lazy import LazyTensor
from cbm_torch._substitute.scope import current

WIDTH = 4


@pytest.fixture
def inputs(rng):
    return torch.randn(NODES, WIDTH, dtype=torch.float64, requires_grad=True), multigraph(rng)


@pytest.fixture(params=["guarded", "unguarded"])
def guard(request):
    """A profiler has the hook that the guard needs, and a trusted site does without."""
    sys.setprofile((lambda *_: None) if request.param == "unguarded" else None)
    yield request.param == "guarded"
    sys.setprofile(None)


def product(x, edges):
    return x.index_add(0, edges[1], x[edges[0]])


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.view_as(x))
    backward = staticmethod(lambda ctx, grad: -grad)


class Squared(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    backward = staticmethod(lambda ctx, grad: 2 * grad * ctx.saved_tensors[0])


def sine(x):
    return x.sin()


def in_a_thread(x):
    found = []
    thread = threading.Thread(target=lambda: found.append(x * 2))
    thread.start()
    thread.join()
    return found[0]


def saved(x):
    torch.save(x, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True).detach()


def with_an_attribute(x):
    x.scale = 3
    return x.sin() * x.scale


def weakly_held(x):
    reference = weakref.ref(x)
    return x.sin() + reference()


USES = {
    "nothing": lambda x: x,
    "a custom Function": lambda x: Reversed.apply(x).sin(),
    "one that saves it": Squared.apply,
    "TorchScript": lambda x: torchscript().script(sine)(x),
    "a checkpoint": lambda x: checkpoint(sine, x, use_reentrant=False),
    "a thread": in_a_thread,
    "NumPy": lambda x: torch.tensor(x.detach().numpy()),
    "pickle": lambda x: pickle.loads(pickle.dumps(x)).detach(),
    "torch.save": saved,
    "deepcopy": lambda x: copy.deepcopy(x.detach()),
    "a list": lambda x: torch.cat([x, x]),
    "an attribute": with_an_attribute,
    "a weak reference": weakly_held,
    "vmap": torch.vmap(sine),
    "a compressed matrix": lambda x: cbm.compress(torch.ones(3, len(x))) @ x,
    "its scales": lambda x: cbm.compress(torch.eye(len(x))).scale(x.sum(-1)) @ x,
    "a write": lambda x: x.relu_(),
}


@pytest.mark.parametrize("use", USES)
def test_any_use_sees_stocks_tensor(use, guard, inputs):
    def program(x, edges):
        return USES[use](x[edges[0]] * x[edges[1]] + 1), product(x, edges)

    assert_as_stock(program, *inputs, by="product")


def features():
    return (torch.rand(NODES, WIDTH) < 0.3).float()


SOURCES = {
    "gather": lambda: features()[torch.arange(NODES) // 2],
    "dropout": lambda: functional.dropout(features()),
}


def through_an_alias(x):
    alias = torch.autograd.Variable(x)
    x.mul_(2)
    return alias + 0


@pytest.fixture(params=SOURCES)
def source(request, monkeypatch):
    monkeypatch.setattr(density, "suits_dropout", lambda x: True)
    return SOURCES[request.param]


@pytest.mark.parametrize(
    "read",
    [
        lambda x: torch.from_dlpack(to_dlpack(x)),
        lambda x: torch.from_numpy(np.from_dlpack(x)),
        nn.Parameter,
        through_an_alias,
        lambda x: torchscript().trace(sine, x)(2 * x),
        torch.compile(sine, backend="eager"),
    ],
)
def test_code_that_bypasses_torchs_hooks_in_every_call(read, source):
    for seed in range(5):
        torch.manual_seed(seed)
        expected = read(source())
        torch.manual_seed(seed)
        with cbm.accelerated():
            x = source()
            assert type(x) is LazyTensor
            found = read(x)
        assert type(found) is type(expected)
        assert_close(found, expected)
    assert sys.getprofile() is None


def test_native_code_at_a_site_that_never_called_any_gets_an_error_and_then_its_tensor(source):
    outcomes = []
    for read in [sine] * 4 + [to_dlpack] * 2:
        try:
            with cbm.accelerated():
                x = source()
                outcomes.append(read(x) is not None)
        except RuntimeError as error:
            outcomes.append("accelerated(enabled=False)" in str(error) and "error")
    assert outcomes == [True] * 4 + ["error", True]


@pytest.mark.parametrize(
    "make",
    [
        pyg.SimpleConv,
        lambda: pyg.TransformerConv(WIDTH, 2, 2).double(),
        lambda: pyg.GENConv(WIDTH, WIDTH).double(),
    ],
)
def test_under_the_profiler_with_shapes(make, inputs):
    def program(layer, x, edges):
        with torch.profiler.profile(record_shapes=True):
            return layer(x, edges).clone(), product(x, edges), x[edges[0]].exp().sin()

    assert_as_stock(program, make(), *inputs, by="product")


def test_memory_that_numpy_can_write_to_is_copied(inputs):
    x, edges = inputs

    def program(x):
        weights, ends = np.ones((edges.shape[1], 1)), edges.numpy().copy()
        messages = x[torch.from_numpy(ends[0])] * torch.from_numpy(weights)
        weights[:], ends[:] = 5, 0
        return x.index_add(0, edges[1], messages)

    assert_as_stock(lambda x: program(x.detach()), x, by="product")


def test_a_library_operator_that_writes_is_seen(inputs):
    @torch.library.custom_op("cbm_tests::blank", mutates_args=["x"])
    def blank(x: torch.Tensor) -> None:
        x.zero_()

    def program(x, edges):
        own = x.detach().clone()
        picked = own[edges[0]]
        blank(own)
        return picked, product(x, edges)

    assert_as_stock(program, *inputs, by="product")


class Gathered(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x, index: x[index] * 2)
    backward = staticmethod(lambda ctx, grad: (grad[:NODES], None))


def test_what_a_functions_forward_returns_has_its_gradient(inputs):
    def program(x, edges):
        dots = checkpoint(lambda x: (x[edges[0]] * x[edges[1]]).sum(-1), x, use_reentrant=True)
        (dots.sin().sum() + Gathered.apply(x, edges[0]).sum()).backward()
        return x.grad, product(x, edges)

    assert_as_stock(program, *inputs, by="product", order=0)


def through_edge_index(x, edges):
    edges = EdgeIndex(edges.clone())
    picked = x[edges[0]]
    edges[0] = edges[1].as_tensor().clone()
    return picked


def through_a_sparse_tensor(x, edges):
    matrix = x.to_sparse()
    picked = matrix.values()[edges[0]]
    matrix.mul_(2)
    return picked


def through_backward(x, edges):
    x.requires_grad_().sum().backward()
    picked = x.grad[edges[0]]
    x.sum().backward()
    return picked


def through_a_collective(x, edges):
    picked = x[edges[0]]
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        distributed.all_to_all_single(x, torch.ones(x.shape, dtype=x.dtype))
    finally:
        distributed.destroy_process_group()
    return picked


@pytest.mark.parametrize(
    "write", [through_edge_index, through_a_sparse_tensor, through_backward, through_a_collective]
)
def test_an_indirect_write_is_seen(write, inputs):
    def program(x, edges):
        return write(x.detach().clone(), edges), product(x, edges)

    assert_as_stock(program, *inputs, by="product")


def test_a_target_stays_an_ordinary_tensor_in_inference_mode(inputs):
    (x, edges), target = inputs, torch.zeros(NODES, WIDTH).double()
    with cbm.accelerated(), torch.inference_mode():
        target.index_add_(0, edges[1], x[edges[0]].exp())
    assert not target.is_inference()


def test_a_step_is_freed_without_the_collector(inputs):
    x, edges = inputs
    gc.disable()
    try:
        with cbm.accelerated():
            hidden = x * 2
            picked, reference = hidden[edges[0]], weakref.ref(hidden)
            (x.index_add(0, edges[1], picked).sum() + picked.sin().sum()).backward()
            del hidden, picked
        assert reference() is None
    finally:
        gc.enable()


def scripted_doubling(x):
    return x.mul_(2)


def test_a_write_that_cannot_be_seen_is_an_error(inputs):
    x, edges = inputs[0].detach(), inputs[1]
    double = torchscript().script(scripted_doubling)
    with cbm.accelerated():
        picked = x[edges[0]]
        double(x)
        with pytest.raises(RuntimeError, match="enabled=False"):
            picked.tolist()


@pytest.mark.parametrize("ask", ["grad", "retain_grad", "hook", "backward"])
def test_the_gradient_of_what_a_kernel_bypassed(ask, inputs):
    def program(x, edges):
        x = x * 1
        picked = x[edges[0]].view(-1, 2, 2)
        scores = (picked * x.view(-1, 2, 2)[edges[1]]).sum(-1)
        weights = pyg.conv.gat_conv.softmax(scores, edges[1], num_nodes=NODES)
        out = torch.zeros(NODES, 2, 2).double().index_add_(0, edges[1], picked * weights[..., None])
        loss, kept, found = out.sin().sum() + weights.square().sum(), [picked, scores, weights], []
        if ask == "grad":
            return torch.autograd.grad(loss, kept, create_graph=True)
        for one in kept:
            if ask == "hook":
                one.register_hook(found.append)
            elif ask == "retain_grad":
                one.retain_grad()
        loss.backward(inputs=kept if ask == "backward" else None)
        return sorted(found, key=torch.sum) or [one.grad for one in kept]

    assert_as_stock(program, *inputs, by="fused attention")


def test_attention_weights_that_a_layer_returns_have_their_gradient(inputs):
    def program(layer, x, edges):
        out, (_, weights) = layer(x, edges, return_attention_weights=True)
        return weights, torch.autograd.grad(out.sin().sum(), weights, retain_graph=True)

    assert_as_stock(program, pyg.GATConv(WIDTH, 2, 2).double(), *inputs, by="fused attention")


def test_a_bypassed_view_follows_writes_to_its_base(inputs):
    def program(x, edges):
        base = x[edges[0]]
        view = base.view(-1, 2, 2)
        out = x.view(-1, 2, 2).index_add(0, edges[1], view)
        base.mul_(2)
        return out, view.sin()

    assert_as_stock(program, *inputs, by="product")


def test_operands_may_change_after_a_kernel_has_saved_them(inputs):
    def program(x, edges):
        x = x * 1
        scores = (x[edges[0]] * x[edges[1]]).sum(-1)
        weights = pyg.conv.gat_conv.softmax(scores, edges[1], num_nodes=NODES)
        out = torch.zeros_like(x).index_add_(0, edges[1], weights[:, None] * x[edges[0]])
        return x.add_(out)

    assert_as_stock(program, *inputs, by="fused attention")


def test_a_kernels_graph_does_not_keep_its_input(inputs):
    x, edges = inputs
    with cbm.accelerated():
        hidden = x * 2
        out, reference = hidden.index_add(0, edges[1], hidden[edges[0]]), weakref.ref(hidden)
        del hidden
        assert reference() is None
    assert out.requires_grad


@pytest.mark.parametrize(
    "step", [lambda h: h * 1.001, lambda h: h / 2 + h / 2, lambda h: h[torch.arange(len(h))]]
)
def test_a_thousand_steps_make_no_large_expression(step, inputs):
    def program(x, edges):
        h = x[edges[0]]
        for _ in range(1000):
            h = step(h)
            assert all(len(list(result.walk())) < 100 for result in current.pending.values())
        return h, product(x, edges)

    assert_as_stock(program, *inputs, by="product", order=1)


def test_lazy_tensors_do_not_pile_up_or_linger(inputs):
    x, edges = inputs
    with cbm.accelerated():
        kept = [x[edges[0]] for _ in range(500)]
        assert 0 < len(current.pending) < 100
        for _ in range(3000):
            x.dim()
        assert {type(one) for one in kept} == {torch.Tensor}


# accelerated(enabled=False)


@pytest.mark.parametrize(
    "make",
    [
        pyg.GCNConv,
        pyg.SAGEConv,
        pyg.GATConv,
        pyg.TransformerConv,
        lambda *sizes: pyg.GCNConv(*sizes, cached=True),
    ],
)
def test_a_disabled_block_runs_stock_code(make, inputs, products):
    stock = make(WIDTH, WIDTH).double()
    model, expected = cbm.accelerate(copy.deepcopy(stock)), stock(*inputs)
    with cbm.accelerated() as run:
        before = inputs[0][inputs[1][0]]
        with cbm.accelerated(enabled=False):
            assert type(before) is type(inputs[0][inputs[1][0]]) is torch.Tensor
            assert torch.equal(stock(*inputs), expected)
            assert torch.equal(model(*inputs), expected)
    with cbm.accelerated(enabled=False):
        assert torch.equal(model(*inputs), expected)
    assert not products
    assert " by " not in str(run)
    assert_close(model(*inputs), expected)
    assert products


def test_blocks_nest_as_autocasts_do(inputs, products):
    with cbm.accelerated(enabled=False):
        with cbm.accelerated():
            product(*inputs)
        product(*inputs)
    assert len(products) == 1
    with pytest.raises(TypeError, match="True or False"), cbm.accelerated(enabled="no"):
        pass


@pytest.mark.parametrize("is_forward_enabled", [False, True])
def test_a_checkpoints_second_run_is_disabled_only_if_its_first_was(is_forward_enabled, inputs):
    stock = pyg.GAT(WIDTH, WIDTH, 2).double()
    model = cbm.accelerate(copy.deepcopy(stock))
    with cbm.accelerated(enabled=is_forward_enabled):
        out = checkpoint(model, *inputs, use_reentrant=False)
    with cbm.accelerated(enabled=not is_forward_enabled):
        found = torch.autograd.grad(out.sin().sum(), inputs[0])
    assert_close(found, torch.autograd.grad(stock(*inputs).sin().sum(), inputs[0]))
