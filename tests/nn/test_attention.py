"""Attention and relations, against stock PyG in float64."""

import copy
from types import SimpleNamespace

import pytest
import torch
import torch_geometric.nn as pyg
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from twins import NODES, multigraph

import cbm_torch as cbm
from cbm_torch._compat.native import ops
from cbm_torch._core.edges import Edges
from cbm_torch._ops.attention import Score, attend

SHARED = [{}, {"heads": 3, "dropout": 0.4}, {"heads": 2, "concat": False}, {"bias": False}]
GAT = [*SHARED, {"add_self_loops": False}, {"negative_slope": -0.5}, {"residual": True}]
CASES = [
    *((pyg.GATConv, options) for options in GAT),
    *((pyg.GATv2Conv, options) for options in [*GAT, {"share_weights": True}]),
    *(
        (pyg.TransformerConv, options)
        for options in [*SHARED, {"beta": True}, {"root_weight": False}]
    ),
]


def everything(layer, x, *arguments, **options):
    torch.manual_seed(4)
    pair = isinstance(x, tuple)
    leaves = [side.clone().requires_grad_() for side in (x if pair else [x]) if side is not None]
    out = layer(tuple(leaves) if pair else next(iter(leaves), None), *arguments, **options)
    out, *rest = out if isinstance(out, tuple) else [out]
    grads = torch.autograd.grad(
        out.mul_(2).sin().sum(), [*leaves, *layer.parameters()], materialize_grads=True
    )
    return out, rest, grads, torch.get_rng_state()


def compare(stock, *arguments, **options):
    for parameter in stock.double().parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    with cbm.accelerated() as run:
        found = everything(stock, *arguments, **options)
    assert_close(found, everything(stock, *arguments, **options))
    return str(run)


@pytest.fixture
def x():
    return torch.randn(NODES, 6).double()


@pytest.mark.parametrize(("kind", "options"), CASES, ids=lambda v: getattr(v, "__name__", str(v)))
def test_each_option(kind, options, x, rng):
    edges = multigraph(rng)
    for layer, features, graph in [
        (kind(6, 5, **options), x, edges),
        (kind(6, 5, **options), x, edges[:, :0]),
        (kind(6, 5, **options), (x, x[:25].cos()), edges[:, edges[1] < 25]),
        (
            kind(
                (6, 2),
                5,
                **{**options, "share_weights": False} if "share_weights" in options else options,
            ),
            (x[:30], x[:, :2]),
            edges[:, edges[0] < 30],
        ),
    ]:
        assert "by fused attention" in compare(layer, features, graph) or not graph.numel()


@pytest.mark.parametrize(
    "options", [{}, {"add_self_loops": False}, {"requires_grad": False}], ids=str
)
def test_agnn(options, x, rng):
    assert "by fused attention" in compare(pyg.AGNNConv(**options), x, multigraph(rng))


@pytest.mark.parametrize("kind", [pyg.GATConv, pyg.GATv2Conv, pyg.TransformerConv])
def test_edge_features_weights_and_hooks(kind, x, rng):
    edges = multigraph(rng)
    record = compare(
        kind(6, 5, 2, edge_dim=3, dropout=0.3), x, edges, torch.randn(edges.shape[1], 3).double()
    )
    assert ("by a block program" if kind is pyg.TransformerConv else "by fused") in record
    layer = kind(6, 5, 2, dropout=0.3)
    assert "by fused attention" in compare(layer, x, edges, return_attention_weights=True)
    layer.register_message_forward_hook(lambda layer, inputs, out: out.tanh())
    assert "by a block program" in compare(layer, x, edges)
    assert "by fused attention" in compare(kind(6, 5, flow="target_to_source"), x, edges)


