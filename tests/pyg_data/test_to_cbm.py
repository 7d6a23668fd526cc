import copy
import re
import warnings

import pytest
import torch
import torch_geometric.nn as pyg
from graphs import METHODS, clustered, edges_of
from torch_geometric.data import Batch, Data, HeteroData, InMemoryDataset
from torch_geometric.loader import DataLoader
from torch_geometric.transforms import ToSparseTensor
from twins import NODES, assert_same_results, multigraph, product_weights, sparse_adj_t

import cbm_torch as cbm
from cbm_torch.transforms import ToCBM

pytestmark = pytest.mark.filterwarnings("error:.*expands the compressed")

STOCK = {
    "sage": lambda: pyg.SAGEConv(6, 4),
    "sage-max": lambda: pyg.SAGEConv(6, 4, aggr="max"),
    "gin": lambda: pyg.GINConv(torch.nn.Linear(6, 4)),
    "graph": lambda: pyg.GraphConv(6, 4),
    "gcn": lambda: pyg.GCNConv(6, 4, normalize=False),
}


def small_graphs(rng, count=6):
    sizes = [1, *rng.integers(2, 50, size=count - 1).tolist()]
    return [
        Data(torch.rand(n, 6), edges_of(clustered(rng, n, n) * int(rng.choice([1, 20]))))
        for n in sizes
    ]


@pytest.fixture
def data(rng):
    return Data(torch.randn(NODES, 6).double(), multigraph(rng))


@pytest.mark.parametrize("name", STOCK)
def test_stock_layers_use_the_kernel(name, data, products):
    layer, converted = STOCK[name]().double(), ToCBM()(data)
    assert "edge_index" not in converted
    assert_same_results(layer, layer, data.x, (converted.adj_t,), (data.edge_index,))
    assert products


@pytest.mark.parametrize("name", ["sage", "gin", "graph"])
def test_stock_layers_on_a_bipartite_graph(name, rng, products):
    data = HeteroData(a={"x": torch.rand(30, 6)}, b={"x": torch.rand(20, 6)})
    data["a", "b"].edge_index = edges = edges_of(clustered(rng, 30, 20))
    layer, pair = STOCK[name](), (data["a"].x, data["b"].x)
    torch.testing.assert_close(layer(pair, ToCBM()(data)["a", "b"].adj_t), layer(pair, edges))
    assert products


def test_it_acts_as_a_sparse_tensor(data):
    adj_t, x = ToCBM()(data).adj_t, data.x
    dense = sparse_adj_t(data.edge_index).to_dense()
    assert torch.equal(adj_t.to_dense().double(), dense)
    for out in (
        torch.sparse.mm(adj_t, x),
        adj_t @ x,
        torch.matmul(adj_t, x),
        adj_t.t().T.matmul(x),
        torch.sparse.mm(adj_t.matrix, x),
    ):
        torch.testing.assert_close(out, dense @ x)
    assert adj_t.shape == adj_t.size() == (NODES, NODES)
    assert Data(adj_t=adj_t).num_nodes == NODES
    assert Data(adj_t=adj_t).num_edges == data.num_edges
    converted = ToCBM()(data).to("cpu").clone().detach().contiguous().cpu()
    assert "adj_t" in repr(converted)
    torch.testing.assert_close(converted.adj_t @ x, dense @ x)
    with pytest.raises(TypeError, match="in place"):
        adj_t.mul_(2)


def test_layers_that_read_the_entries_warn_and_stay_right(data):
    data.edge_index = data.edge_index.unique(dim=1)
    layer, plain = pyg.GCNConv(6, 4), ToSparseTensor(layout=torch.sparse_csr)(data).adj_t
    with pytest.warns(UserWarning, match="expands the compressed adj_t"):
        out = layer(data.x.float(), ToCBM()(data).adj_t)
    torch.testing.assert_close(out, layer(data.x.float(), plain))


