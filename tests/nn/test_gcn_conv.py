import copy
import weakref

import pytest
import torch
import torch_geometric.nn as pyg
from graphs import edges_of, real_graph, torchscript
from torch.utils.checkpoint import checkpoint
from torch_geometric import EdgeIndex
from twins import (
    CALLS,
    NODES,
    assert_same_results,
    multigraph,
    product_weights,
    results,
    sparse_adj_t,
)

import cbm_torch as cbm
from cbm_torch.nn import GCNConv

pytestmark = pytest.mark.filterwarnings("ignore:Converting sparse tensor to CSR")

OPTIONS = [
    {},
    {"improved": True},
    {"cached": True},
    {"add_self_loops": False},
    {"normalize": False},
    {"bias": False},
    {"aggr": "mean"},
    {"aggr": "max"},
    {"aggr": "mean", "normalize": False},
]
REVERSED = {"flow": "target_to_source"}


def twins(in_channels=5, out_channels=3, dtype=torch.float64, **options):
    ours, stock = (
        kind(in_channels, out_channels, **options).to(dtype) for kind in (GCNConv, pyg.GCNConv)
    )
    for parameter in stock.parameters():
        torch.nn.init.normal_(parameter, std=in_channels**-0.5)
    ours.load_state_dict(stock.state_dict())
    return ours, stock


@pytest.fixture
def x():
    return torch.randn(NODES, 5, dtype=torch.float64)


@pytest.fixture
def edges(rng):
    return multigraph(rng)


@pytest.mark.parametrize("options", [*OPTIONS, REVERSED], ids=str)
@pytest.mark.parametrize("weights", ["none", "ones", "product", "general"])
def test_edge_index(options, weights, x, edges, products):
    weight = {
        "none": None,
        "ones": torch.ones(edges.shape[1]).double(),
        "product": product_weights(edges),
        "general": torch.rand(edges.shape[1]).double(),
    }[weights]
    assert_same_results(*twins(**options), x, (edges, weight), order=2)
    assert products


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("weights", ["counts", "ones", "product", "general"])
@pytest.mark.parametrize("sparse_layout", [torch.sparse_csr, torch.sparse_coo])
def test_sparse_adj_t(options, weights, sparse_layout, x, edges, products):
    edges = edges if weights == "counts" else edges.unique(dim=1)
    weight = {"product": product_weights(edges), "general": torch.rand(edges.shape[1]).double()}
    adj_t = sparse_adj_t(edges, weight.get(weights), sparse_layout)
    assert_same_results(*twins(**options), x, (adj_t, torch.rand(3)))
    assert products


@pytest.mark.parametrize("options", [*OPTIONS, REVERSED], ids=str)
@pytest.mark.parametrize("scaled", [False, True])
def test_a_compressed_adj_t_answers_as_its_edge_index(options, scaled, x, edges):
    A, weight = cbm.from_edge_index(edges, NODES, "cbm"), None
    if scaled:
        left, right = torch.rand(2, NODES).double()
        left[:NODES:3] = 0
        A, weight = A.scale(left, right), left[edges[0]] * right[edges[1]]
    assert_same_results(*twins(**options), x, (A.T,), (edges, weight), order=2)


@pytest.mark.parametrize(
    "edges", [[[0, 0, 1], [1, 2, 2]], [[0, 1], [1, 2]], [[], []]], ids=["triangle", "chain", "none"]
)
@pytest.mark.parametrize("options", [{}, REVERSED, {"add_self_loops": False}], ids=str)
@pytest.mark.parametrize("channels", [(2, 7), (7, 2)])
def test_tiny_graphs_in_every_form(edges, options, channels):
    edges, x = torch.tensor(edges).long(), torch.randn(3, channels[0]).double()
    for graph in (
        edges,
        edges.int(),
        EdgeIndex(edges),
        edges.T.contiguous().T,
        cbm.from_edge_index(edges, 3).T,
    ):
        assert_same_results(*twins(*channels, **options), x, (graph,), (edges,), order=2)


def test_no_nodes():
    edges = torch.zeros(2, 0, dtype=torch.long)
    assert_same_results(*twins(cached=True), torch.zeros(0, 5).double(), (edges,))


@pytest.mark.parametrize("name", ["cora", "ca-HepPh", "squirrel", "cnr-2000"])
def test_real_graphs(name):
    matrix = real_graph(name)
    edges, x = edges_of(matrix), torch.rand(matrix.shape[0], 24)
    ours, stock = twins(24, 16, torch.float32, cached=True)
    expected = results(stock.double(), x.double(), edges)
    for actual, wanted in zip(results(ours, x, edges), expected, strict=True):
        assert (actual - wanted).abs().max() <= 1e-5 * wanted.abs().max()


