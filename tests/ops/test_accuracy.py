"""The contract of docs/accuracy.md."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import METHODS, REAL_GRAPHS, assert_product, clustered, real_graph

import cbm_torch as cbm
from cbm_torch._ops import kernel


@pytest.mark.parametrize("method", ["auto", "cbm"])
@pytest.mark.parametrize("name", REAL_GRAPHS)
def test_real_graphs_forward_and_backward(name, method):
    matrix = real_graph(name).astype(np.float64)
    scale = np.maximum(matrix.sum(1), 1) ** -0.5
    A = cbm.compress(matrix, method).scale(scale, scale)
    matrix = sp.diags_array(scale) @ matrix @ sp.diags_array(scale)
    for backend, width in [("simd", 2), ("simd", 24), ("mkl", 4)][: 2 + kernel.HAS_MKL]:
        x, grad = torch.rand(2, len(scale), width)
        out = cbm.matmul(A, x.requires_grad_(), backend=backend)
        assert_product(out, matrix, x)
        assert_product(torch.autograd.grad(out, x, grad)[0], matrix.T, grad)


@pytest.mark.parametrize("band", [3, 10, 200])
def test_rounding_does_not_gather_along_a_chain(band, backend, layout):
    rows = 30_000
    matrix = sp.diags_array([1.0] * band, offsets=range(band), shape=(rows, rows + band)).tocsr()
    x = torch.rand(rows + band, 16)
    assert_product(cbm.matmul(cbm.compress(matrix, "cbm"), x, backend=backend), matrix, x)


def test_a_hub_is_summed_in_pieces(backend, layout):
    star = sp.csr_array(np.ones((1, 500_000)))
    x = torch.full((500_000, 2), 0.1)
    assert_product(cbm.matmul(cbm.compress(star), x, backend=backend), star, x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [torch.inf, -torch.inf, torch.nan])
def test_non_finite_values_reach_the_cells_they_reach_in_csr(method, value, backend, layout, rng):
    matrix = clustered(rng, 200, 50)
    A = cbm.compress(matrix, method)
    for column in range(0, 50, 5):
        x = torch.rand(50, 19)
        x[column, column % 19], x[column + 1, 3] = value, torch.inf
        assert_product(cbm.matmul(A, x, backend=backend), matrix, x)


def test_an_overflow_in_a_parent_does_not_reach_its_child(backend, layout):
    dense = np.ones((40, 42))
    dense[:, :2] = 0
    dense[np.arange(40), np.arange(2, 42)] = 0
    dense = np.vstack([dense, np.ones(42)])
    x = torch.rand(42, 1)
    x[:2] = 3e38
    out = cbm.matmul(cbm.compress(dense, "cbm"), x, backend=backend)
    assert_product(out[:40], dense[:40], x)
    assert out[40].isinf()


@pytest.mark.parametrize("learned", [False, True])
def test_the_scale_of_an_empty_row_or_column_touches_nothing(learned, backend):
    scale = torch.tensor([2.0, torch.inf], requires_grad=learned)
    A = cbm.compress(np.array([[1, 0], [0, 0]])).scale(scale, scale)
    x = torch.ones(2, requires_grad=True)
    out = cbm.matmul(A, x, backend=backend)
    assert out.tolist() == torch.autograd.grad(out.sum(), x)[0].tolist() == [4, 0]


@pytest.mark.parametrize("method", METHODS)
def test_add_only_plans_take_rows_of_any_size(method, backend, layout, rng):
    matrix = clustered(rng, 200, 50)
    x = torch.rand(50, 9)
    x[::17] *= 1e16
    A = cbm.compress(matrix, method, subtract=False)
    assert_product(cbm.matmul(A, x, backend=backend), matrix, x, rtol=1e-6)
