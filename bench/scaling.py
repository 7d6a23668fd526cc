"""Time and memory of compressing large generated graphs, at a tenth of their size and in full."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing


def _stacked(
    rows: int, columns: int, draw: Callable[[int, int], tuple[np.ndarray, np.ndarray]]
) -> sp.csr_array:
    """Generated in blocks of rows, so that generating takes less memory than compressing."""
    blocks = []
    for first in range(0, rows, 4096):
        end = min(rows, first + 4096)
        row, column = (index.astype(np.int32) for index in draw(first, end))
        block = sp.coo_array((np.ones(len(row), bool), (row, column)), shape=(end - first, columns))
        blocks.append(block.tocsr())
    return sp.vstack(blocks, format="csr")


def shared_columns(share: float) -> sp.csr_array:
    """Two million rows, each with the same ten columns and ten random ones."""
    rows, rng = int(2_000_000 * share), np.random.default_rng(0)

    def draw(first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        columns = rng.integers(10, rows, size=(end - first, 20))
        columns[:, :10] = np.arange(10)
        return np.repeat(np.arange(end - first), 20), columns.ravel()

    return _stacked(rows, rows, draw)


def like_reddit(share: float) -> sp.csr_array:
    """233,000 nodes and 115 million entries: heavy-tailed, with four in five inside communities."""
    nodes, rng = int(233_000 * share), np.random.default_rng(0)
    size = nodes // round(40 * share)
    degree = np.minimum(rng.lognormal(5.72, 1.15, nodes), 20_000).astype(int)
    cumulative, label = np.cumsum(degree), rng.permutation(nodes)

    def draw(first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        row = np.repeat(np.arange(end - first), degree[first:end])
        inside = rng.random(len(row)) < 0.8
        start = (first + row) // size * size
        low = np.where(inside, cumulative[start], 0)
        high = cumulative[np.where(inside, np.minimum(start + size, nodes), nodes) - 1]
        return row, label[np.searchsorted(cumulative, low + rng.random(len(row)) * (high - low))]

    return _stacked(nodes, nodes, draw)[np.argsort(label)]


def measure(
    generate: Callable[[float], sp.csr_array], share: float, method: str
) -> tuple[object, ...]:
    matrix = generate(share)
    found: list[Any] = []
    added = harness.peak_memory(
        lambda: found.extend(timing.timed(lambda: cbm.compress(matrix, method)))
    )
    held = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    return matrix.nnz, found[1].entries, found[0], (added + held) / 2**30


def main() -> None:
    report = harness.Report("scaling")
    report.table(
        "Memory includes the input.",
        "Graph",
        "Method",
        "Entries",
        "Compressed",
        "Seconds",
        "Peak GiB",
    )
    for generate, method in [(shared_columns, "cbm"), (like_reddit, "auto")]:
        for share in (0.1, 1.0):
            report.row(
                generate.__name__,
                method,
                *harness.in_fresh_process(measure, generate, share, method),
            )


if __name__ == "__main__":
    main()
