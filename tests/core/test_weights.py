"""Which weights compress: counts times left[i] · right[j], beside any diagonal."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import assert_product, assert_same_matrix, clustered, real_graph

import cbm_torch as cbm


def normalised(matrix, left_power, right_power, dtype=np.float32):
    degree = np.maximum(matrix.sum(1), 1).astype(dtype)
    return (
        sp.diags_array(degree**left_power)
        @ matrix.astype(dtype)
        @ sp.diags_array(degree**right_power)
    ).tocsr()


@pytest.mark.parametrize("name", ["cora", "pubmed", "ca-HepPh", "ogbl-ddi", "cnr-2000"])
@pytest.mark.parametrize("powers", [(-0.5, -0.5), (-1, 0), (0, -1)])
def test_normalised_real_graphs_are_recognised(name, powers):
    matrix = normalised(real_graph(name), *powers)
    A, x = cbm.compress(matrix), torch.rand(matrix.shape[1], 4)
    assert A.entries <= A.nnz == matrix.nnz
    assert_product(A @ x, matrix, x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_along_the_long_paths_of_a_mesh(dtype, rng):
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(300, 300))
    left, right = (sp.diags_array(rng.uniform(0.5, 1, 90_000).astype(dtype)) for _ in range(2))
    matrix = left @ sp.kron(line, line, format="csr").astype(dtype) @ right
    assert abs(cbm.compress(matrix, "none").to_scipy() - matrix).max() <= 8 * np.finfo(dtype).eps


def test_signs_and_separate_components(rng):
    pattern = sp.block_diag([clustered(rng), clustered(rng)])
    left, right = (rng.choice([-1, 1], n) * rng.uniform(0.1, 1, n) for n in pattern.shape)
    matrix = sp.diags_array(left) @ pattern @ sp.diags_array(right)
    assert abs(cbm.compress(matrix).to_scipy() - matrix).max() < 1e-14


def test_one_weight_that_does_not_fit_is_kept(rng):
    matrix = normalised(clustered(rng, 50, 50), -0.5, -0.5)
    matrix.data[77] *= 1.0001
    assert_same_matrix(cbm.compress(matrix).to_scipy(), matrix)


def test_very_uneven_weights_are_never_subtracted(rng):
    matrix = clustered(rng) @ sp.diags_array(10 ** rng.uniform(-8, 0, 50))
    A, x = cbm.compress(matrix, "cbm"), torch.rand(50, 8)
    assert not A.report().subtracts
    assert not cbm.compress(A, "cbm").report().subtracts
    assert_product(A @ x, matrix, x)


def test_scales_that_would_overflow_are_not_used():
    path = sp.diags_array([0.5, 8.0], offsets=[0, 1], shape=(500, 500))
    A, x = cbm.compress(path), torch.rand(500, 2)
    assert_product(A @ x, path, x)
    assert_product(A.T @ x, path.T, x)


def gcn(matrix, dtype):
    return normalised(matrix + sp.eye_array(matrix.shape[0]), -0.5, -0.5, dtype)


FORMS = {
    "gcn": gcn,
    "laplacian": lambda A, dtype: (sp.diags_array(A.sum(1), dtype=float) - A).astype(dtype),
    "normalised laplacian": lambda A, dtype: (
        sp.eye_array(A.shape[0], dtype=dtype) - normalised(A, -0.5, -0.5, dtype)
    ),
    "aI + bA": lambda A, dtype: (0.15 * sp.eye_array(A.shape[0]) + 0.85 * A).astype(dtype),
    "aI + b gcn": lambda A, dtype: (
        dtype(0.1) * sp.eye_array(A.shape[0], dtype=dtype) + dtype(0.9) * gcn(A, dtype)
    ),
}


def with_extras(graph, extras, rng):
    """An undirected graph with a loop at every third node, or with one edge in twenty repeated."""
    graph = graph.astype(np.int64)
    if "repeats" in extras:
        again = sp.triu(graph, 1, format="csr")
        again.data *= rng.choice([0, 1, 2], again.nnz, p=[0.95, 0.04, 0.01])
        graph = graph + again + again.T
    if "loops" in extras:
        graph = graph + sp.diags_array(np.arange(graph.shape[0]) % 3 == 0, dtype=np.int64)
    return sp.csr_array(graph)


def assert_compresses(matrix, share):
    A, x = cbm.compress(matrix), torch.rand(matrix.shape[1], 4).double()
    assert A.entries < share * matrix.nnz
    slack = 16 * np.finfo(matrix.dtype).eps
    assert (abs(A.to_scipy() - matrix) > slack * abs(matrix)).nnz == 0
    sizes = abs(matrix).astype(float) @ x.numpy()
    assert (abs((A @ x).numpy() - matrix.astype(float) @ x.numpy()) <= 4 * slack * sizes).all()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("extras", ["", "loops", "repeats", "loops, repeats"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_usual_matrices_of_a_graph_compress(form, extras, dtype, rng):
    members = sp.csr_array(rng.random((400, 6)) < 0.15).astype(int)
    graph = sp.triu(members @ members.T > 0, 1)
    assert_compresses(FORMS[form](with_extras(graph + graph.T, extras, rng), dtype), 0.5)


@pytest.mark.parametrize("name", ["ca-HepPh", "dblp-copapers", "squirrel"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("extras", "dtype"), [("loops", np.float64), ("loops, repeats", np.float32)]
)
def test_those_of_real_graphs_compress(name, form, extras, dtype, rng):
    assert_compresses(FORMS[form](with_extras(real_graph(name), extras, rng), dtype), 0.7)


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.float16, np.float32])
def test_whole_numbers_of_both_signs_are_weights(dtype, rng):
    dense = rng.integers(-128, 128, (30, 30)).astype(dtype)
    A = cbm.compress(dense)
    assert A.nnz == np.count_nonzero(dense)
    assert A.to_scipy().toarray().tolist() == dense.tolist()


@pytest.mark.parametrize("dense", [[[0.5]], [[-1.5, 0], [0, 0]], [[0.5, 0], [0, -3]], [[0.3, -2]]])
def test_tiny_and_diagonal_matrices(dense):
    A = cbm.compress(np.array(dense))
    np.testing.assert_allclose(A @ torch.eye(A.shape[1]).double(), dense, rtol=1e-15)


@pytest.mark.parametrize("odd", [np.nan, np.inf])
def test_weights_must_be_finite(odd):
    with pytest.raises(ValueError, match="finite"):
        cbm.compress(np.array([[0.5, odd]]))
