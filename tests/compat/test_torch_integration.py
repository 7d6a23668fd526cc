"""Compiling, exporting, copying, autocast, threads and processes."""

import copy
import io
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch_geometric.nn as pyg
from graphs import assert_product, clustered, run_python
from torch_geometric.data import Data
from twins import CALLS, NODES, assert_same_results, multigraph, results

import cbm_torch as cbm


class TwoLayers(torch.nn.Module):
    def __init__(self, layer, **options):
        super().__init__()
        self.first, self.second = layer(6, 16, **options), layer(16, 4, **options)

    def forward(self, x, graph):
        return self.second(self.first(x, graph).tanh(), graph)


def as_graph(kind, edges):
    if kind == "tensor":
        return cbm.transforms.ToCBM(method="cbm")(Data(edge_index=edges, num_nodes=NODES)).adj_t
    return cbm.from_edge_index(edges, NODES, "cbm").T if kind == "matrix" else edges


def saved_and_loaded(value, **options):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), **options)


MODELS = pytest.mark.parametrize(
    ("layer", "convert", "kind"),
    [
        (pyg.GCNConv, True, "matrix"),
        (pyg.GCNConv, True, "tensor"),
        (pyg.GCNConv, True, "edges"),
        (pyg.SAGEConv, True, "matrix"),
        (pyg.SAGEConv, False, "tensor"),
        (lambda *sizes: pyg.SAGEConv(*sizes, aggr="max"), True, "matrix"),
    ],
)


@pytest.fixture
def x():
    torch.compiler.reset()
    return torch.randn(NODES, 6)


@MODELS
def test_compile(layer, convert, kind, x, rng):
    stock = TwoLayers(layer)
    ours = cbm.accelerate(copy.deepcopy(stock)) if convert else stock
    compiled = torch.compile(ours, fullgraph=True, backend="aot_eager")
    for edges in (multigraph(rng), multigraph(rng), multigraph(rng)):
        assert_same_results(compiled, stock, x, (as_graph(kind, edges),), (edges,))


def test_compile_with_inductor_and_a_cached_graph(x, rng, products):
    stock, edges = TwoLayers(pyg.GCNConv, cached=True), multigraph(rng)
    compiled = torch.compile(cbm.accelerate(copy.deepcopy(stock)), fullgraph=True)
    adj_t = as_graph("matrix", edges)
    assert_same_results(compiled, stock, x, (adj_t,), (edges,))
    assert set(products) == {adj_t.storage.structure}


@MODELS
def test_export(layer, convert, kind, x, rng):
    stock, edges, file = TwoLayers(layer), multigraph(rng), io.BytesIO()
    ours = cbm.accelerate(copy.deepcopy(stock)) if convert else stock
    graph = as_graph(kind, edges)
    torch.export.save(torch.export.export(ours, (x, graph)), file)
    program = torch.export.load(io.BytesIO(file.getvalue())).module()
    torch.testing.assert_close(program(2 * x, graph), stock(2 * x, edges))


def test_an_exported_model_carries_its_cached_graph(x, rng, products):
    model, edges, file = TwoLayers(cbm.nn.GCNConv, cached=True), multigraph(rng), io.BytesIO()
    expected = model(x, edges)
    torch.export.save(torch.export.export(model, (x, edges)), file)
    program = torch.export.load(io.BytesIO(file.getvalue())).module()
    products.clear()
    for _ in range(3):
        torch.testing.assert_close(program(x, edges), expected)
    assert len(set(products)) == 1


@pytest.mark.parametrize("kind", ["matrix", "tensor", "edges"])
@pytest.mark.parametrize("cached", [False, True])
def test_per_sample_gradients(kind, cached, x, rng):
    stock, edges = TwoLayers(pyg.GCNConv), multigraph(rng)
    ours = TwoLayers(cbm.nn.GCNConv, cached=cached)
    ours.load_state_dict(stock.state_dict())

    def gradients(model, graph):
        def loss(parameters, x):
            return torch.func.functional_call(model, parameters, (x, graph)).square().sum()

        batch = torch.stack([x, -2 * x])
        return torch.vmap(torch.func.grad(loss), (None, 0))(dict(model.named_parameters()), batch)

    graph = as_graph(kind, edges)
    for _ in range(CALLS):
        torch.testing.assert_close(gradients(ours, graph), gradients(stock, edges))
    assert_same_results(copy.deepcopy(ours), stock, x, (graph,), (edges,))


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda v: pickle.loads(pickle.dumps(v)), saved_and_loaded]
)
def test_copies_of_a_matrix(clone, rng, builds):
    matrix, x = clustered(rng), torch.rand(60, 3)
    A = cbm.compress(matrix, "cbm").scale(torch.full((60,), 2.0))
    size = len(pickle.dumps(A))
    A.T @ x, A @ torch.rand(50, 64)
    assert abs(len(pickle.dumps(A)) - size) < 64  # no schedule, and no transpose
    builds.clear()
    assert_product(clone(A) @ x[:50], 2 * matrix, x[:50])
    assert not builds
    assert_product(clone(A.T) @ x, 2 * matrix.T, x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.update(header=s["header"].replace('"version": 1', '"version": 99')), "newer"),
        (lambda s: s["terms"].fill_(1000), "neither an input"),
        (lambda s: s["parent"].fill_(0), "cycle"),
        (lambda s: s["indptr"][1:2].fill_(-4), "indptr"),
        (lambda s: s.update(left=torch.ones(3)), "left"),
    ],
)
def test_a_damaged_pickle_is_refused(change, message, rng):
    state = copy.deepcopy(cbm.compress(clustered(rng), "cbm").__getstate__())
    change(state)
    with pytest.raises(ValueError, match=message):
        object.__new__(cbm.CompressedMatrix).__setstate__(state)


