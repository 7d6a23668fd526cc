"""Every method on every graph, as A + I: entries, bytes, build time and speed at width 128."""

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
        cells = [
            f"{A.nnz / A.entries:.1f} · {A.nbytes / 2**20:.1f} · {1e3 * seconds:.0f} · "
            f"{fastest / times[method]:.1f}"
            for method, (seconds, A) in builds.items()
        ]
        report.row(name, *cells)


if __name__ == "__main__":
    main()
