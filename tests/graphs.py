"""Matrices for tests, and the float64 SciPy products that they are checked against."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from environment import ROOT

from cbm_torch._core import compressors

FIXTURES = ROOT / "tests" / "fixtures"
METHODS = list(compressors.METHODS)

# The deltas of a minimum compression tree, from the builder of the CBM paper's authors.
OPTIMAL = {
    "cora": 8_280,
    "pubmed": 67_362,
    "ca-HepPh": 73_603,
    "ca-AstroPh": 210_331,
    "facebook": 92_407,
    "squirrel": 68_841,
    "dblp-copapers": 234_020,
    "ogbl-ddi": 835_512,
    "dblp-venues": 110_489,
    "collab": 1_660_631,
}
REAL_GRAPHS = [*OPTIMAL, "cnr-2000"]


def data_path(name):
    if "CBM_TEST_DATA" not in os.environ:
        pytest.skip("CBM_TEST_DATA does not name the folder of real graphs")
    return Path(os.environ["CBM_TEST_DATA"], name)


def real_graph(name):
    return sp.csr_array(sp.load_npz(data_path(f"graphs/{name}.npz")))


def clustered(rng, rows=60, columns=50, noise=0.06):
    """Noisy copies of a few rows, with one row and one column left empty."""
    prototypes = rng.random((4, columns)) < 0.4
    dense = prototypes[rng.integers(4, size=rows)] ^ (rng.random((rows, columns)) < noise)
    dense[rows // 2 : rows // 2 + 1] = dense[:, columns // 2 : columns // 2 + 1] = False
    return sp.csr_array(dense.astype(np.int64))


def scattered(rng, shape, density):
    """Values from [0, 1) in random cells. SciPy's own function changes its arguments by version."""
    cells = rng.choice(shape[0] * shape[1], round(density * shape[0] * shape[1]), replace=False)
    ends = np.array(np.divmod(cells, shape[1]), np.int32)
    return sp.csr_array((rng.random(len(cells)), tuple(ends)), shape)


def random_counts(rng):
    """Any shape and density, half of the time with repeats."""
    rows, columns = rng.integers(0, 70, size=2)
    matrix = clustered(rng, rows, columns, noise=rng.choice([0, 0.02, 0.2, 0.6]))
    if rng.random() < 0.5:
        matrix.data = rng.choice([1, 1, 1, 1, 2, 3, 16, 17, 1000], size=matrix.nnz)
    return matrix


def edges_of(matrix):
    coo = matrix.tocoo()
    return torch.from_numpy(np.repeat(np.stack([coo.row, coo.col]), coo.data.astype(int), 1)).long()


def torch_csr(matrix, dtype=torch.float32):
    lists = (torch.from_numpy(array).long() for array in (matrix.indptr, matrix.indices))
    return torch.sparse_csr_tensor(*lists, torch.from_numpy(matrix.data).to(dtype), matrix.shape)


def reference(matrix, x):
    return torch.from_numpy(matrix.astype(np.float64) @ x.detach().double().numpy())


def assert_product(actual, matrix, x, rtol=1e-5):
    """For operands in [0, 1], cell by cell."""
    torch.testing.assert_close(
        actual.double(), reference(matrix, x), rtol=rtol, atol=0, equal_nan=True
    )


def assert_same_matrix(actual, expected):
    assert actual.shape == expected.shape
    assert (actual != expected).nnz == 0


def torchscript():
    if not hasattr(torch.jit, "script"):
        pytest.skip("torch 2.16 removed TorchScript")
    return torch.jit


def run_python(*arguments, check=True, timeout=300, cwd=FIXTURES, **options):
    """A fresh interpreter with standard input closed."""
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
        **options,
    )
    assert not check or result.returncode == 0, result.stderr
    return result
