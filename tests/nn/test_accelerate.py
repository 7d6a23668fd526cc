import copy

import pytest
import torch
import torch_geometric.nn as pyg
from torch_geometric.data import Data
from twins import CALLS, NODES, assert_same_results, multigraph, product_weights, sparse_adj_t

import cbm_torch as cbm

REVERSED = {"flow": "target_to_source"}


class WithInitial(torch.nn.Module):
    def __init__(self, conv):
        super().__init__()
        self.conv = conv

    def forward(self, x, *graph):
        return self.conv(x, x.cos(), *graph)


WEIGHTED = {
    "gcn": lambda **o: pyg.GCNConv(6, 4, **o),
    "graph": lambda **o: pyg.GraphConv(6, 4, **o),
    "graph-mean": lambda **o: pyg.GraphConv(6, 4, aggr="mean", **o),
    "graph-min": lambda **o: pyg.GraphConv(6, 4, aggr="min", **o),
    "sg": lambda **o: pyg.SGConv(6, 4, K=2, **o),
    "appnp": lambda **o: pyg.APPNP(3, 0.1, **o),
    "appnp-cached": lambda **o: pyg.APPNP(3, 0.1, cached=True, add_self_loops=False, **o),
    "gcn2": lambda **o: WithInitial(pyg.GCN2Conv(6, 0.1, 0.5, 2, **o)),
    "gcn2-plain": lambda **o: WithInitial(pyg.GCN2Conv(6, 0.1, normalize=False, **o)),
    "tag": lambda **o: pyg.TAGConv(6, 4, **o),
    "lg": lambda **o: pyg.LGConv(**o),
}
BIPARTITE = {
    "sage": lambda **o: pyg.SAGEConv(6, 4, normalize=True, project=True, **o),
    "sage-sum": lambda **o: pyg.SAGEConv(6, 4, aggr="sum", **o),
    "sage-max": lambda **o: pyg.SAGEConv(6, 4, aggr="max", project=True, **o),
    "gin": lambda **o: pyg.GINConv(torch.nn.Linear(6, 4), train_eps=True, **o),
    "graph": WEIGHTED["graph"],
}
LAYERS = WEIGHTED | BIPARTITE


def twins(stock):
    return cbm.accelerate(copy.deepcopy(stock.double())), stock


@pytest.fixture
def x():
    return torch.randn(NODES, 6, dtype=torch.float64)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("options", [{}, REVERSED], ids=str)
def test_edge_index_and_compressed_graphs(name, options, x, rng, products):
    edges = multigraph(rng)
    adj_t = cbm.transforms.ToCBM()(Data(edge_index=edges, num_nodes=NODES)).adj_t
    for graph in (edges, cbm.from_edge_index(edges, NODES).T, adj_t):
        products.clear()
        assert_same_results(*twins(LAYERS[name](**options)), x, (graph,), (edges,), order=2)
        assert products


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("options", [{}, REVERSED], ids=str)
def test_heavy_symmetric_and_empty_graphs(name, options, x, rng, products):
    edges = multigraph(rng)
    heavy = torch.cat([edges, torch.tensor([[3], [4]]).expand(2, 300)], 1)
    for graph in (edges, heavy, torch.cat([edges, edges.flip(0)], 1), edges[:, :0]):
        products.clear()
        assert_same_results(*twins(LAYERS[name](**options)), x, (graph,), order=2)
        assert products


@pytest.mark.parametrize("name", LAYERS)
def test_sparse_graphs(name, x, rng):
    for edges in (multigraph(rng), multigraph(rng).unique(dim=1)):
        assert_same_results(*twins(LAYERS[name]()), x, (sparse_adj_t(edges),))


@pytest.mark.parametrize("name", WEIGHTED)
@pytest.mark.parametrize("general", [False, True])
def test_weights(name, general, x, rng, products):
    edges = multigraph(rng)
    weight = torch.rand(edges.shape[1]).double() if general else product_weights(edges)
    assert_same_results(*twins(WEIGHTED[name]()), x, (edges, weight))
    assert products


@pytest.mark.parametrize("name", BIPARTITE)
def test_bipartite_graphs(name, x, rng, products):
    edges = multigraph(rng)
    edges = edges[:, edges[1] < 25]
    ours, stock = twins(BIPARTITE[name]())
    adj_t = cbm.from_edge_index(edges, (NODES, 25)).T
    for pair, size in [((x, x[:25]), None), ((x, None), (NODES, 25))]:
        for graph in [edges] * CALLS + [adj_t]:
            torch.testing.assert_close(ours(pair, graph, size=size), stock(pair, edges, size=size))
    assert len(products) >= 4


def test_sgc_keeps_its_cached_features(x, rng):
    (ours, stock), edges = twins(pyg.SGConv(6, 4, cached=True)), multigraph(rng)
    adj_t = cbm.from_edge_index(edges, NODES).T
    for features in (x, 2 * x):
        torch.testing.assert_close(ours(features, adj_t), stock(features, edges))


def test_the_model_keeps_its_parameters_and_says_what_was_left(capsys):
    class Mine(pyg.SAGEConv):
        pass

    model = torch.nn.ModuleDict(
        {
            "gcn": pyg.GCNConv(4, 4),
            "lstm": pyg.SAGEConv(4, 4, aggr="lstm"),
            "dropping": pyg.APPNP(2, 0.1, dropout=0.5),
            "mine": Mine(4, 4),
        }
    )
    before, keys = list(model.parameters()), list(model.state_dict())
    kinds = list(map(type, model.values()))
    assert cbm.accelerate(cbm.accelerate(model), verbose=True) is model
    assert all(a is b for a, b in zip(model.parameters(), before, strict=True))
    assert list(model.state_dict()) == keys
    assert list(map(type, model.values())) == [cbm.nn.GCNConv, *kinds[1:]]
    report = cbm.conversion_report(model)
    assert report["gcn"] == report["dropping"] == report["mine"] == "converted"
    assert "lstm" in report["lstm"]
    assert "gcn: converted" in capsys.readouterr().out


@pytest.mark.parametrize("make", [pyg.GCN, pyg.GraphSAGE, pyg.GIN])
def test_pygs_own_models(make, x, rng, products):
    assert_same_results(*twins(make(6, 8, 2)), x, (multigraph(rng),))
    assert products


def test_lightgcn(rng, products):
    (ours, stock), edges = twins(pyg.LightGCN(NODES, 8, 3)), multigraph(rng)
    for _ in range(CALLS):
        torch.testing.assert_close(ours(edges), stock(edges))
    assert products


def test_heterogeneous_models(x, rng, products):
    kinds = ["a", "b"], [("a", "to", "b"), ("b", "to", "a")]
    ours, stock = twins(pyg.to_hetero(pyg.GraphSAGE(6, 8, 2), kinds))
    features, edges = {"a": x, "b": -x}, {kind: multigraph(rng) for kind in kinds[1]}
    for _ in range(CALLS):
        torch.testing.assert_close(ours(features, edges), stock(features, edges))
    assert products


@pytest.mark.parametrize("options", [{}, REVERSED, {"add_self_loops": False}], ids=str)
def test_a_graph_that_pyg_cached_is_taken_over(options, x, rng, products):
    stock, edges = pyg.GCNConv(6, 4, cached=True, **options).double(), multigraph(rng)
    edges = torch.cat([edges, torch.arange(NODES).expand(2, -1)], 1)
    stock(x, edges)
    assert_same_results(*twins(stock), x, (edges.flip(0),))
    assert products
