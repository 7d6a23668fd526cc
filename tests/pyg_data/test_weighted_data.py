"""ToCBM with any real weights answers as edge_index does with edge_weight."""

import copy
import pickle

import pytest
import torch
import torch_geometric.nn as pyg
import torch_geometric.transforms as T
from graphs import clustered, edges_of
from torch.testing import assert_close
from torch_geometric.data import Batch, Data, HeteroData
from twins import assert_same_results

import cbm_torch as cbm
from cbm_torch.transforms import ToCBM

pytestmark = pytest.mark.filterwarnings("error:.*(expands the compressed|plain sparse)")

WEIGHTS = {
    "random": lambda edges: torch.rand(edges.shape[1]).double(),
    "repeats": lambda edges: torch.rand(edges.shape[1]).double(),
    "zeros": lambda edges: torch.rand(edges.shape[1]).double() * (edges[1] % 3 > 0),
    "negative": lambda edges: torch.rand(edges.shape[1]).double() - 0.1 * (edges[1] % 2),
    "integers": lambda edges: torch.randint(1, 900, edges[0].shape),
    "few-integers": lambda edges: 1 + (torch.rand(edges.shape[1]) < 0.2).int(),
    "booleans": lambda edges: torch.rand(edges.shape[1]) < 0.8,
    "half": lambda edges: torch.rand(edges.shape[1]).half(),
    "bfloat16": lambda edges: torch.rand(edges.shape[1]).bfloat16(),
    "ones": lambda edges: torch.ones(edges.shape[1]),
    "diagonal": lambda edges: torch.where(
        edges[0] == edges[1], torch.rand(edges.shape[1]), 0.25
    ).double(),
}
LAYERS = [
    lambda: pyg.GCNConv(6, 4),
    lambda: pyg.GCNConv(6, 4, improved=True, cached=True),
    lambda: pyg.GCNConv(6, 4, flow="target_to_source", normalize=False),
    lambda: pyg.SGConv(6, 4, K=2),
    lambda: pyg.GraphConv(6, 4, aggr="mean"),
    lambda: pyg.GraphConv(6, 4, aggr="max"),
]


def graph(kind, rng, nodes=40):
    """The kinds "plain" and "counts" have no weights, and the second has repeated edges."""
    edges = edges_of(clustered(rng, nodes, nodes))
    if kind in ("repeats", "counts"):
        edges = torch.cat([edges, edges[:, ::3], torch.arange(5).repeat(2, 2)], 1)
    edges = edges[:, torch.randperm(edges.shape[1])]
    weights = WEIGHTS[kind](edges) if kind in WEIGHTS else None
    return Data(torch.randn(nodes, 6).double(), edges, edge_weight=weights)


def assert_stands_for(adj_t, data, layers=LAYERS[::4]):
    assert adj_t.matrix.nnz == data.num_edges
    for make in layers:
        stock = make().double()
        ours = cbm.accelerate(copy.deepcopy(stock))
        plain = data.edge_index, data.edge_weight.double()
        assert_same_results(ours, stock, data.x, (adj_t,), plain)


@pytest.mark.parametrize("kind", WEIGHTS)
def test_layers(kind, rng, products):
    data = graph(kind, rng)
    converted = ToCBM()(data)
    assert "edge_weight" not in converted
    assert_stands_for(converted.adj_t, data, LAYERS)
    assert products


@pytest.mark.parametrize("kind", ["repeats", "diagonal"])
def test_a_compiled_layer(kind, rng):
    torch._dynamo.reset()
    data, layer = graph(kind, rng), cbm.nn.GCNConv(6, 4).double()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    expected = pyg.GCNConv.forward(layer, data.x, data.edge_index, data.edge_weight)
    assert_close(compiled(data.x, ToCBM()(data).adj_t), expected)


@pytest.mark.parametrize(
    "weights", [lambda n: torch.rand(n, requires_grad=True), lambda n: torch.rand(n, 2)]
)
def test_other_weights_stay_a_plain_sparse_tensor(weights, rng):
    data = graph("plain", rng)
    data.edge_weight = weights(data.num_edges)
    with pytest.warns(UserWarning, match="plain sparse"):
        assert type(ToCBM()(data).adj_t) is torch.Tensor


