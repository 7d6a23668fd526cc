"""What earlier releases stored besides matrices. The fixtures are never written again."""

import pickle

import pytest
import torch
import torch.distributed as dist
from graphs import FIXTURES

import cbm_torch as cbm
from cbm_torch._core.structure import Structure

# The graph in every fixture here.
DISTANCE = (torch.arange(24)[:, None] - torch.arange(24)).abs()
BAND = ((DISTANCE > 0) & (DISTANCE <= 8)).float()


@pytest.fixture
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def test_converted_layers(products):
    stored = torch.load(FIXTURES / "v1-layers.pt", weights_only=False)
    x, edges = stored["x"], stored["edge_index"]
    assert len(stored["layers"]) == 9
    for name, layer in stored["layers"].items():
        products.clear()
        for _ in range(3):
            out = layer(x, x, edges) if name == "gcn2" else layer(x, edges)
            torch.testing.assert_close(out, stored["outputs"][name])
        # A cached plan that subtracts runs as it is.
        subtracts = isinstance(products[-1], Structure) and products[-1].plan.subtracts
        assert subtracts == (name in ("gcn", "appnp"))


def test_the_accelerated_models_of_release_0_2(products):
    stored = torch.load(FIXTURES / "v2-models.pt", weights_only=False)
    for name, model in stored["models"].items():
        products.clear()
        torch.testing.assert_close(
            model(stored["x"], stored["edge_index"]), stored["outputs"][name]
        )
        assert products
    edges, weights = stored["models"]["cached"].convs[0]._cached_edge_index
    assert edges.shape == (2, len(weights)) == (2, BAND.sum() + 24)


def test_a_transform_and_its_data():
    stored = torch.load(FIXTURES / "v1-tocbm.pt", weights_only=False)
    data, transform = stored["data"], stored["transform"]
    assert repr(transform) == "ToCBM(attr=edge_weight, method=cbm, alpha=1)"
    torch.testing.assert_close(data.adj_t @ data.x, BAND @ data.x)
    again = transform(type(data)(x=data.x, edge_index=BAND.nonzero().T))
    assert again.adj_t.matrix.entries == data.adj_t.matrix.entries


def test_a_report_a_graph_and_an_error():
    stored = pickle.loads((FIXTURES / "v1-values.pickle").read_bytes())
    assert (stored["report"].method, stored["report"].nnz) == ("cbm", BAND.sum())
    assert stored["graph"].ids.tolist() == ["a", "b", "c"]
    assert stored["graph"].matrix.toarray().tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
    assert isinstance(stored["error"], cbm.ConvergenceError)
    assert stored["error"].last.shape == (24,)


def test_an_exported_program():
    program = torch.export.load(FIXTURES / "v1-program.pt2")
    (x, A), _ = program.example_inputs
    expected = BAND @ x + (BAND[:, :, None] * x).amax(1)
    torch.testing.assert_close(program.module()(x, A), expected)


def test_a_sharded_matrix_and_a_shard_file(one_rank):
    x = torch.rand(24, 3)
    pickled = torch.load(FIXTURES / "v1-sharded.pt", weights_only=False)
    opened, nodes, _ = cbm.distributed.load_shard(FIXTURES / "v1-shards")
    assert nodes.tolist() == list(range(24))
    for A in (pickled, opened, pickled.T):
        torch.testing.assert_close(A @ x, BAND @ x)
