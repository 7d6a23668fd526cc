"""A converted layer is whatever its owner has made of it."""

import copy
import sys
from types import MethodType

import pytest
import torch
import torch_geometric.nn as pyg
from graphs import torchscript
from torch.nn.modules import module as torch_module
from twins import CALLS, NODES, assert_same_results, multigraph, sparse_adj_t

import cbm_torch as cbm

pytestmark = pytest.mark.filterwarnings("ignore:accelerate")

LAYERS = {
    "gcn": lambda: pyg.GCNConv(6, 4),
    "gcn-cached": lambda: pyg.GCNConv(6, 4, cached=True),
    "sage": lambda: pyg.SAGEConv(6, 4, aggr="sum"),
    "graph": lambda: pyg.GraphConv(6, 4),
    "tag": lambda: pyg.TAGConv(6, 4),
    "sg": lambda: pyg.SGConv(6, 4),
}


def bent(owner, name):
    inner = getattr(owner, name)
    setattr(owner, name, lambda *args, **kwargs: inner(*args, **kwargs).tanh())


def bend_linear(conv):
    bent(next(m for m in conv.modules() if isinstance(m, pyg.Linear)), "forward")


def borrow_update(conv):
    conv.update = MethodType(lambda self, inputs: inputs.square(), conv)


EDITS = {
    "aggr": lambda conv: setattr(conv, "aggr", "mean"),
    "aggr_module": lambda conv: setattr(conv, "aggr_module", pyg.MeanAggregation()),
    "aggr_module hook": lambda conv: conv.aggr_module.register_forward_hook(lambda *a: 2 * a[2]),
    "aggr_module.forward": lambda conv: bent(conv.aggr_module, "forward"),
    "aggr_module.reduce": lambda conv: bent(conv.aggr_module, "reduce"),
    "message": lambda conv: bent(conv, "message"),
    "aggregate": lambda conv: bent(conv, "aggregate"),
    "message_and_aggregate": lambda conv: bent(conv, "message_and_aggregate"),
    "propagate": lambda conv: bent(conv, "propagate"),
    "update": borrow_update,
    "lin.forward": bend_linear,
    "fuse": lambda conv: setattr(conv, "fuse", False),
    "normalize": lambda conv: setattr(conv, "normalize", False),
    "add_self_loops": lambda conv: setattr(conv, "add_self_loops", True),
}


@pytest.fixture
def x():
    return torch.randn(NODES, 6, dtype=torch.float64)


def used_twins(name, x, graph):
    stock = LAYERS[name]().double()
    ours = cbm.accelerate(copy.deepcopy(stock))
    assert_same_results(ours, stock, x, (graph,))
    return ours, stock


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", LAYERS)
def test_an_edit_on_the_instance(name, edit, x, rng, products):
    edges = multigraph(rng)
    for graph in (edges, sparse_adj_t(edges)):
        products.clear()
        twins = used_twins(name, x, graph)
        assert products
        for layer in twins:
            EDITS[edit](layer)
        assert_same_results(*twins, x, (graph,))


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (pyg.GCNConv, "message"),
        (pyg.GCNConv, "forward"),
        (pyg.MessagePassing, "aggregate"),
        (pyg.SumAggregation, "forward"),
        (pyg.Linear, "forward"),
    ],
)
def test_a_patch_of_pygs_class(owner, name, x, rng, monkeypatch):
    edges, inner = multigraph(rng), getattr(owner, name)
    twins = used_twins("gcn", x, edges)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: inner(*args, **kwargs).tanh())
    assert_same_results(*twins, x, (edges,))


def test_a_patch_of_gcn_norm(x, rng, monkeypatch):
    edges = multigraph(rng)
    twins = used_twins("gcn", x, edges)
    monkeypatch.setattr(sys.modules[pyg.GCNConv.__module__], "gcn_norm", lambda e, *_: (e, None))
    assert_same_results(*twins, x, (edges,))


@pytest.mark.parametrize("kind", [pyg.Linear, pyg.SumAggregation])
def test_a_hook_on_all_modules(kind, x, rng):
    edges = multigraph(rng)
    twins = used_twins("gcn-cached", x, edges)
    hook = lambda module, _, out: out.tanh() if isinstance(module, kind) else None  # noqa: E731
    with torch_module.register_module_forward_hook(hook):
        assert_same_results(*twins, x, (edges,))


def test_a_flow_reversed_after_caching_and_a_bias_for_each_node(x, rng):
    edges, bias = multigraph(rng), torch.rand(NODES, 4).double()
    twins = used_twins("gcn-cached", x, edges)
    for layer in twins:
        layer.bias = torch.nn.Parameter(bias.clone())
    assert_same_results(*twins, x, (edges,))
    for layer in twins:
        layer.flow = "target_to_source"
    assert_same_results(*twins, x, (edges,))


def test_the_kernel_returns_after_an_explanation(x, rng, products):
    edges = multigraph(rng)
    ours, stock = used_twins("gcn", x, edges)
    ours.explain, ours.explain = True, False
    products.clear()
    assert_same_results(ours, stock, x, (edges,))
    assert len(products) >= CALLS


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")
@pytest.mark.parametrize("exporter", ["trace", "onnx"])
def test_a_cached_model_is_traced_and_exported(exporter, rng, tmp_path):
    stock, edges, x = pyg.GCN(6, 8, 2, cached=True).eval(), multigraph(rng), torch.rand(NODES, 6)
    ours = cbm.accelerate(copy.deepcopy(stock))
    ours(x, edges)
    if exporter == "trace":
        traced = torchscript().trace(ours, (x, edges))
        assert not any(node.kind().startswith("cbm") for node in traced.inlined_graph.nodes())
        found = traced(2 * x, edges)
    else:
        from onnx.reference import ReferenceEvaluator

        torch.onnx.export(ours, (x, edges), tmp_path / "model.onnx", verbose=False)
        inputs = {"x": 2 * x.numpy(), "edge_index": edges.numpy()}
        found = torch.tensor(ReferenceEvaluator(str(tmp_path / "model.onnx")).run(None, inputs)[0])
    torch.testing.assert_close(found, stock(2 * x, edges))
    torch.testing.assert_close(ours(x, edges), stock(x, edges))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")
@pytest.mark.parametrize("reduce", ["sum", "mean", "max"])
def test_a_product_is_traced(reduce, rng):
    A, x = cbm.from_edge_index(multigraph(rng), NODES), torch.rand(NODES, 3)
    traced = torchscript().trace(lambda x: cbm.matmul(A, x, reduce), x)
    torch.testing.assert_close(traced(1 - x), cbm.matmul(A, 1 - x, reduce))


@pytest.mark.filterwarnings("default:accelerate")
def test_accelerate_says_when_it_can_do_nothing(capsys):
    for model in (pyg.GraphSAGE(8, 8, 2, aggr="lstm"), torch.nn.Linear(2, 2)):
        with pytest.warns(UserWarning, match="can speed up no"):
            cbm.accelerate(model)
    cbm.accelerate(pyg.GCNConv(2, 2), True)
    assert capsys.readouterr().out == "GCNConv: converted\n"
