import numpy as np
import pytest
import torch
from graphs import assert_product, clustered
from torch.autograd import gradcheck, gradgradcheck

import cbm_torch as cbm


def leaves(*shapes):
    return tuple(torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in shapes)


@pytest.fixture
def small(rng):
    matrix = clustered(rng, 9, 12, noise=0.1)
    return cbm.compress(matrix, "cbm"), torch.from_numpy(matrix.toarray()).double()


@pytest.mark.parametrize("shape", [(12,), (12, 3), (2, 12, 2)])
@pytest.mark.parametrize("reduce", ["sum", "mean"])
def test_gradients_of_x_and_scales(small, shape, reduce, backend):
    def product(x, left, right):
        return cbm.matmul(small[0].scale(left, right), x, reduce, backend)

    x, left, right = leaves(shape, 9, 12)
    for inputs in [(x, left, right), (x, left.detach(), right.detach())]:
        assert gradcheck(product, inputs, check_forward_ad=True)
        assert gradgradcheck(product, inputs)


def test_gradient_of_a_fused_bias(small):
    def product(x, bias):
        return small[0].storage.multiply(x, bias=bias)

    assert gradcheck(product, leaves((2, 12, 3), 3), check_forward_ad=True)
    assert gradgradcheck(product, leaves((12, 3), 3))


def test_opcheck(small, backend):
    structure = small[0].storage.structure
    x, bias = leaves((12, 4), 4)
    scales = torch.rand(9).double(), torch.rand(12).double()
    arguments = (x, *scales, bias, *structure.plan.fields, structure.header, [0, -1, 0], backend)
    results = torch.library.opcheck(torch.ops.cbm_torch.product.default, arguments)
    assert set(results.values()) == {"SUCCESS"}


def test_the_gradient_of_a_sum_has_stride_zero(backend, rng):
    matrix = clustered(rng)
    x = torch.rand(50, 20, requires_grad=True)
    cbm.matmul(cbm.compress(matrix), x, backend=backend).sum().backward()
    assert_product(x.grad, matrix.T, torch.ones(60, 20))


def test_the_transpose_is_built_at_first_need_and_shared_if_symmetric(rng):
    directed = clustered(rng, 50, 50)
    for matrix, plans in [(directed, 2), (directed + directed.T, 1)]:
        A, x = cbm.compress(matrix), torch.rand(50, 2, requires_grad=True)
        out = A @ x
        assert len(A.storage.structure._variants) == 1
        out.sum().backward()
        assert len(set(A.storage.structure._variants.values())) == plans


def test_a_symmetric_pattern_with_uneven_counts_is_not_symmetric():
    A = cbm.compress(np.array([[0, 2], [1, 0]]))
    assert (A.T @ torch.ones(2)).tolist() == [1, 2]


def test_changing_a_scale_before_the_backward_pass_is_an_error(small):
    left, (x,) = torch.rand(9).double(), leaves(12)
    out = small[0].scale(left) @ x
    left.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        out.sum().backward()


def test_a_matrix_made_in_inference_mode_trains(rng):
    matrix = clustered(rng)
    with torch.inference_mode():
        A = cbm.compress(matrix).scale(torch.ones(60))
        A.T @ torch.ones(60)
    x = torch.rand(50, 3, requires_grad=True)
    (A @ x).sum().backward()
    assert_product(x.grad, matrix.T, torch.ones(60, 3))


@pytest.mark.parametrize(
    ("transform", "shape"),
    [
        (lambda f: torch.func.grad(lambda x: f(x).square().sum()), (12, 3)),
        (torch.vmap, (5, 12)),
        (torch.vmap, (5, 12, 3)),
        (lambda f: torch.vmap(f, in_dims=2), (12, 3, 5)),
        (lambda f: torch.vmap(torch.vmap(f)), (2, 5, 12)),
        (lambda f: torch.vmap(torch.func.grad(lambda x: f(x).sin().sum())), (5, 12, 3)),
        (torch.func.jacrev, (12, 2)),
        (torch.func.jacfwd, (12, 2)),
        (lambda f: torch.func.hessian(lambda x: f(x).sin().sum()), (12,)),
    ],
)
def test_function_transforms(small, transform, shape):
    (A, dense), left, x = small, torch.rand(9).double(), torch.rand(shape).double()
    expected = transform(lambda x: (left[:, None] * dense) @ x)(x)
    torch.testing.assert_close(transform(lambda x: A.scale(left) @ x)(x), expected)


def test_function_transforms_over_scales_and_with_the_matrix_as_an_argument(small):
    (A, dense), x, lefts = small, torch.rand(12, 3).double(), torch.rand(4, 9).double()
    batched = torch.vmap(lambda left: A.scale(left) @ x)(lefts)
    torch.testing.assert_close(batched, lefts[:, :, None] * (dense @ x))
    grad = torch.func.grad(lambda x, A: (A @ x).sum())(x, A.scale(lefts[0]))
    torch.testing.assert_close(grad, (lefts[0] @ dense)[:, None].expand(12, 3))
