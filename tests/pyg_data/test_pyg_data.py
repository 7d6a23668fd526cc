"""Data from ToCBM in PyG's containers and tools, against data with a plain edge_index."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
import torch_geometric.nn as pyg
import torch_geometric.transforms as T
from graphs import METHODS, clustered, edges_of
from torch.testing import assert_close
from torch_geometric import seed_everything
from torch_geometric.data import Batch, Data, HeteroData, InMemoryDataset
from torch_geometric.loader import DataLoader, RandomNodeLoader

import cbm_torch as cbm
from cbm_torch.adj_t import CompressedTensor
from cbm_torch.transforms import ToCBM

pytestmark = pytest.mark.filterwarnings("error:.*(expands the compressed|adj_t still holds)")
BOTH = pytest.mark.parametrize("remove", [True, False])
AB, BA, AA = ("a", "to", "b"), ("b", "rev_to", "a"), ("a", "to", "a")


def fill(store, rng, sources, targets, weighted):
    mask = clustered(rng, sources, targets) * (rng.random((sources, targets)) < 0.6)
    store.edge_index = edges = edges_of(mask)
    store.edge_attr = torch.rand(edges.shape[1], 2)
    if weighted:
        left, right = torch.rand(sources) + 1, torch.rand(targets) + 1
        store.edge_weight = left[edges[0]] * right[edges[1]]


def graph(rng, nodes=40, weighted=False):
    data = Data(x=torch.rand(nodes, 3))
    fill(data, rng, nodes, nodes, weighted)
    return data


def hetero(rng, a=30, b=20, weighted=False):
    data = HeteroData(a={"x": torch.rand(a, 3)}, b={"x": torch.rand(b, 3)})
    fill(data[AB], rng, a, b, weighted)
    fill(data[AA], rng, a, a, weighted)
    return data


def assert_same(ours, plain):
    if isinstance(plain, list | tuple):
        for pair in zip(ours, plain, strict=True):
            assert_same(*pair)
        return
    for got, store in zip(ours.node_stores, plain.node_stores, strict=True):
        assert_close(got.x, store.x)
    for got, store in zip(ours.edge_stores, plain.edge_stores, strict=True):
        source, target = store.edge_index
        weight = store.get("edge_weight", torch.ones(len(source)))
        dense = torch.zeros(store.size()[::-1]).index_put_((target, source), weight, True)
        assert isinstance(got.adj_t, CompressedTensor)
        assert_close(got.adj_t @ torch.eye(dense.shape[1]), dense)
        assert got.num_edges == store.num_edges
        if "edge_attr" in store:
            order = (target * dense.shape[1] + source).argsort(stable=True)
            attr = got.edge_attr
            if "edge_index" in got:
                keys = got.edge_index[1] * dense.shape[1] + got.edge_index[0]
                attr = attr[keys.argsort(stable=True)]
            assert_close(attr, store.edge_attr[order])
        for key in store:
            if f"{key}_index" in store:
                assert_close(got[key], store[key])
                assert_close(got[f"{key}_index"], store[f"{key}_index"])


def seeded(tool, data):
    seed_everything(0)
    return tool(data)


def saved(data):
    file = io.BytesIO()
    torch.save(data.to_dict(), file)
    return type(data).from_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


def pickled(value):
    return pickle.loads(pickle.dumps(value))


TOOLS = {
    "undirected": T.ToUndirected(reduce="mean"),
    "loops": T.Compose([T.RemoveSelfLoops("edge_attr"), T.AddRemainingSelfLoops("edge_attr")]),
    "isolated": T.RemoveIsolatedNodes(),
    "duplicates": T.RemoveDuplicatedEdges(),
    "coalesce": lambda data: data.coalesce(),
    "clone": lambda data: data.clone().detach_().share_memory_().contiguous().cpu(),
    "no gradients": lambda data: data.requires_grad_(requires_grad=False),
    "sort": lambda data: data.sort(),
    "saved": saved,
}
HOMOGENEOUS = {
    "virtual": T.VirtualNode(),
    "degree": T.OneHotDegree(40),
    "component": T.LargestConnectedComponents(),
    "subgraph": lambda data: data.subgraph(torch.arange(5, 30)),
    "permuted": lambda data: data.subgraph(torch.randperm(40)),
    "components": lambda data: data.connected_components(),
    "heterogeneous": lambda data: data.to_heterogeneous(),
    "loader": lambda data: list(RandomNodeLoader(data, 2, shuffle=True)),
}
HETEROGENEOUS = {
    "subgraph": lambda data: data.subgraph({"a": torch.randperm(30)[:20]}),
    "homogeneous": lambda data: data.to_homogeneous(),
    "types": lambda data: data.edge_type_subgraph([AB]),
}


@BOTH
@pytest.mark.parametrize(
    ("make", "tool"),
    [
        pytest.param(make, tool, id=f"{make.__name__}-{name}")
        for make, own in ((graph, HOMOGENEOUS), (hetero, HETEROGENEOUS))
        for name, tool in (TOOLS | own).items()
    ],
)
def test_tools(make, tool, remove, rng):
    data = make(rng)
    converted = ToCBM(remove_edge_index=remove)(data)
    assert_same(seeded(tool, converted), seeded(tool, data.sort(sort_by_row=remove)))
    assert_same(converted, data)


@BOTH
def test_tools_keep_weights(remove, rng):
    data = graph(rng, weighted=True)
    del data.edge_attr
    converted = ToCBM(remove_edge_index=remove)(data)
    for tool in (TOOLS["coalesce"], TOOLS["sort"], HOMOGENEOUS["permuted"], T.RemoveSelfLoops()):
        assert_same(seeded(tool, converted), seeded(tool, data))
    data = Data(data.x, data.edge_index)
    assert_same(T.GCNNorm()(ToCBM(remove_edge_index=remove)(data)), T.GCNNorm()(data))


def test_a_tool_that_leaves_the_edges_compresses_nothing(rng, builds):
    converted = ToCBM()(graph(rng))
    assert T.OneHotDegree(40)(converted).adj_t is converted.adj_t
    assert len(builds) == 1


@BOTH
@pytest.mark.parametrize("make", [graph, hetero])
def test_questions(make, remove, rng):
    data = make(rng)
    for plain in (data, T.ToUndirected()(data), T.RemoveSelfLoops("edge_attr")(data)):
        ours = ToCBM(remove_edge_index=remove)(plain)
        for name in ("is_undirected", "is_directed", "has_self_loops", "has_isolated_nodes"):
            assert getattr(ours, name)() == getattr(plain, name)()
        assert ours.validate()
        assert ours.coalesce().is_coalesced()
        assert "edge_attr" in ours.edge_attrs()


@BOTH
@pytest.mark.parametrize("make", [graph, hetero])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"is_undirected": True},
        {"split_labels": True},
        {"split_labels": True, "key": "edge_target"},
        {"disjoint_train_ratio": 0.5, "add_negative_train_samples": False},
    ],
)
def test_link_splits(options, make, remove, rng):
    data = T.ToUndirected()(make(rng))
    if make is hetero:
        options = options | {"edge_types": [AB, AA], "rev_edge_types": [BA, None]}
    split, to_cbm = T.RandomLinkSplit(**options), ToCBM(remove_edge_index=remove)
    parts = seeded(split, data)
    assert_same([to_cbm(part) for part in parts], parts)
    # A split draws by position, so the plain data must have its edges in the same order.
    converted = to_cbm(data)
    assert_same(seeded(split, converted), seeded(split, data.sort(sort_by_row=remove)))


def test_every_kind_of_edge_attribute_stays_aligned(rng):
    data = graph(rng)
    ids = data.edge_index[1] * 40 + data.edge_index[0]
    data.edge_label, data.names, data.array = ids, ids.tolist(), ids.numpy()
    data.neg_edge_index = data.edge_index.flip(1)
    ours = ToCBM()(data)
    for key in ("edge_label", "names", "array"):
        assert np.array_equal(ours[key], ids.sort().values)
    assert_close(ours.neg_edge_index, data.neg_edge_index)


@BOTH
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("make", [graph, hetero])
def test_graphs_leave_a_batch_without_compression(make, method, remove, rng, builds):
    graphs = [make(rng, size, weighted=True) for size in (30, 1, 50, 20)]
    converted = list(map(ToCBM(remove_edge_index=remove, method=method), graphs))
    batch = Batch.from_data_list(converted)
    builds.clear()
    for each in (batch, pickled(batch)):
        assert_same(each.to_data_list(), graphs)
        assert_same(each[1:3], graphs[1:3])
        assert_same(each[torch.tensor([2, 0])], [graphs[2], graphs[0]])
    assert not builds


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("make", [graph, hetero])
def test_a_batch_that_was_compressed_whole(make, method, rng):
    graphs = [make(rng) for _ in range(3)]
    plain = Batch.from_data_list(graphs)
    for remove in (True, False):
        batch = ToCBM(remove_edge_index=remove, method=method)(plain)
        assert_same(batch.to_data_list(), graphs)
    assert_close(plain[1].edge_stores[0].edge_index, graphs[1].edge_stores[0].edge_index)


def test_a_batch_whose_graphs_have_been_linked(rng):
    graphs = [Data(torch.rand(30, 3), edges_of(clustered(rng, 30, 30))) for _ in range(2)]
    batch = Batch.from_data_list(graphs)
    batch.edge_index = torch.cat([batch.edge_index, torch.tensor([[0, 59], [59, 0]])], 1)
    assert_same(ToCBM()(batch).to_data_list(), graphs)


def test_a_batch_from_a_worker(rng):
    graphs = [graph(rng, weighted=True) for _ in range(3)]
    converted = list(map(ToCBM(remove_edge_index=False), graphs))
    (batch,) = DataLoader(converted, 3, num_workers=1, timeout=120)
    assert_same(batch.to_data_list(), graphs)


def in_data_set(data):
    dataset = InMemoryDataset()
    dataset.data, dataset.slices = dataset.collate([data, data])
    return dataset[1]


def drop(data):
    data.edge_index, data.edge_weight = data.edge_index[:, 1:], data.edge_weight[1:]
    data.edge_attr = data.edge_attr[1:]


def overwrite(data):
    data.edge_index.numpy()[0, 0] = (data.edge_index[0, 0] + 1) % 40
    data.edge_weight.fill_(1)


def reweigh(data):
    data.edge_weight = 2 * data.edge_weight


@pytest.mark.parametrize("edit", [drop, overwrite, reweigh])
@pytest.mark.parametrize(
    "carry",
    [
        lambda data: data,
        lambda data: data.clone().to("cpu"),
        copy.deepcopy,
        pickled,
        saved,
        in_data_set,
        lambda data: pickled(Batch.from_data_list([data, data]))[1],
        lambda data: Batch.from_data_list([data, data], exclude_keys=["edge_index"]),
    ],
)
def test_a_stale_adj_t_cannot_be_used(carry, edit, rng):
    data = pickled(ToCBM(remove_edge_index=False)(graph(rng, weighted=True)))
    edit(data)
    data = carry(data)
    assert "adj_t" in repr(data)
    assert "CompressedMatrix" in f"{data.adj_t}"
    for layer in (pyg.SAGEConv(3, 2), pyg.GCNConv(3, 2), cbm.nn.GCNConv(3, 2)):
        with pytest.raises(ValueError, match="Apply ToCBM again"):
            layer(data.x, data.adj_t)


def test_a_stale_adj_t_is_mended(rng):
    plain = graph(rng)
    plain = Data(plain.x, plain.edge_index)
    data = ToCBM(remove_edge_index=False)(plain)
    data.edge_index = plain.edge_index[:, ::2]
    assert_same(ToCBM()(data), Data(plain.x, data.edge_index))
    data.edge_index = plain.edge_index.flip(1)
    assert_same(data, plain)


def test_an_adj_t_from_an_old_pickle_is_guarded(rng):
    plain = graph(rng)
    data = Data(plain.x, plain.edge_index, adj_t=CompressedTensor(ToCBM()(plain).adj_t.matrix))
    assert data.adj_t.__reduce_ex__(2) == (CompressedTensor, (data.adj_t.matrix,))
    data.edge_index = data.edge_index.flip(0)
    with pytest.raises(ValueError, match="Apply ToCBM again"):
        data.adj_t @ data.x


def test_an_adj_t_may_stand_beside_other_edges_on_purpose(rng):
    plain, other = graph(rng), graph(rng)
    converted = ToCBM()(plain)
    other.adj_t = converted.adj_t
    assert other.clone().adj_t is converted.adj_t
    with pytest.warns(UserWarning, match="Apply ToCBM again"):
        converted.edge_index = other.edge_index


def test_what_cannot_work_names_the_remedy(rng):
    data = graph(rng)
    data.time = torch.rand(data.num_edges)
    converted = ToCBM()(data)
    for call in (
        lambda: converted.edge_subgraph(torch.arange(5)),
        converted.sort_by_time,
        converted.requires_grad_,
        converted.adj_t.csr,
        lambda: converted._store.edge_index,
    ):
        with pytest.raises((AttributeError, TypeError, ValueError), match="ToCBM"):
            call()
    assert_same(converted.up_to(0.5), data.up_to(0.5))
    kept = ToCBM(remove_edge_index=False)(data)
    assert_same(kept.edge_subgraph(kept.time > 0.5), data.edge_subgraph(data.time > 0.5))
    assert_same(kept.sort_by_time(), data.sort_by_time())


@pytest.mark.parametrize("key", ["edge_index", "adj_t"])
def test_a_model_that_takes_data_still_compiles(key, rng):
    data, layer = graph(rng), pyg.SAGEConv(3, 2)
    converted = ToCBM(remove_edge_index=False)(data)
    model = torch.compile(lambda d: layer(d.x, getattr(d, key)), fullgraph=True, backend="eager")
    assert_close(model(converted if key == "adj_t" else data), layer(data.x, data.edge_index))
