"""reduce="max" and "min", against PyG's scatter."""

import pytest
import torch
from graphs import METHODS, clustered, edges_of, random_counts
from torch.autograd import gradcheck, gradgradcheck
from torch_geometric.utils import scatter

import cbm_torch as cbm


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