@pytest.mark.parametrize("layer", [pyg.GCNConv, lambda *sizes, cached: pyg.SAGEConv(*sizes)])
def test_copies_of_a_model_that_has_cached_its_graph(layer, x, rng):
    stock, edges = TwoLayers(layer, cached=True), multigraph(rng)
    ours = cbm.accelerate(copy.deepcopy(stock))
    ours(x, edges)
    for clone in (
        copy.deepcopy(ours),
        pickle.loads(pickle.dumps(ours)),
        saved_and_loaded(ours, weights_only=False),
        ours,
    ):
        assert_same_results(clone.double(), stock.double(), x.double(), (edges,))


def test_an_autocast_step_with_a_hub():
    spokes = torch.stack([torch.arange(1, 1001), torch.zeros(1000, dtype=torch.long)])
    edges, x = torch.cat([spokes, spokes.flip(0)], 1), torch.rand(1001, 6)
    for stock in (TwoLayers(pyg.GCNConv), TwoLayers(pyg.SAGEConv)):
        ours = cbm.accelerate(copy.deepcopy(stock))
        with torch.autocast("cpu", torch.bfloat16):
            assert ours(x, edges).dtype == stock(x, edges).dtype
            found = results(ours, x, edges)
        for actual, exact in zip(found, results(stock, x, edges), strict=True):
            assert (actual - exact).abs().max() <= 0.03 * exact.abs().max()


def test_python_threads_share_a_matrix_and_a_layer(rng):
    matrix, edges, x = clustered(rng, 2000, 300), multigraph(rng), torch.rand(2000, 64)
    A, stock = cbm.compress(matrix), TwoLayers(pyg.GCNConv)
    ours = cbm.accelerate(copy.deepcopy(stock))

    def work(factor):
        assert_product(A.T @ (factor * x), matrix.T, factor * x)
        assert_same_results(ours, stock, factor / 16 * x[:NODES, :6], (edges,))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(1, 17)))


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="reads /proc")
def test_a_forked_child_has_its_threads_or_says_that_it_has_not():
    script = """
import os, signal, types, numpy as np, torch, cbm_torch as cbm
from cbm_torch._compat import forking
torch.set_num_threads(2)
dense = np.random.default_rng(0).random((3000, 900)) < 0.1
A, x = cbm.compress(dense), torch.rand(900, 128)
for _ in range(2):
    expected = A @ x
    if os.fork() == 0:
        signal.alarm(60)
        assert all(torch.equal(B @ x, expected) for B in (A, cbm.compress(dense)))
        print(len(os.listdir("/proc/self/task")) > 1, torch.get_num_threads(), flush=True)
        os._exit(0)
    assert os.wait()[1] == 0
    forking.ops = types.SimpleNamespace(release_threads=lambda: False)
"""
    result = run_python("-c", script)
    first, second = result.stdout.splitlines()
    assert (first, second[-1]) == ("True 2", "1")
    assert result.stderr.count("runs on one thread") == 1


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="reads /proc")
def test_nothing_leaks_and_no_messages_are_made():
    script = """
import numpy as np, torch, cbm_torch as cbm
def megabytes(field):
    return int(open("/proc/self/status").read().split(field)[1].split()[0]) // 1024
dense, x = np.random.default_rng(0).random((300, 200)) < 0.2, torch.rand(200, 1024)
for round in range(1100):
    cbm.compress(dense, "cbm") @ x
    if round == 100:
        before = megabytes("VmRSS:")
print(megabytes("VmRSS:") - before)
conv, edges = cbm.nn.GCNConv(512, 512), torch.ones(1000, 1000).nonzero().T
before = megabytes("VmRSS:")
conv(torch.rand(1000, 512), edges).sum().backward()
print(megabytes("VmHWM:") - before)
"""
    leaked, peak = map(int, run_python("-c", script).stdout.split())
    assert leaked < 16
    assert peak < 400  # the messages would take 2,048


@pytest.mark.parametrize("kind", ["matrix", "tensor"])
def test_vmap_with_the_graph_as_an_argument(kind, x, rng):
    conv, graph = cbm.nn.GCNConv(6, 4), as_graph(kind, multigraph(rng))
    batch = torch.stack([x, -x])
    torch.testing.assert_close(torch.vmap(conv, (0, None))(batch, graph), conv(batch, graph))


@pytest.mark.filterwarnings("ignore:.*performance drop")
def test_vectorised_jacobians(rng):
    matrix = clustered(rng)
    A, x = cbm.compress(matrix), torch.rand(50)
    jacobian = torch.autograd.functional.jacobian(lambda v: A @ v, x, vectorize=True)
    assert jacobian.tolist() == matrix.toarray().tolist()
