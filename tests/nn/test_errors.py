"""Bad input to a converted layer raises our kind of error and stock's, at any size."""

import copy
import pickle

import pytest
import torch
import torch_geometric.nn as pyg
from torch_geometric.data import Data

import cbm_torch as cbm

pytestmark = pytest.mark.real_thresholds


def with_index(row, value):
    def spoil(edges):
        edges[row, 3] = value
        return edges

    return spoil


FAULTS = {
    "source": (with_index(0, 50), ValueError),
    "target": (with_index(1, 50), ValueError),
    "negative": (with_index(1, -1), ValueError),
    "floats": (torch.Tensor.float, TypeError),
    "transposed": (torch.Tensor.t, ValueError),
}


@pytest.mark.parametrize("edges", [20, 30_000])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("kind", [pyg.GCNConv, pyg.SAGEConv, pyg.GraphConv, pyg.TAGConv])
def test_a_bad_graph(kind, fault, edges):
    (spoil, ours), stock = FAULTS[fault], kind(64, 64)
    inputs = torch.randn(50, 64), spoil(torch.randint(50, (2, edges)))
    with pytest.raises((IndexError, RuntimeError, ValueError)) as stocks:
        stock(*inputs)
    with pytest.raises(ours) as raised:
        cbm.accelerate(copy.deepcopy(stock))(*inputs)
    assert isinstance(pickle.loads(pickle.dumps(raised.value)), stocks.type)


@pytest.mark.parametrize(
    ("x", "ours"), [(torch.ones(4, 2), ValueError), (torch.ones(3, 2).long(), TypeError)]
)
def test_an_operand_that_does_not_fit_a_compressed_adj_t(x, ours):
    adj_t = cbm.transforms.ToCBM()(Data(edge_index=torch.tensor([[0], [1]]), num_nodes=3)).adj_t
    with pytest.raises(RuntimeError):
        torch.sparse.mm(adj_t.to_sparse_csr(), x)
    with pytest.raises(RuntimeError) as raised:
        torch.sparse.mm(adj_t, x)
    assert isinstance(raised.value, ours)
