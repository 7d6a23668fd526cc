"""reduce="max" and "min", against PyG's scatter."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import METHODS, clustered, edges_of, random_counts
from torch.autograd import gradcheck, gradgradcheck
from torch_geometric.utils import scatter

import cbm_torch as cbm
from cbm_torch._core.edges import Edges
from cbm_torch._ops.weighted_extrema import shared_extremum


def stock(matrix, x, reduce, weight=1):
    rows, columns = edges_of(matrix)
    return scatter(weight * x[..., columns, :], rows, -2, matrix.shape[0], reduce)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("reduce", ["max", "min"])
def test_values_and_gradients_with_ties(method, reduce, rng):
    for _ in range(12):
        matrix = random_counts(rng)
        x = torch.randint(-2, 3, (matrix.shape[1], rng.integers(1, 40))).double().requires_grad_()
        ours = cbm.matmul(cbm.compress(matrix, method), x, reduce)
        expected = stock(matrix, x, reduce)
        assert torch.equal(ours, expected)
        grad = torch.randn_like(ours)
        torch.testing.assert_close(*(torch.autograd.grad(out, x, grad) for out in (ours, expected)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_shapes_types_and_non_finite_values(dtype, target, rng):
    matrix = clustered(rng, 60, 400)
    A, x = cbm.compress(matrix, "hybrid"), -torch.rand(2, 400, 150).to(dtype)
    x[0, 3, :5], x[1, 7, 9], x[1, :, 11] = torch.nan, torch.inf, -torch.inf
    expected = stock(matrix, x, "max")
    for index in (..., 0, (1, slice(None), 9)):
        torch.testing.assert_close(
            cbm.matmul(A, x[index], "max"), expected[index], rtol=0, atol=0, equal_nan=True
        )


@pytest.mark.parametrize("method", [*METHODS, "lists"])
@pytest.mark.parametrize("reduce", ["max", "min"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_where_numbers_are_not_finite(method, reduce, dtype, target, rng):
    """Each column has its own mix: in x, in the gradient or in both, from a few cells to all."""

    def spoiled(rows, chances):
        odd = torch.tensor([torch.nan, torch.inf, -torch.inf]).repeat(len(chances) // 3)
        odd = torch.where(torch.rand(rows, len(odd)) < 0.9, odd, odd.roll(1))
        usual = torch.randint(-2, 3, odd.shape).to(dtype)
        return torch.where(torch.rand(odd.shape) < chances, odd, usual)

    chances = torch.cartesian_prod(*[torch.tensor([0, 0.03, 0.3, 1])] * 2).repeat_interleave(3, 0)
    single = sp.csr_array(np.eye(4, dtype=np.int64)[[0, 0, 2]])
    for matrix in clustered(rng), single, *(random_counts(rng) for _ in range(4)):
        x = spoiled(matrix.shape[1], chances[:, 0]).requires_grad_()
        grad, (rows, columns) = spoiled(matrix.shape[0], chances[:, 1]), edges_of(matrix)
        if method == "lists":
            ours = shared_extremum(Edges.of(rows, columns, matrix.shape), None, x, reduce == "max")
        else:
            ours = cbm.matmul(cbm.compress(matrix, method), x, reduce)
        places = rows[:, None].expand(-1, x.shape[1])
        expected = torch.zeros_like(grad).scatter_reduce(
            0, places, x[columns], f"a{reduce}", include_self=False
        )
        found = [(out, torch.autograd.grad(out, x, grad)) for out in (ours, expected)]
        torch.testing.assert_close(*found, equal_nan=True)


@pytest.mark.parametrize("reduce", ["max", "min"])
def test_scales_of_either_sign(reduce, rng):
    matrix = clustered(rng, 9, 12)
    A, (rows, columns) = cbm.compress(matrix, "virtual"), edges_of(matrix)

    def product(x, left, right):
        return cbm.matmul(A.scale(left, right), x, reduce)

    x, left, right = inputs = [torch.randn(s).double().requires_grad_() for s in [(12, 3), 9, 12]]
    torch.testing.assert_close(
        product(*inputs), stock(matrix, x, reduce, (left[rows] * right[columns])[:, None])
    )
    assert gradcheck(product, inputs, check_forward_ad=True)
    assert gradgradcheck(product, inputs)


def test_function_transforms_and_opcheck(rng):
    matrix, x = clustered(rng), torch.randn(4, 50, 3)
    A = cbm.compress(matrix)

    def per_sample(function):
        return torch.vmap(torch.func.grad(lambda x: function(x).square().sum()))(x)

    torch.testing.assert_close(
        per_sample(lambda x: cbm.matmul(A, x, "max")), per_sample(lambda x: stock(matrix, x, "max"))
    )
    arguments = (
        x[0].requires_grad_(),
        None,
        False,
        *A.storage.structure.plan.fields,
        A.storage.structure.header,
        [0, -1, 0],
    )
    assert set(torch.library.opcheck(torch.ops.cbm_torch.maximum.default, arguments).values()) == {
        "SUCCESS"
    }


def test_mkl_says_that_it_cannot():
    with pytest.raises(ValueError, match=r"MKL|only sum"):
        cbm.matmul(cbm.compress(torch.eye(2)), torch.ones(2), "max", "mkl")
