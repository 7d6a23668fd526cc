"""D^-1/2 (A + I) D^-1/2 X in float32, against the fastest product that comes with torch."""

import statistics
from functools import partial

import torch

import cbm_torch as cbm
from bench import harness, plots
from cbm_torch._core import pool
from cbm_torch._ops import kernel
from cbm_torch.cli import timing

Times = dict[str, float]
OURS, FLOOR = "cbm-torch", "copy of X"
WIDE = 128


def measure(name: str, widths: list[int], seconds: float, everything: bool) -> list[Times]:
    matrix, scale = harness.with_loops(harness.load(name))
    csr = timing.torch_csr(matrix, scale)
    methods = {OURS: "auto"} | ({'"cbm"': "cbm", "uncompressed": "none"} if everything else {})
    ours = {title: cbm.compress(matrix, m).scale(scale, scale) for title, m in methods.items()}
    harness.warm_up(*ours.values())
    plan = ours[OURS].storage.plan

    def one_width(width: int) -> Times:
        x = torch.rand(matrix.shape[1], width)
        contenders = timing.stock_products(csr, x)
        contenders |= {title: partial(A.__matmul__, x) for title, A in ours.items()}
        if everything and kernel.HAS_MKL:
            contenders["mkl back end"] = partial(cbm.matmul, ours['"cbm"'], x, backend="mkl")
        harness.check_agreement(contenders)
        contenders[FLOOR] = lambda: pool.empty(x, x.shape).copy_(x)
        times = timing.race(contenders, seconds)
        # Each term and link reads a row, and each row and shared sum writes one.
        moved = (plan.entries + plan.links + plan.rows + plan.sums) * 4 * width + plan.nbytes
        stock = min(times["sparse.mm"], times["embedding_bag"])
        return times | {"stock": stock, "bytes": moved, "plain": plan.is_plain, "width": width}

    return [one_width(width) for width in widths]


def summarise(report: harness.Report, results: dict[str, list[Times]]) -> None:
    cases = [t for times in results.values() for t in times]
    suite = [t for name in harness.SUITE for t in results.get(name, [])]
    groups = {
        "All": cases,
        "Graphs that do not compress": [t for t in cases if t["plain"]],
        f"The suite, from width {WIDE}": [t for t in suite if t["width"] >= WIDE],
        "The suite, up to width 40": [t for t in suite if t["width"] <= 40],
    }
    report.line()
    for title, group in groups.items():
        if group:
            report.line(f"- {title}: {harness.summary(t['stock'] / t[OURS] for t in group)}")
    gains = {name: [t["stock"] / t[OURS] for t in times] for name, times in results.items()}
    rows = dict(sorted(gains.items(), key=lambda row: -statistics.median(row[1])))
    plots.gains(rows, "The sparse product alone", "each width", report.path.with_suffix(".png"))


def main() -> None:
    parser = harness.parser(__doc__, (*harness.COMMON, *harness.SUITE))
    parser.add_argument("--widths", nargs="+", type=int, default=[1, 7, 16, 40, 128, 256, 500])
    parser.add_argument("--threads", nargs="+", type=int, default=[torch.get_num_threads()])
    parser.add_argument("--all", action="store_true", help="race our other methods too")
    parser.add_argument("--name", default="products", help="of the files in bench/results")
    args = parser.parse_args()

    report = harness.Report(args.name)
    shown = [OURS, "sparse.mm", FLOOR]
    if args.all:
        shown += ['"cbm"', "uncompressed"] + ["mkl back end"] * kernel.HAS_MKL
    for threads in args.threads:
        torch.set_num_threads(threads)
        title = f"Threads: {threads}. Times as fast as stock, and the GB/s that our plan moves."
        report.table(title, "Graph", "Width", "Stock, ms", *shown, "GB/s")
        results = {}
        for name in args.graphs:
            results[name] = measure(name, args.widths, args.seconds, args.all)
            for t in results[name]:
                gains = (t["stock"] / t[contender] for contender in shown)
                report.row(name, t["width"], 1e3 * t["stock"], *gains, t["bytes"] / t[OURS] / 1e9)
        summarise(report, results)


if __name__ == "__main__":
    main()