def test_inside_to_hetero_and_a_checkpoint(x, rng):
    kinds = ["a", "b"], [("a", "to", "b"), ("b", "to", "a")]
    stock = pyg.to_hetero(
        pyg.GAT(6, 8, 2, heads=2, dropout=0.2, add_self_loops=False), kinds
    ).double()
    edges = {kind: multigraph(rng) for kind in kinds[1]}
    found = []
    for model in (stock, cbm.accelerate(copy.deepcopy(stock))):
        torch.manual_seed(0)
        leaf = x.clone().requires_grad_()
        out = checkpoint(model, {"a": leaf, "b": -leaf}, edges, use_reentrant=False)["a"]
        found.append((out, torch.autograd.grad(out.sin().sum(), leaf)))
    assert_close(*found)
    with cbm.accelerated() as run:
        stock({"a": x, "b": x}, edges)
    assert "by fused attention" in str(run)


@pytest.mark.parametrize("kind", [pyg.GATConv, pyg.GATv2Conv, pyg.TransformerConv])
@pytest.mark.parametrize(("heads", "width"), [(8, 8), (9, 8), (1, 7), (5, 16), (3, 32), (2, 50)])
def test_float32_on_each_instruction_set(kind, heads, width, target):
    edges, x = torch.randint(200, (2, 3000)), torch.randn(200, 6)
    edges[1, :400], edges[0, 400:800] = 3, 4
    layer = kind(6, width, heads, dropout=0.5)
    found = everything(cbm.accelerate(copy.deepcopy(layer)), x, edges)
    expected = everything(layer.double(), x.double(), edges)
    largest = max(grad.abs().max() for grad in expected[2])
    assert_close(found[0].double(), expected[0], rtol=1e-5, atol=1e-5)
    assert_close(
        [grad.double() for grad in found[2]], list(expected[2]), rtol=0, atol=1e-5 * largest
    )


@pytest.mark.parametrize("score", Score)
def test_first_and_second_derivatives(score):
    edges = Edges.of(torch.randint(4, (15,)), torch.randint(5, (15,)), (4, 5))
    end = (2,) if score == Score.GAT else (2, 3)
    shapes = [(5, 2, 3), (5, *end), (4, *end), (15, 2) if score == Score.GAT else (2, 3)]
    inputs = [
        torch.randn(s).double().requires_grad_() for s in shapes[: 3 if score == Score.DOT else 4]
    ]

    def function(values, *ends):
        torch.manual_seed(0)
        return attend(edges, values, score, *ends, slope=0.2, dropout=0.3)

    assert gradcheck(function, inputs, check_batched_grad=True)
    assert gradgradcheck(function, inputs)


def test_opcheck_finds_that_it_writes_only_what_it_declares():
    edges, values = (
        Edges.of(torch.randint(4, (15,)), torch.randint(5, (15,)), (4, 5)),
        torch.rand(5, 2, 3),
    )
    problem = 1, 1.0, values.cos(), values[:4].sin(), None, values, None, 1.0
    softmax_stats, out = torch.zeros(4, 2, 2), torch.zeros(4, 2, 3)
    torch.library.opcheck(
        torch.ops.cbm_native.attend,
        (edges.lists, *problem, softmax_stats, out, 0),
        test_utils="test_schema",
    )
    ops.attend(edges.lists, *problem, softmax_stats, out, 0)
    results = map(torch.zeros, [(15, 2), (5, 2, 3), (15, 2), (4, 2)])
    torch.library.opcheck(
        torch.ops.cbm_native.attend_backward,
        (edges.lists, edges.T.lists, *problem, softmax_stats, out.cos(), *results, 0),
        test_utils="test_schema",
    )


def test_large_scores_a_hub_and_threads():
    count = 1_000_000
    edges = Edges.of(torch.arange(count).clamp(max=2000) % 2000, torch.arange(count), (2001, count))
    values, noise, found = torch.rand(count, 2, 4), torch.randn(count, 2), []
    sources = (noise + torch.tensor([1e4, -1e4])).requires_grad_()
    for threads in (1, 3):
        torch.set_num_threads(threads)
        out = attend(edges, values, Score.GAT, sources, torch.zeros(2001, 2))
        found.append((out, torch.autograd.grad(out.sum(), sources)))
    assert_close(*found, rtol=0, atol=0)
    hub = (torch.arange(count) == 0) | (torch.arange(count) >= 2000)
    exact = (sources[hub].double().softmax(0)[..., None] * values[hub]).sum(0)
    assert_close(out[0].double(), exact, rtol=1e-6, atol=0)
    assert not out[2000].any()