@pytest.mark.parametrize(
    ("kinds", "compressed"),
    [
        ("repeats plain diagonal ones zeros", False),
        ("diagonal counts", False),
        ("diagonal plain few-integers ones", True),
    ],
)
def test_batches(kinds, compressed, rng, builds):
    graphs = [graph(kind, rng, 30 + i) for i, kind in enumerate(kinds.split())]
    converted = list(map(ToCBM(), graphs))
    for data in graphs:
        data.edge_weight = data.get("edge_weight", torch.ones(data.num_edges)).double()
    builds.clear()
    batch, plain = Batch.from_data_list(converted), Batch.from_data_list(graphs)
    assert not builds
    assert (batch.adj_t.matrix.storage.values is None) == compressed
    for whole in (batch, pickle.loads(pickle.dumps(batch)), ToCBM()(plain)):
        assert_stands_for(whole.adj_t, plain)
        for i, data in enumerate(graphs):
            assert_stands_for(pickle.loads(pickle.dumps(whole[i].adj_t)), data)


def test_a_batch_of_bipartite_graphs(rng):
    graphs = []
    for sources, targets in [(20, 20), (9, 14), (14, 9)]:
        data = HeteroData(a={"x": torch.rand(sources, 1)}, b={"x": torch.rand(targets, 1)})
        edges = data["a", "b"].edge_index = edges_of(clustered(rng, sources, targets))
        data["a", "b"].edge_weight = WEIGHTS["diagonal" if sources == targets else "ones"](edges)
        graphs.append(ToCBM()(data))
    batch = pickle.loads(pickle.dumps(Batch.from_data_list(graphs[1:2] + graphs[::2])))
    blocks = [data["a", "b"].adj_t.to_dense() for data in graphs[1:2] + graphs[::2]]
    assert_close(batch["a", "b"].adj_t.to_dense(), torch.block_diag(*blocks))
    assert_close([batch[i]["a", "b"].adj_t.to_dense() for i in range(3)], blocks)


@pytest.mark.parametrize("kind", ["repeats", "zeros", "diagonal", "integers", "half"])
def test_staleness(kind, rng):
    data = ToCBM(remove_edge_index=False)(graph(kind, rng))
    order = torch.randperm(data.num_edges)
    data.edge_index, data.edge_weight = data.edge_index[:, order], data.edge_weight[order]
    assert pickle.loads(pickle.dumps(data)).adj_t.matrix.nnz == data.num_edges
    edge = data.edge_weight.argmin()
    for part in (data.edge_weight, data.edge_index[0]):
        former = part[edge].clone()
        part[edge] = (former + 1) % 40
        with pytest.raises(ValueError, match="out of date"):
            data.adj_t @ data.x
        part[edge] = former
        assert data.adj_t.matrix.nnz == data.num_edges


@pytest.mark.parametrize("kind", ["repeats", "zeros", "diagonal"])
@pytest.mark.parametrize("remove", [False, True])
def test_tools(kind, remove, rng):
    data = graph(kind, rng)
    for tool in (
        lambda data: data.subgraph(torch.arange(25)),
        T.AddSelfLoops(fill_value=0.3),
        T.ToUndirected(),
        T.GCNNorm(),
    ):
        assert_stands_for(tool(ToCBM(remove_edge_index=remove)(data)).adj_t, tool(data))


@pytest.mark.parametrize("remove", [True, False])
def test_weights_follow_their_edges_where_pyg_would_take_them_for_the_nodes(remove):
    edges, weights = torch.tensor([[3, 0, 1, 2], [1, 3, 2, 0]]), torch.tensor([0.5, 1.5, 2.5, 3.5])
    expected = torch.zeros(4, 4).index_put_((edges[1], edges[0]), weights)
    data = Data(torch.ones(4, 1), edges, torch.arange(4), weight=weights)
    converted = ToCBM("weight", remove)(data)
    for result in (converted, converted.coalesce(), converted.subgraph(torch.arange(4))):
        assert_close(result.adj_t.to_dense(), expected)
