"""`accelerate`, `accelerated` and the command leave everything else as it was."""

import copy
import inspect
import io
import pickle
import threading

import pytest
import torch
import torch.distributed as dist
import torch_geometric.nn as pyg
from graphs import run_python, torchscript
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from twins import NODES, multigraph, results

import cbm_torch as cbm


class Model(torch.nn.Module):
    def __init__(self, edges, dense=False):
        super().__init__()
        self.conv, self.lin = pyg.SSGConv(6, 6, 0.2), torch.nn.Linear(6, 3)
        self.attention = pyg.AGNNConv()
        matrix = torch.sparse_coo_tensor(edges, torch.rand(edges.shape[1]) / 9, (NODES, NODES))
        self.matrix = matrix.to_dense() if dense else matrix

    def forward(self, x: torch.Tensor, edge_index: torch.Tensor) -> torch.Tensor:
        x = self.attention(self.conv(x, edge_index).relu(), edge_index)
        return self.lin(torch.mm(self.matrix, x))


class Scaled(torch.nn.Module):
    def forward(self, x):
        return 2 * x


@pytest.fixture
def case(rng):
    torch.compiler.reset()
    edges = multigraph(rng)
    stock = Model(edges)
    return cbm.accelerate(copy.deepcopy(stock)), stock, torch.randn(NODES, 6), edges


def is_off():
    forward = pyg.AGNNConv.forward
    return torch._C._len_torch_function_stack() == 0 and not hasattr(forward, "__wrapped__")


def saved_and_loaded(model):
    file = io.BytesIO()
    torch.save(model, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), saved_and_loaded]
)
def test_a_copy_is_accelerated_and_its_own(clone, case, products):
    ours, stock, x, edges = case
    twin = clone(ours)
    assert (type(twin), list(twin.state_dict())) == (Model, list(stock.state_dict()))
    assert inspect.signature(twin.forward) == inspect.signature(stock.forward)
    torch.nn.init.zeros_(ours.lin.weight)
    assert_close(results(twin, x, edges), results(stock, x, edges))
    assert len(products) >= 3


@pytest.mark.parametrize("clone", [copy.copy, torch.nn.Module._replicate_for_data_parallel])
def test_a_shallow_copy_runs_with_its_own_attributes(clone, case):
    ours, stock, x, edges = case
    twin = clone(ours)
    twin.matrix = torch.zeros(NODES, NODES)
    assert_close(twin(x, edges), stock.lin.bias.expand(NODES, 3))
    assert_close(ours(x, edges), stock(x, edges))


def test_a_saved_model_needs_no_more_safe_globals():
    file = io.BytesIO()
    torch.save(cbm.accelerate(torch.nn.ModuleDict({"own": Scaled()})), file)
    with torch.serialization.safe_globals([torch.nn.ModuleDict, Scaled, set]):
        loaded = torch.load(io.BytesIO(file.getvalue()))
    assert loaded["own"](torch.ones(1)) == 2


@pytest.mark.parametrize("tool", ["compile", "compile inside", "export", "script", "trace", "func"])
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")
def test_tools_that_read_the_model(tool, case):
    _, _, x, edges = case
    stock = Model(edges, dense=True)
    ours = cbm.accelerate(copy.deepcopy(stock))
    options = {"fullgraph": True, "backend": "aot_eager"}
    if tool == "compile inside":
        with cbm.accelerated():
            found = torch.compile(stock, **options)(x, edges)
    else:
        found = {
            "compile": lambda: torch.compile(ours, **options),
            "export": lambda: torch.export.export(ours, (x, edges)).module(),
            "script": lambda: torchscript().script(ours),
            "trace": lambda: torchscript().trace(ours, (x, edges)),
            "func": lambda: lambda x, edges: torch.vmap(ours, (0, None))(x[None], edges)[0],
        }[tool]()(x, edges)
    assert_close(found, stock(x, edges))
    assert is_off()


def test_scripting_inside_the_block(case):
    _, stock, x, edges = case
    with cbm.accelerated():
        found = torchscript().script(stock.attention)(x, edges)
    assert_close(found, stock.attention(x, edges))


def test_autocast(case):
    _, _, x, edges = case
    stock = Model(edges, dense=True)
    with torch.autocast("cpu", torch.bfloat16):
        found, expected = cbm.accelerate(copy.deepcopy(stock))(x, edges), stock(x, edges)
    assert_close(found, expected, rtol=0, atol=0.02)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("where", ["around", "inside", "mixed"])