@pytest.mark.parametrize("general", [False, True])
def test_weights_and_edge_attributes(general, data, products):
    edges = data.edge_index = data.edge_index.unique(dim=1)
    data.edge_weight = torch.rand(edges.shape[1]).double() if general else product_weights(edges)
    data.edge_attr = torch.rand(edges.shape[1], 2)
    ours = ToCBM()(data)
    assert ours.adj_t.matrix.storage.weighted == general
    stock = ToSparseTensor(layout=torch.sparse_csr)(data)
    assert set(ours.keys()) == set(stock.keys())
    assert torch.equal(ours.edge_attr, stock.edge_attr)
    torch.testing.assert_close(ours.adj_t @ data.x, stock.adj_t @ data.x)
    assert products


@pytest.mark.parametrize("count", [1, 4])
def test_a_pre_transform_is_stored_and_loaded_safely(count, tmp_path, rng, builds):
    graphs = small_graphs(rng, 5)[1 : 1 + count]

    class Graphs(InMemoryDataset):
        processed_file_names = "data.pt"

        def __init__(self):
            super().__init__(tmp_path, pre_transform=ToCBM(), log=False)
            self.load(self.processed_paths[0])

        def process(self):
            self.save([self.pre_transform(graph) for graph in graphs], self.processed_paths[0])

    Graphs()
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # PyG warns when it has to switch safe loading off
        loaded = Graphs()
    assert len(builds) == count
    layer = STOCK["sage"]()
    for graph, stored in zip(graphs, loaded, strict=True):
        torch.testing.assert_close(layer(stored.x, stored.adj_t), layer(graph.x, graph.edge_index))


@pytest.mark.parametrize("method", METHODS)
def test_batches_join_plans_and_compress_nothing_again(method, rng, builds):
    graphs = small_graphs(rng)
    graphs[2].edge_weight = torch.full((graphs[2].num_edges,), 0.5)
    converted = [ToCBM(method=method)(graph) for graph in graphs]
    for graph in graphs:
        graph.edge_weight = graph.get("edge_weight", torch.ones(graph.num_edges))
    stock = pyg.GCNConv(6, 4).double()
    ours = cbm.accelerate(copy.deepcopy(stock))
    for step in (1, -1):
        builds.clear()
        batch, plain = Batch.from_data_list(converted[::step]), Batch.from_data_list(graphs[::step])
        assert batch.adj_t.matrix.entries == sum(graph.adj_t.matrix.entries for graph in converted)
        assert_same_results(
            ours,
            stock,
            plain.x.double(),
            (batch.adj_t,),
            (plain.edge_index, plain.edge_weight.double()),
        )
    assert not builds


def test_plain_sparse_tensors_still_batch(rng):
    graphs = [graph.coalesce() for graph in small_graphs(rng)]
    ours, plain = (
        Batch.from_data_list(list(map(t, graphs)))
        for t in (ToCBM(), ToSparseTensor(layout=torch.sparse_csr))
    )
    assert torch.equal(ours.adj_t.to_dense(), plain.adj_t.to_dense())


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_loader_workers(start, rng):
    graphs = small_graphs(rng)
    converted, layer = list(map(ToCBM(), graphs)), STOCK["gin"]().double()
    loader = DataLoader(converted, 3, num_workers=1, multiprocessing_context=start, timeout=120)
    for batch, plain in zip(loader, DataLoader(graphs, 3), strict=True):
        assert_same_results(layer, layer, batch.x.double(), (batch.adj_t,), (plain.edge_index,))


def test_likely_slips_are_told_what_to_write(data, tmp_path):
    converted = ToCBM()(data)
    torch.save(converted.adj_t.matrix, tmp_path / "matrix.pt")
    for call, advice in [
        (lambda: ToCBM(data), "ToCBM()(data)"),
        (lambda: cbm.pagerank(converted.adj_t), "adj_t.matrix.T"),
        (lambda: cbm.save(converted.adj_t, tmp_path / "file"), "adj_t.matrix"),
        (lambda: cbm.load(tmp_path / "matrix.pt"), "torch.load"),
        (lambda: cbm.read_graph(tmp_path / "matrix.pt"), "torch.load"),
    ]:
        with pytest.raises((TypeError, ValueError), match=re.escape(advice)):
            call()