def test_the_same_seed_gives_the_same_state(x, edges):
    states = []
    for kind in (GCNConv, pyg.GCNConv):
        torch.manual_seed(1)
        eager, lazy = kind(5, 3), kind(-1, 3, cached=True)
        states.append([eager.state_dict(), lazy(x.float(), edges), lazy.state_dict()])
    torch.testing.assert_close(*states)
    assert repr(GCNConv(5, 3)) == repr(pyg.GCNConv(5, 3))


@pytest.mark.parametrize("general", [False, True])
def test_batches_and_half_types_work_with_a_sparse_adj_t(general, edges):
    edges = edges.unique(dim=1)
    adj_t = sparse_adj_t(edges, torch.rand(edges.shape[1]) if general else None).float()
    (ours, stock), x = twins(dtype=torch.float32), torch.rand(2, NODES, 5)
    expected = torch.stack([stock(one, adj_t) for one in x])
    torch.testing.assert_close(ours(x, adj_t), expected)
    torch.testing.assert_close(
        ours.bfloat16()(x.bfloat16(), adj_t).float(), expected, rtol=0, atol=0.03
    )


def test_batches_with_edge_index(edges):
    assert_same_results(*twins(), torch.rand(2, NODES, 5).double(), (edges,))


def test_learned_edge_weights_get_their_gradient(x, edges):
    weight = product_weights(edges).requires_grad_()
    ours, stock = (
        torch.autograd.grad(conv(x, edges, weight).sum(), weight) for conv in twins(cached=True)
    )
    torch.testing.assert_close(ours, stock)


def test_another_device_takes_pygs_path(edges):
    conv = GCNConv(5, 3, normalize=False).to("meta")
    assert conv(torch.empty(NODES, 5, device="meta"), edges.to("meta")).shape == (NODES, 3)


def test_layers_share_one_copy_until_the_cache_is_emptied(x, rng, builds, products):
    edges, first, second = multigraph(rng), twins()[0], twins(3, 8)[0]
    with torch.no_grad():
        for _ in range(10):
            products.clear()
            second(first(x, edges), edges)
    assert builds == ["auto"]
    assert len(set(products)) == 1
    structure = weakref.ref(products[0])
    products.clear()
    cbm.empty_cache()
    assert structure() is None


def test_a_graph_used_for_one_step_is_not_compressed(rng, builds, products):
    layers = [twins(64, 64) for _ in range(2)] * 3
    for _ in range(CALLS + 1):
        edges, x = torch.randint(300, (2, 20_000)), torch.rand(300, 64).double()
        for ours, stock in layers:
            torch.testing.assert_close(results(ours, x, edges), results(stock, x, edges))
    assert products
    assert not builds


def edit_in_place(edges):
    edges[0, :9] = 7


@pytest.mark.parametrize(
    "edit",
    [
        edit_in_place,
        lambda e: edit_in_place(e.numpy()),
        lambda e: edit_in_place(e.data),
        torch.Tensor.t_,
    ],
)
@pytest.mark.parametrize("inference", [False, True])
def test_a_changed_graph_gets_a_new_answer(edit, inference, x, edges):
    ours, stock = twins()
    with torch.inference_mode(inference):
        edges = torch.tensor([[0, 1], [2, 3]]) if edit is torch.Tensor.t_ else edges.clone()
        for _ in range(CALLS):
            ours(x, edges)
        edit(edges)
    assert_same_results(ours, stock, x, (edges,), (edges.clone(),))


def test_changed_weights_values_and_sizes_get_new_answers(x, edges):
    ours, stock = twins()
    weight, adj_t = product_weights(edges), sparse_adj_t(edges)
    for features in (x, x, torch.cat([x, x])):
        assert_same_results(ours, stock, features, (edges, weight))
        assert_same_results(ours, stock, x, (adj_t,))
        weight.mul_(2)
        adj_t.values().mul_(2)


def test_cached_ignores_later_graphs_until_it_is_reset(x, edges):
    ours, stock = twins(cached=True)
    with torch.inference_mode():
        ours(x, edges)
    stock(x, edges)
    assert_same_results(ours, stock, x, (edges.flip(0),))
    ours._cached_edge_index = stock._cached_edge_index = None
    assert_same_results(ours, stock, x, (edges.flip(0),))


