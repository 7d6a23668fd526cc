import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import METHODS, assert_product, assert_same_matrix, clustered, random_counts

import cbm_torch as cbm
from cbm_torch._core import transposes


@pytest.mark.parametrize("method", METHODS)
def test_a_transpose_is_the_plan_run_backwards(method, builds, rng):
    for _ in range(20):
        matrix = random_counts(rng)
        A = cbm.compress(matrix, method)
        builds.clear()
        plan, backwards = A.storage.plan, A.T.storage.plan
        assert not builds
        assert_same_matrix(backwards.to_csr(), matrix.T)
        assert backwards.subtracts <= plan.subtracts
        assert method == "auto" or backwards.entries <= plan.entries + 2 * plan.links
        x = torch.rand(matrix.shape[0], 20)
        assert_product(A.T @ x, matrix.T, x)


@pytest.mark.parametrize("method", ["window", "cbm"])
def test_a_long_chain_stays_linear_and_accurate(method, rng):
    matrix = sp.csr_array(np.tile(rng.random(30) < 0.8, (30_000, 1)))
    A, x = cbm.compress(matrix, method), torch.rand(30_000, 3)
    assert A.T.storage.plan.walk.nbytes < 8 * A.nnz / 5
    assert_product(A.T @ x, matrix.T, x)


def test_a_plan_in_which_too_much_cancels_is_not_run_backwards(builds):
    band = sp.diags_array([1.0] * 50, offsets=range(50), shape=(3000, 3050))
    A, x = cbm.compress(band, "window"), torch.rand(3000, 5)
    assert_product(A.T @ x, band.T, x)
    assert builds == ["window", "window"]


def test_a_sparse_vector_derives_no_plan_that_it_does_not_use(rng):
    A = cbm.compress(clustered(rng))
    A.T @ torch.eye(60)[3].to_sparse()
    assert not any(variant.transposed for variant in A.storage.structure._variants)


def test_nan_stays_in_its_cells_backwards(rng):
    matrix, x = clustered(rng), torch.rand(60, 4)
    x[3, 0], x[9, 1] = torch.nan, torch.inf
    assert_product(cbm.compress(matrix, "cbm").T @ x, matrix.T, x)


def test_a_transpose_is_compressed_once_that_pays(builds, rng):
    # Each row is a parent, so backwards each is a shared sum.
    blocks = [np.tril(np.ones((40, 40))) for _ in range(150)]
    matrix = sp.csr_array(sp.block_diag(blocks))
    matrix.eliminate_zeros()
    A, x = cbm.compress(matrix, "cbm"), torch.rand(6000, 512)
    backwards = A.T.storage.plan
    products = int(transposes.columns_to_repay(A.storage.plan, backwards) // 512)
    assert 5 < products < 100
    for _ in range(products):
        A.T @ x
    assert builds == ["cbm"]
    for _ in range(3):
        assert_product(A.T @ x, matrix.T, x)
    assert builds == ["cbm", "cbm"]
    assert A.T.entries < backwards.entries
