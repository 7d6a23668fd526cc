"""Every method on every graph, as A + I: entries, bytes, build time and speed at width 128."""

import statistics
from functools import partial

import torch

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing

METHODS = ("none", "window", "cbm", "biclique", "virtual", "hybrid", "auto")


def main() -> None:
    args = harness.parser(__doc__, ("cora", *harness.SUITE, "cnr-2000")).parse_args()
    report = harness.Report("methods")
    title = "Times fewer entries than CSR · MiB · build in ms · times as fast as stock"
    report.table(title, "Graph", *METHODS)
    results: dict[str, list[tuple[float, float, float]]] = {method: [] for method in METHODS}
    for name in args.graphs:
        matrix, scale = harness.with_loops(harness.load(name))
        x = torch.rand(len(scale), 128)
        stock = timing.stock_products(timing.torch_csr(matrix, scale), x)
        builds = {m: timing.timed(partial(cbm.compress, matrix, m)) for m in METHODS}
        ours = {m: partial(cbm.matmul, A.scale(scale, scale), x) for m, (_, A) in builds.items()}
        harness.warm_up(*(A for _, A in builds.values()))
        harness.check_agreement(stock | ours)
        times = timing.race(stock | ours, args.seconds)
        fastest = min(times[key] for key in stock)
        cells = []
        for method, (seconds, A) in builds.items():
            fewer, gain = A.nnz / A.entries, fastest / times[method]
            results[method].append((fewer, seconds / fastest, gain))
            cells.append(f"{fewer:.1f} · {A.nbytes / 2**20:.1f} · {1e3 * seconds:.0f} · {gain:.1f}")
        report.row(name, *cells)

    columns = "Times fewer entries", "Build, in stock products", "Times as fast", "Worst"
    report.table("Medians over the graphs", "Method", *columns)
    for method, rows in results.items():
        medians = map(statistics.median, zip(*rows, strict=True))
        report.row(method, *medians, min(row[-1] for row in rows))


if __name__ == "__main__":
    main()
