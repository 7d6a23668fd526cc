"""By default a converted layer is as accurate as PyG's in every row, whatever the others hold."""

import copy

import numpy as np
import pytest
import torch
import torch_geometric.nn as pyg
from torch_geometric.data import Data

import cbm_torch as cbm

NODES, WIDTH = 120, 5
LAYERS = {
    "gcn": lambda: pyg.GCNConv(WIDTH, 7),
    "gcn-narrowing": lambda: pyg.GCNConv(WIDTH, 2, bias=False, cached=True),
    "sage": lambda: pyg.SAGEConv(WIDTH, 4, bias=False),
    "graph": lambda: pyg.GraphConv(WIDTH, 4),
    "appnp": lambda: pyg.APPNP(2, 0.1),
    "lg": pyg.LGConv,
}


def overlapping(rng):
    """A band or noisy communities: rows that a plan could derive from each other."""
    if rng.random() < 0.5:
        linked = abs(np.subtract.outer(*[np.arange(NODES)] * 2)) <= rng.integers(6, 14)
    else:
        group = rng.integers(4, size=NODES)
        linked = (group[:, None] == group) & (rng.random((NODES, NODES)) < 0.95)
    return torch.from_numpy(np.stack(linked.nonzero()))


def hard_values(kind, rng, width):
    """None is negative, so no sum cancels and each cell can be held to a relative error."""
    values = rng.random((NODES, width))
    if kind == "sparse":
        values *= rng.random((NODES, 1)) < 0.03
    elif kind == "one-hot":
        values = np.eye(NODES)[:, rng.integers(NODES, size=width)]
    else:
        values *= 10 ** (16 * rng.random((NODES, 1)) ** 12 - 8)
    return torch.from_numpy(values).float()


def everything(layer, x, graph, upstream):
    x = x.detach().requires_grad_()
    out = layer(x, graph).relu()
    grad = upstream[:, : out.shape[1]].to(out.dtype)
    return [out, *torch.autograd.grad(out, [x, *layer.parameters()], grad)]


def compare(name, kind, seed, way, **options):
    rng = np.random.default_rng(seed)
    stock, edges = LAYERS[name](), overlapping(rng)
    for parameter in stock.parameters():
        parameter.data.abs_()
    ours = cbm.accelerate(copy.deepcopy(stock), **options)
    graph = edges
    if way == "ToCBM":
        graph = cbm.transforms.ToCBM(**options)(Data(edge_index=edges, num_nodes=NODES)).adj_t
    x, upstream = hard_values(kind, rng, WIDTH), hard_values(kind, rng, 7)
    expected = everything(stock.double(), x.double(), edges, upstream)
    for _ in range(20 if way == "edges" else 1):
        for found, wanted in zip(everything(ours, x, graph, upstream), expected, strict=True):
            torch.testing.assert_close(found.double(), wanted, rtol=1e-5, atol=0)


@pytest.mark.parametrize("way", ["edges", "ToCBM"])
@pytest.mark.parametrize("kind", ["sparse", "one-hot", "spread"])
@pytest.mark.parametrize("name", LAYERS)
def test_outputs_and_gradients_cell_by_cell(name, kind, way, products):
    for seed in range(3):
        compare(name, kind, seed, way)
        plan = products[-1].plan
        assert plan.entries < plan.row_sums.sum() / 1.5


@pytest.mark.parametrize("way", ["edges", "ToCBM"])
@pytest.mark.parametrize("options", [{"method": "cbm"}, {"method": "window", "subtract": True}])
def test_a_plan_that_subtracts_can_be_asked_for_and_fails_that(way, options, products):
    with pytest.raises(AssertionError, match="not close"):
        compare("lg", "spread", 2, way, **options)
    assert products[-1].plan.subtracts


def test_a_gcnconv_keeps_its_own_method(rng, builds):
    model = torch.nn.ModuleList(
        [cbm.nn.GCNConv(2, 2, cached=True, method="window"), pyg.GCNConv(2, 2, cached=True)]
    )
    for layer in cbm.accelerate(model, "virtual"):
        layer(torch.rand(NODES, 2), overlapping(rng))
    assert builds == ["window", "virtual"]
    for make in (lambda: cbm.nn.GCNConv(2, 2, method="zip"), lambda: cbm.accelerate(model, "zip")):
        with pytest.raises(ValueError, match="method must be"):
            make()


def test_weights_that_take_turns_are_each_compressed(rng, builds):
    conv, edges = cbm.accelerate(pyg.GraphConv(4, 4)), overlapping(rng)
    weights = [scale[edges[0]] for scale in torch.rand(2, NODES) + 1]
    for weight in weights * 20:
        conv(torch.rand(NODES, 4), edges, weight)
    assert builds.count("auto") == 2