@pytest.mark.parametrize("kind", [pyg.GATConv, pyg.GATv2Conv, pyg.TransformerConv])
@pytest.mark.parametrize("dropout", [0.0, 0.5])
def test_a_feature_that_saturates_the_softmax(kind, dropout, target):
    edges, x = torch.randint(1000, (2, 8000)), torch.randn(1000, 16)
    edges[1, :400], edges[0, 400:800], x[:, 0] = 3, 4, torch.rand(1000) * 1.7e9
    layer, grad = kind(16, 8, 4, dropout=dropout), torch.randn(1000, 32)

    def gradients(model, x, threads=1):
        torch.set_num_threads(threads)
        torch.manual_seed(1)
        grads = torch.autograd.grad(model(x, edges), [*model.parameters()], grad.to(x))
        return torch.cat([one.flatten() for one in grads])

    ours = cbm.accelerate(copy.deepcopy(layer))
    found, stock = gradients(ours, x), gradients(layer, x)
    exact = gradients(layer.double(), x.double())
    assert (found - exact).norm() <= 4 * (stock - exact).norm()
    assert torch.equal(gradients(ours, x, threads=3), found)


RELATIONAL = [
    {},
    {"aggr": "add"},
    {"num_bases": 2},
    {"num_blocks": 2},
    {"root_weight": False, "bias": False},
]


@pytest.mark.parametrize("kind", [pyg.RGCNConv, pyg.FastRGCNConv])
@pytest.mark.parametrize("options", RELATIONAL, ids=str)
def test_relations(kind, options, x, rng):
    edges = multigraph(rng)
    types, some = torch.randint(1, 5, (edges.shape[1],)), edges[1] < 25
    cases = [(6, x, edges, types)]
    if "num_blocks" not in options:
        cases += [
            ((6, 2), (x, x[:25, :2]), edges[:, some], types[some]),
            (NODES, None, edges, types),
        ]
    for channels, *arguments in cases:
        assert "by products by relation" in compare(kind(channels, 4, 6, **options), *arguments)


def test_relations_with_a_maximum_odd_types_and_second_derivatives(x, rng):
    edges = multigraph(rng)
    types = torch.randint(4, (edges.shape[1],))
    assert "by relation" in compare(pyg.RGCNConv(6, 4, 4, aggr="max"), x, edges, types)
    with pytest.raises(RuntimeError, match="out of bounds"):
        cbm.accelerate(pyg.RGCNConv(6, 4, 3).double())(x, edges, types)
    layer = cbm.accelerate(pyg.RGCNConv(2, 2, 4).double())
    assert gradgradcheck(lambda x: layer(x, edges, types).sin(), x[:, :2].clone().requires_grad_())


def test_a_parametrized_layer_reads_its_weights_as_stock_does():
    layer = pyg.GATConv(4, 16)
    torch.nn.init.ones_(layer.bias)
    torch.nn.utils.parametrize.register_parametrization(layer, "bias", torch.nn.Dropout())
    found = []
    for context in (torch.enable_grad(), cbm.accelerated()):
        torch.manual_seed(0)
        with context:
            found.append(layer(torch.ones(2, 4), torch.tensor([[0], [1]])))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("aggr", ["add", "mean"])
def test_relations_that_pyg_lib_would_merge(aggr, x, rng, monkeypatch):
    def segment_matmul(rows, starts, weights):
        runs = rows.tensor_split(starts[1:-1])
        return torch.cat([run @ weight for run, weight in zip(runs, weights, strict=True)])

    pyg_lib = SimpleNamespace(ops=SimpleNamespace(segment_matmul=segment_matmul))
    monkeypatch.setattr("torch_geometric.nn.conv.rgcn_conv.pyg_lib", pyg_lib)
    monkeypatch.setattr("torch_geometric.typing.WITH_SEGMM", True)
    monkeypatch.setattr("torch_geometric.backend.use_segment_matmul", True)
    edges = multigraph(rng)
    record = compare(pyg.RGCNConv(6, 4, 3, aggr=aggr), x, edges, edges.sum(0) % 3)
    assert ("by products by relation" in record) == (aggr == "add")
