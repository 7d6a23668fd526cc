"""PyG's layers on a graph that comes as a SparseTensor of torch_sparse."""

import copy

import pytest
import torch
import torch_geometric.nn as pyg
from twins import NODES, assert_same_results, multigraph

import cbm_torch as cbm

torch_sparse = pytest.importorskip("torch_sparse", reason="see `make test-torch-sparse`")

LAYERS = {
    "gcn": lambda: pyg.GCNConv(6, 4),
    "cached gcn": lambda: pyg.GCNConv(6, 4, cached=True),
    "sage": lambda: pyg.SAGEConv(6, 4),
    "gin": lambda: pyg.GINConv(torch.nn.Linear(6, 4)),
    "max": lambda: pyg.GraphConv(6, 4, "max"),
    "appnp": lambda: pyg.APPNP(2, 0.1),
    "tag": lambda: pyg.TAGConv(6, 4),
    "gat": lambda: pyg.GATConv(6, 4, 2),
    "transformer": lambda: pyg.TransformerConv(6, 4, 2),
}


def adj_t(edges, values):
    return torch_sparse.SparseTensor.from_edge_index(edges.flip(0), values, (NODES, NODES))


def compare(stock, graph):
    ours = cbm.accelerate(copy.deepcopy(stock.double()))
    assert_same_results(ours, stock, torch.randn(NODES, 6).double(), (graph,))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_layers(name, weighted, rng, products):
    edges = multigraph(rng)
    attends = name in ("gat", "transformer")
    values = torch.rand(edges.shape[1]).double() if weighted and not attends else None
    compare(LAYERS[name](), adj_t(edges, values))
    assert products or attends or name == "max"


def test_relations_as_values(rng):
    edges = multigraph(rng)
    compare(pyg.RGCNConv(6, 4, 3), adj_t(edges, torch.randint(3, edges[0].shape)))