def test_hooks_and_subclasses_see_their_messages(x, edges):
    class Doubled(GCNConv):
        def message(self, x_j, edge_weight):
            return 2 * super().message(x_j, edge_weight)

    (ours, stock), subclass = twins(cached=True), Doubled(5, 3, cached=True).double()
    subclass.load_state_dict(stock.state_dict())
    ours(x, edges)
    for layer in (ours, stock):
        layer.register_message_forward_hook(lambda layer, inputs, messages: 2 * messages)
    assert_same_results(ours, stock, x, (edges,))
    assert_same_results(subclass, stock, x, (cbm.from_edge_index(edges, NODES).T,), (edges,))


def test_explaining_masks_the_edges(x, edges):
    from torch_geometric.explain.algorithm.utils import set_masks

    ours, stock = twins()
    for _ in range(CALLS):
        ours(x, edges)
    mask = torch.randn(edges.shape[1]).double()
    for layer in (ours, stock):
        set_masks(layer, mask, edges)
    torch.testing.assert_close(ours(x, edges), stock(x, edges))


def test_torchscript(x, edges):
    ours, stock = twins()
    with pytest.warns(UserWarning, match="TorchScript"):
        torch.testing.assert_close(torchscript().script(ours)(x, edges), stock(x, edges))


def test_bad_input(x, edges):
    conv, A = twins()[0], cbm.from_edge_index(edges, NODES)
    with pytest.raises(ValueError, match="out of range"):
        conv(x[:9], edges)
    with pytest.raises(ValueError, match="shape"):
        conv(x[:9], A)
    with pytest.raises(ValueError, match="square"):
        conv(x, cbm.compress(torch.ones(3, NODES)))
    with pytest.raises(ValueError, match="edge_weight"):
        conv(x, A, torch.ones(edges.shape[1]))
    with pytest.raises(ValueError, match="bipartite"):
        conv((x, x), edges)
    broken = torch.sparse_csr_tensor([0, 1, 1], [9], [1.0], (2, 2), check_invariants=False)
    with pytest.raises(ValueError, match="out of range"):
        conv(x[:2], broken.double())


def test_an_edge_index_object_is_checked_for_each_layer(x, edges):
    """A sorted one reaches torch's sparse product, which trusts its indices."""
    graph = EdgeIndex(edges, sparse_size=(NODES, NODES)).sort_by("col").values
    first, second = (cbm.accelerate(pyg.GraphConv(x.shape[1], 2)) for _ in range(2))
    first(x.float(), graph)
    graph.as_tensor()[0, 0] = 2**30
    with pytest.raises(ValueError, match="out of range"):
        second(x.float(), graph)


def test_checkpointing_recomputes_on_the_same_path(x, edges):
    ours, stock = twins()
    with torch.no_grad():
        ours(x, edges)
    for _ in range(CALLS):
        out = checkpoint(ours, x.requires_grad_(), edges, use_reentrant=False)
        torch.testing.assert_close(
            torch.autograd.grad(out.sin().sum(), x)[0], results(stock, x, edges)[1]
        )


def test_a_buffer_refilled_at_every_step_is_not_compressed(x, edges, builds):
    ours, stock = twins()
    for _ in range(3 * CALLS):
        edges.random_(NODES)
        torch.testing.assert_close(ours(x, edges), stock(x, edges))
    assert not builds


def test_general_weights_are_multiplied_in_the_wider_type(x, edges):
    adj_t = sparse_adj_t(edges, torch.rand(edges.shape[1]))
    ours, stock = twins(normalize=False)
    torch.testing.assert_close(ours(x, adj_t), stock(x, adj_t.double()), rtol=0, atol=1e-12)


def test_an_infinite_scale_on_an_empty_row_does_not_reach_the_degrees(x, edges):
    adj_t = cbm.from_edge_index(edges, NODES).T
    scale = (adj_t @ torch.ones(NODES).double()).rsqrt()
    assert scale.isinf().any()
    stock = pyg.GCNConv(x.shape[1], 3).double()
    ours = GCNConv(x.shape[1], 3).double()
    ours.load_state_dict(stock.state_dict())
    assert_same_results(ours, stock, x, (adj_t.scale(scale),), (edges, scale[edges[1]]))


@pytest.mark.parametrize("options", [{}, REVERSED, {"add_self_loops": False}], ids=str)
def test_the_cached_graph_reads_as_pygs_and_an_edit_of_it_counts(options, x, edges, products):
    edges = edges[:, edges[0] != edges[1]].unique(dim=1)
    ours, stock = twins(cached=True, **options)
    assert_same_results(ours, stock, x, (edges,))
    torch.testing.assert_close(tuple(ours._cached_edge_index), stock._cached_edge_index)
    for layer in (ours, stock):
        layer._cached_edge_index[1][:7] = 3
    products.clear()
    assert_same_results(copy.deepcopy(ours), stock, x, (edges,))
    assert_same_results(ours, stock, x, (edges,))
    assert products
