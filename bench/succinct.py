"""The kache-tree against SciPy and the classic k²-tree, and the sizes of packed multigraphs."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

import cbm_torch as cbm
from bench import harness
from bench.classic import ClassicTree
from cbm_torch.cli import timing

MIB = 2**20


def product_memory(name: str, ours: bool) -> float:
    matrix = harness.load(name).astype(bool)
    operand = cbm.KacheTree.from_scipy(matrix) if ours else matrix
    return harness.peak_memory(lambda: operand @ operand) / MIB


def real_graph(report: harness.Report, name: str, seconds: float) -> None:
    matrix = harness.load(name).astype(bool)
    flipped, threads = matrix.T.tocsr(), torch.get_num_threads()
    tree, classic = cbm.KacheTree.from_scipy(matrix), ClassicTree.of(matrix)
    tree_t, classic_t = tree.T, ClassicTree.of(flipped)
    if (tree @ tree).nnz != (matrix @ matrix).nnz:
        raise SystemExit("the products disagree")

    def on(count: int, work: Any) -> Any:
        torch.set_num_threads(count)
        return work()

    report.table(name, "", "SciPy CSR", "Classic", "Kache-tree", f"Kache-tree, {threads} threads")
    csr_bytes = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    report.row(
        "M, MiB", csr_bytes / MIB, classic.words.nbytes / MIB, f"{tree.nbytes / MIB:.3f}", ""
    )
    for title, scipy, baseline, ours in [
        (
            "M + Mᵀ, ms",
            lambda: matrix + flipped,
            lambda: classic.sum(classic_t),
            lambda: tree | tree_t,
        ),
        (
            "M × M, ms",
            lambda: matrix @ matrix,
            lambda: classic.product(classic),
            lambda: tree @ tree,
        ),
    ]:
        contenders: dict[str, Any] = {
            "scipy": scipy,
            "classic": baseline,
            "one": partial(on, 1, ours),
            "all": partial(on, threads, ours),
        }
        report.row(title, *(1e3 * t for t in timing.race(contenders, seconds, rounds=3).values()))
    torch.set_num_threads(threads)
    peaks = [harness.in_fresh_process(product_memory, name, ours) for ours in (False, True)]
    report.row("M × M, peak MiB", peaks[0], "", "", peaks[1])


def uniform(report: harness.Report, seconds: float) -> None:
    report.table(
        "Uniform 1,000 × 1,000, one thread",
        "Density",
        "Classic, KiB",
        "Kache-tree, KiB",
        "Sum, times as fast",
        "Product, times as fast",
    )
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    for density in (1e-1, 1e-2, 1e-3, 1e-4):
        pair = [
            sp.csr_array(np.random.default_rng(seed).random((1000, 1000)) < density)
            for seed in (0, 1)
        ]
        (a, b), (c, d) = map(cbm.KacheTree.from_scipy, pair), map(ClassicTree.of, pair)
        sums = timing.race(
            {"ours": partial(a.__or__, b), "classic": partial(c.sum, d)}, seconds / 4
        )
        products = timing.race(
            {"ours": partial(a.__matmul__, b), "classic": partial(c.product, d)}, seconds / 4, 3
        )
        gains = (t["classic"] / t["ours"] for t in (sums, products))
        report.row(f"{density:g}", c.words.nbytes / 1024, a.nbytes / 1024, *gains)
    torch.set_num_threads(threads)


def multigraph(report: harness.Report, name: str, counts: sp.csr_array, seconds: float) -> None:
    cells = np.random.default_rng(0).integers(counts.shape[0], size=(2, 100_000))
    csr_bytes = 12 * counts.nnz + 4 * (counts.shape[0] + 1)
    title = f"{name}. With int64 counts: {8 * counts.shape[0] ** 2:,} B dense, {csr_bytes:,} B CSR"
    report.table(
        title, "Codec", "Layout", "Bytes", "Pack, ms", "Unpack, ms", "Look-up in a batch, ns"
    )
    for codec in ("base", "fixed", "variable"):
        pack = partial(cbm.PackedMultigraph.from_scipy, counts, codec)
        graph = pack()
        work: dict[str, Any] = {
            "pack": pack,
            "unpack": graph.to_scipy,
            "read": partial(graph.__getitem__, tuple(cells)),
        }
        t = timing.race(work, seconds / 4)
        report.row(
            codec,
            graph.layout,
            graph.nbytes,
            1e3 * t["pack"],
            1e3 * t["unpack"],
            1e9 * t["read"] / cells.shape[1],
        )


def main() -> None:
    args = harness.parser(__doc__, ["cnr-2000"]).parse_args()
    report = harness.Report("succinct")
    for name in args.graphs:
        real_graph(report, name, args.seconds)
    uniform(report, args.seconds)
    messages = cbm.read_graph(harness.data_folder() / "formats/CollegeMsg.txt").matrix
    multigraph(report, "CollegeMsg", messages, args.seconds)
    dense = np.tril(np.random.default_rng(0).geometric(0.05, (1000, 1000)))
    multigraph(
        report, "Dense, undirected, geometric counts", sp.csr_array(dense + dense.T), args.seconds
    )


if __name__ == "__main__":
    main()