def test_checkpointing(where, reentrant, case, products):
    ours, stock, x, edges = case
    x.requires_grad_()
    run = (
        (lambda x: ours(stock.matrix @ x, edges)) if where == "mixed" else lambda x: ours(x, edges)
    )
    (expected,) = torch.autograd.grad(run(x).sin().sum(), x)
    for _ in range(10):
        x.grad = None
        products.clear()
        if where == "inside":
            with cbm.accelerated():
                out = checkpoint(stock, x, edges, use_reentrant=reentrant)
        else:
            out = checkpoint(run, x, use_reentrant=reentrant)
        assert products
        out.sin().sum().backward()
        assert_close(x.grad, expected)


def test_distributed_data_parallel(case, products):
    ours, stock, x, edges = case
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        for model in (torch.nn.parallel.DistributedDataParallel(ours), stock):
            model(x, edges).sum().backward()
    finally:
        dist.destroy_process_group()
    assert_close(*([p.grad for p in model.parameters()] for model in (ours, stock)))
    assert products


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_exception_leaves_nothing_on(error, case, products):
    ours, stock, x, edges = case

    def fail(*_):
        raise error

    ours.lin.register_forward_hook(fail)
    with pytest.raises(error):
        ours(x, edges)
    with pytest.raises(error), cbm.accelerated():
        ours(x, edges)
    products.clear()
    stock(x, edges)
    assert is_off()
    assert not products


def test_an_optimizer_is_not_watched_but_its_closure_is(case):
    _, stock, x, edges = case
    with cbm.accelerated() as run:
        for optimizer in (
            torch.optim.SGD(stock.parameters()),
            torch.optim.LBFGS(stock.parameters()),
        ):
            stock(x, edges).sum().backward()
            optimizer.step(
                *[lambda: stock(x, edges).sum().detach()][
                    : isinstance(optimizer, torch.optim.LBFGS)
                ]
            )
            assert torch._C._len_torch_function_stack() == 1
    assert "mm or spmm, 2 calls" not in str(run)
    assert is_off()


def test_other_threads_are_not_affected(case, products):
    _, stock, x, edges = case
    with cbm.accelerated() as run:
        other = threading.Thread(target=stock, args=(x, edges))
        other.start()
        other.join()
    assert not products
    assert str(run).startswith("Nothing was recognised")


def test_layers_are_reached_through_any_method(case, products):
    ours, _, x, edges = case
    ours.conv(x, edges)
    assert products


def test_the_record_counts_by_call_site(case):
    _, stock, x, _ = case
    with cbm.accelerated() as outer, cbm.accelerated() as inner:
        for operand in (x, x, x.to_sparse()):
            stock.matrix @ operand
            line = inspect.currentframe().f_lineno - 1
    assert str(outer) == str(inner)
    first, *outcomes = (" ".join(row.split()) for row in str(inner).splitlines())
    assert first.endswith(f"test_ways_in.py:{line} matmul, 3 calls")
    assert outcomes == [
        "2 by the product along the edges",
        "1 declined: the right operand is not a dense CPU tensor",
    ]


SCRIPT = """
import os, sys
assert "torch" not in sys.modules
import torch, beside
print(__name__, os.path.basename(sys.argv[0]), sys.argv[1:], hasattr(sys.modules["__main__"], "os"))
torch.eye(2).to_sparse() @ torch.ones(2, 2)
if sys.argv[1] == "fail":
    raise KeyError("wanted")
sys.exit(7)
"""


@pytest.mark.parametrize("target", [["train.py"], ["-m", "train"]])
def test_the_command_leaves_the_script_its_own(target, tmp_path):
    (tmp_path / "train.py").write_text(SCRIPT)
    (tmp_path / "beside.py").write_text("")

    def run(*words):
        return run_python("-m", "cbm_torch", "run", *words, check=False, cwd=tmp_path)

    done = run("--report", *target, "--help", "-m", "--report")
    assert (done.returncode, done.stdout) == (
        7,
        "__main__ train.py ['--help', '-m', '--report'] True\n",
    )
    assert "train.py:6  matmul, 1 call" in done.stderr
    failed = run(*target, "fail")
    assert failed.returncode == 1
    assert [line.strip() for line in failed.stderr.split("last):\n")[1].splitlines()] == [
        f'File "{tmp_path / "train.py"}", line 8, in <module>',
        'raise KeyError("wanted")',
        "KeyError: 'wanted'",
    ]


@pytest.mark.parametrize(
    "first",
    ["import torch_geometric", "import cbm_torch.nn", "from cbm_torch import compress"],
)
def test_the_command_lets_any_package_be_what_imports_torch(first, tmp_path):
    layer = "torch_geometric.nn.GATConv(2, 2)(torch.ones(2, 2), torch.tensor([[0], [1]]))"
    (tmp_path / "train.py").write_text(f"{first}\nimport torch, torch_geometric\n{layer}")
    done = run_python("-m", "cbm_torch", "run", "--report", "train.py", cwd=tmp_path)
    assert "1 by fused attention" in done.stderr
