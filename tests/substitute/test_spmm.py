"""Sparse products in plain torch, and torch_sparse's."""

import pytest
import torch
from graphs import run_python
from torch.testing import assert_close
from twins import NODES, multigraph

import cbm_torch as cbm

PRODUCTS = {
    "spmm": torch.spmm,
    "sparse.mm": torch.sparse.mm,
    "mm": torch.mm,
    "method": lambda a, x: a.mm(x),
    "matmul": torch.matmul,
    "@": lambda a, x: a @ x,
    "vector": lambda a, x: a @ x[:, 0],
    "addmm": lambda a, x: torch.addmm(x, a, x, beta=0.5, alpha=-2),
    "sparse.addmm": lambda a, x: torch.sparse.addmm(x, a, x),
}
LAYOUTS = {
    "coo": lambda a: a,
    "coalesced": lambda a: a.coalesce(),
    "csr": lambda a: a.to_sparse_csr(),
    "transposed": lambda a: a.t(),
}


@pytest.fixture
def parts(rng):
    edges = multigraph(rng)
    return edges, torch.randn(edges.shape[1]).double(), torch.randn(NODES, 5).double()


def derived(function, *inputs):
    leaves = [value.clone().requires_grad_() for value in inputs]
    out = function(*leaves)
    return out, torch.autograd.grad(out.sin().sum(), leaves)


def compare(function, *inputs, calls=1):
    expected = derived(function, *inputs)
    with cbm.accelerated() as run:
        for _ in range(calls):
            assert_close(derived(function, *inputs), expected)
    return str(run)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", PRODUCTS)
def test_a_constant_matrix(name, layout, parts, products):
    edges, weights, x = parts
    matrix = LAYOUTS[layout](torch.sparse_coo_tensor(edges, weights, (NODES, NODES)))
    assert "declined" not in compare(lambda x: PRODUCTS[name](matrix, x), x)
    assert len(products) == 2


@pytest.mark.parametrize("name", ["spmm", "sparse.mm", "@"])
@pytest.mark.parametrize("layout", ["coo", "coalesced"])
def test_learned_weights(name, layout, parts, products):
    edges, weights, x = parts

    def product(x, weights):
        matrix = torch.sparse_coo_tensor(edges, weights, (NODES, NODES))
        return PRODUCTS[name](LAYOUTS[layout](matrix), x)

    compare(product, x, weights)
    assert products


@pytest.mark.parametrize("name", ["spmm", "sparse.mm"])
def test_a_sparse_parameter_gets_stocks_gradient(name, parts):
    edges, weights, x = parts
    compare(PRODUCTS[name], torch.sparse_coo_tensor(edges, weights, (NODES, NODES)).coalesce(), x)


@pytest.mark.parametrize("reduce", ["sum", "mean", "amax", "amin"])
def test_reductions_and_their_ties(reduce, parts, products):
    edges, weights, x = parts
    matrix = torch.sparse_coo_tensor(edges, weights.sign(), (NODES, NODES)).to_sparse_csr()
    compare(lambda x: torch.sparse.mm(matrix, x, reduce), x.round())
    compare(lambda x: torch.sparse.mm(matrix, x, reduce=reduce), x)
    assert products


def test_a_lasting_matrix_is_compressed_and_an_edit_is_noticed(parts):
    x = parts[2]
    blocks = torch.block_diag(*[torch.ones(20, 20)] * 2).double()
    matrix = (blocks / 20).to_sparse()
    assert "by the compressed product" in compare(lambda x: matrix @ x, x, calls=12)
    matrix.values().numpy()[3] = -7
    compare(lambda x: matrix @ x, x)
    matrix.indices().numpy()[1, 5] = 30
    compare(lambda x: matrix @ x, x)


@pytest.mark.parametrize(
    "wrong",
    [
        lambda a, x: a @ x[1:],
        lambda a, x: torch.spmm(a, x.float()),
        lambda a, x: torch.mm(a, x[:, 0]),
        lambda a, x: torch.sparse.mm(a, x, "median"),
        lambda a, x: torch.sparse.mm(a, x, "mean"),
        lambda a, x: torch.addmm(x[1:], a, x),
    ],
)
def test_errors_are_stocks(wrong, parts):
    edges, weights, x = parts
    matrix = torch.sparse_coo_tensor(edges, weights, (NODES, NODES))
    with pytest.raises((RuntimeError, IndexError)) as stock:
        wrong(matrix, x)
    with cbm.accelerated() as run, pytest.raises(stock.type) as ours:
        wrong(matrix, x)
    assert str(ours.value) == str(stock.value)
    assert "declined" in str(run)


def test_no_pyg_is_loaded():
    script = """
import sys, torch, cbm_torch as cbm
class Model(torch.nn.Module):
    def forward(self, x):
        return torch.spmm(torch.eye(3).to_sparse(), x)
model = cbm.accelerate(Model())
with cbm.accelerated() as run:
    model(torch.ones(3, 2))
print("torch_geometric" in sys.modules, run)
"""
    assert run_python("-c", script).stdout.startswith("False <string>:5  mm or spmm, 1 call")


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("reduce", ["sum", "mean", "max", "min"])
def test_torch_sparse(reduce, weighted, parts, products):
    torch_sparse = pytest.importorskip("torch_sparse", reason="see `make test-torch-sparse`")
    edges, weights, x = parts

    def product(x, weights):
        matrix = torch_sparse.SparseTensor.from_edge_index(
            edges, weights if weighted else None, (NODES, NODES)
        )
        return torch_sparse.matmul(matrix, x, reduce) + 0 * weights.sum()

    assert "declined" not in compare(product, x, weights)
    assert "declined" not in compare(
        lambda x, w: torch_sparse.spmm(edges, w, NODES, NODES, x), x, weights
    )
    assert len(products) >= 3
