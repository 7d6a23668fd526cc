"""Reading a long edge list against pandas' C parser, and loading against compressing."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing
from cbm_torch.io import bvgraph

LINES, NODES = 25_000_000, 1_000_000


def write_edges(path: Path) -> None:
    rng, powers = np.random.default_rng(0), 10 ** np.arange(6, -1, -1, dtype=np.int32)
    tab_and_line_end = np.broadcast_to(np.array([[9], [10]], np.uint8), (NODES, 2, 1))
    with path.open("wb") as file:
        for _ in range(LINES // NODES):
            ids = rng.integers(NODES, 2 * NODES, size=(NODES, 2, 1), dtype=np.int32)
            digits = (ids // powers % 10 + ord("0")).astype(np.uint8)
            file.write(np.concatenate([digits, tab_and_line_end], 2).data)


def reading_memory(path: Path) -> float:
    return harness.peak_memory(lambda: cbm.read_graph(path)) / LINES


def main() -> None:
    args = harness.parser(__doc__, ["ca-AstroPh", "cnr-2000", "collab"]).parse_args()
    report = harness.Report("files")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges.txt")
        write_edges(path)
        readers = {
            "pandas": lambda: pd.read_csv(path, sep="\t", header=None, engine="c"),
            "ours": lambda: cbm.read_graph(path),
        }
        times = timing.race(readers, args.seconds, rounds=3)
        columns = "pandas, parsing only, s", "read_graph, to CSR, s", "Peak bytes an edge"
        report.table(f"{LINES:,} random edges", *columns)
        report.row(*times.values(), harness.in_fresh_process(reading_memory, path))

        report.table("Saved matrices", "Graph", "Compress, ms", "Load, ms")
        for name in args.graphs:
            matrix = harness.load(name)
            seconds, A = timing.timed(partial(cbm.compress, matrix))
            cbm.save(A, path)
            loading = timing.race({"load": partial(cbm.load, path)}, 0)["load"]
            report.row(name, 1e3 * seconds, 1e3 * loading)

    crawl = harness.data_folder() / "formats" / "cnr-2000.graph"
    if crawl.exists():
        times = timing.race(
            {"read": partial(cbm.read_graph, crawl), "load": partial(cbm.load, crawl)}, 0
        )
        A = bvgraph.load(crawl)
        report.table("cnr-2000 as a BVGraph", "read_graph, ms", "load, ms", "Times fewer entries")
        report.row(*(1e3 * t for t in times.values()), A.nnz / A.entries)


if __name__ == "__main__":
    main()
