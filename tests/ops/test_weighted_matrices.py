"""Products with a matrix of real weights, in each way that it can be held, against float64."""

import copy
import io
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import METHODS, clustered
from torch.testing import assert_close

import cbm_torch as cbm

NODES = 60


def arbitrary(rng, columns=50):
    matrix = clustered(rng, NODES, columns).astype(float)
    matrix.data = rng.normal(size=matrix.nnz)
    return matrix


def multiples(rng, columns=50):
    matrix = clustered(rng, NODES, columns).astype(float)
    matrix.data[::11] = 2
    left, right = (sp.diags_array(rng.uniform(0.5, 1, size)) for size in matrix.shape)
    return sp.csr_array(left @ matrix @ right)


def diagonal_apart(rng):
    loops = rng.normal(size=NODES) * (np.arange(NODES) % 3 == 1)
    return sp.csr_array(multiples(rng, NODES) + sp.diags_array(loops))


@pytest.fixture(params=[arbitrary, multiples, diagonal_apart])
def kind(request):
    return request.param


@pytest.fixture
def case(kind, rng):
    matrix = kind(rng)
    return cbm.compress(matrix), torch.from_numpy(matrix.toarray())


def reduced(dense, x, reduce, present=None):
    present = dense != 0 if present is None else present
    terms, lengths = dense[:, :, None] * x, present.sum(1, keepdim=True)
    if reduce in ("sum", "mean"):
        total = torch.where(present[:, :, None], terms, 0).sum(1)
        return total if reduce == "sum" else total / lengths.clamp(min=1)
    sign = 1 if reduce == "max" else -1
    top = torch.where(present[:, :, None], sign * terms, -torch.inf).amax(1)
    return torch.where(lengths > 0, sign * top, 0)


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method, kind, rng):
    matrix = kind(rng)
    A = cbm.compress(matrix, method)
    assert A.storage.weighted
    assert (A.storage.values is not None) == (kind is arbitrary or method == "none")
    assert (A.storage.loops is not None) == (kind is diagonal_apart and method != "none")
    for ours, expected in [(A, matrix), (A.T, matrix.T), (cbm.compress(A.T, "cbm"), matrix.T)]:
        assert ours.nnz == ours.report().nnz == matrix.nnz
        np.testing.assert_allclose(ours.to_scipy().toarray(), expected.toarray(), rtol=1e-14)
        x = torch.randn(ours.shape[1], 3).double()
        assert_close(ours @ x, torch.from_numpy(expected @ x.numpy()), rtol=0, atol=1e-13)


@pytest.mark.parametrize("reduce", ["sum", "mean", "max", "min"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_reductions_and_types(reduce, dtype, case, target):
    for A, dense in (case, (case[0].T, case[1].T)):
        for width in (1, 7, 70):
            x = torch.randn(A.shape[1], width).to(dtype)
            assert_close(cbm.matmul(A, x, reduce), reduced(dense, x.double(), reduce).to(dtype))


@pytest.mark.parametrize("reduce", ["sum", "mean", "max"])
def test_vectors_batches_and_strides(reduce, case):
    A, dense = case
    x = torch.randn(2, 5, A.shape[1]).double().transpose(1, 2)
    expected = torch.stack([reduced(dense, one, reduce) for one in x])
    assert_close(cbm.matmul(A, x, reduce), expected)
    assert_close(cbm.matmul(A, x[0, :, 0], reduce), expected[0, :, 0])
    assert_close(torch.vmap(lambda one: cbm.matmul(A, one, reduce))(x), expected)


@pytest.mark.parametrize("reduce", ["sum", "mean", "max", "min"])
@pytest.mark.parametrize("learned", [False, True])
def test_scales_and_gradients(reduce, learned, case):
    for A, dense in (case, (case[0].T, case[1].T)):
        x = torch.randn(A.shape[1], 4).double().requires_grad_()
        left, right = (torch.randn(n).double().requires_grad_(learned) for n in A.shape)
        outs = [
            cbm.matmul(A.scale(left, right), x, reduce),
            reduced(left[:, None] * dense * right, x, reduce),
        ]
        assert_close(*outs)
        inputs = [x, left, right] if learned else [x]
        assert_close(*(torch.autograd.grad(out.sin().sum(), inputs) for out in outs))


def test_sparse_vectors(case):
    scaled = case[0].scale(torch.full((NODES,), 2.0)).T, 2 * case[1].T
    for A, dense in (case, scaled):
        for share in (0, 0.2):
            x = torch.randn(A.shape[1]).double() * (torch.rand(A.shape[1]) < share)
            assert_close((A @ x.to_sparse()).to_dense(), dense @ x)


@pytest.mark.parametrize("method", ["auto", "cbm"])
@pytest.mark.parametrize("odd", [torch.nan, torch.inf, -torch.inf])
def test_nan_and_infinity_reach_the_cells_that_they_do_in_csr(odd, method, kind, rng, target):
    matrix = kind(rng)
    A = cbm.compress(matrix, method)
    for ours, expected in [(A, matrix), (A.T, matrix.T)]:
        x = torch.rand(ours.shape[1], ours.shape[1]).double().fill_diagonal_(odd)
        assert_close(ours @ x, torch.from_numpy(expected @ x.numpy()), equal_nan=True)
        top = reduced(torch.from_numpy(expected.toarray()), x, "max")
        assert_close(cbm.matmul(ours, x, "max"), top, equal_nan=True)


def test_sums_and_means_keep_no_expanded_copy(rng):
    A = cbm.compress(diagonal_apart(rng))
    cbm.matmul(A, torch.rand(NODES, 2, requires_grad=True), "mean").sum().backward()
    assert A.report().nnz > 0
    assert "entries" not in vars(A.storage.weights)


def test_copies(case):
    A, dense = case[0].scale(torch.full((NODES,), 2.0)).T, 2 * case[1].T
    torch.save(A, file := io.BytesIO())
    stored = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    x = torch.randn(NODES, 3).double()
    for twin in (copy.deepcopy(A), pickle.loads(pickle.dumps(A)), stored):
        assert_close(cbm.matmul(twin, x, "mean"), reduced(dense, x, "mean"))


class Both(torch.nn.Module):
    def forward(self, x, A):
        return cbm.matmul(A.T, cbm.matmul(A, x, "mean"))


def test_compile(case):
    torch._dynamo.reset()
    (A, dense), compiled = case, torch.compile(Both(), fullgraph=True, backend="aot_eager")
    x = torch.randn(A.shape[1], 3).double().requires_grad_()
    for _ in range(2):
        outs = compiled(x, A), dense.T @ reduced(dense, x, "mean")
        assert_close(*outs)
        assert_close(*(torch.autograd.grad(out.sin().sum(), x) for out in outs))


def test_export(case):
    A, dense = case
    x = torch.randn(A.shape[1], 3).double()
    torch.export.save(torch.export.export(Both(), (x, A)), file := io.BytesIO())
    program = torch.export.load(io.BytesIO(file.getvalue()))
    assert_close(program.module()(x, A), dense.T @ reduced(dense, x, "mean"))
