"""Weights of the form left[i] · right[j]."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import assert_product, clustered, real_graph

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


def test_one_weight_that_does_not_fit_is_refused(rng):
    matrix = normalised(clustered(rng, 50, 50), -0.5, -0.5)
    matrix.data[77] *= 1.0001
    with pytest.raises(ValueError, match="cannot be compressed"):
        cbm.compress(matrix)


def test_very_uneven_weights_are_never_subtracted(rng):
    matrix = clustered(rng) @ sp.diags_array(10 ** rng.uniform(-8, 0, 50))
    A, x = cbm.compress(matrix, "cbm"), torch.rand(50, 8)
    assert not A.report().subtracts
    assert not cbm.compress(A, "cbm").report().subtracts
    assert_product(A @ x, matrix, x)


def test_scales_that_would_overflow_are_refused():
    path = sp.diags_array([0.5, 8.0], offsets=[0, 1], shape=(500, 500))
    with pytest.raises(ValueError, match="cannot be compressed"):
        cbm.compress(path)
