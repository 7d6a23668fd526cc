"""D^-1/2 (A + I) D^-1/2 X in float32, against the fastest product that comes with torch."""

from pathlib import Path
from statistics import geometric_mean

import matplotlib.pyplot as plt
import torch

import cbm_torch as cbm
from bench import harness
from cbm_torch._core import pool
from cbm_torch._ops import kernel
from cbm_torch.cli import timing

Times = dict[str, float]
# Each column of the table is the fastest stock product's time over this contender's.
SHOWN = ("cbm-torch", '"cbm"', "uncompressed", "mkl back end", "sparse.mm", "copy of X")


def measure(name: str, widths: list[int], seconds: float) -> list[Times]:
    matrix, scale = harness.with_loops(harness.load(name))
    csr = timing.torch_csr(matrix, scale)
    best, plain, tree = (
        cbm.compress(matrix, m).scale(scale, scale) for m in ("auto", "none", "cbm")
    )

    def one_width(width: int) -> Times:
        x = torch.rand(matrix.shape[1], width)
        contenders = timing.stock_products(csr, x)
        contenders |= {"cbm-torch": lambda: best @ x, '"cbm"': lambda: tree @ x}
        contenders["uncompressed"] = lambda: plain @ x
        if kernel.HAS_MKL:
            contenders["mkl back end"] = lambda: cbm.matmul(tree, x, backend="mkl")
        harness.check_agreement(contenders)
        contenders["copy of X"] = lambda: pool.empty(x, x.shape).copy_(x)
        times = timing.race(contenders, seconds)
        return times | {"stock": min(times["sparse.mm"], times["embedding_bag"])}

    return [one_width(width) for width in widths]


def plot(results: dict[str, list[Times]], widths: list[int], path: Path) -> None:
    figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
    for shift, (contender, colour) in zip(
        (-0.2, 0.2), [("uncompressed", "#a9b8c6"), ("cbm-torch", "#1769aa")], strict=True
    ):
        gains = [
            geometric_mean(t["stock"] / t[contender] for t in times) for times in results.values()
        ]
        label = "our kernel, uncompressed" if shift < 0 else "cbm-torch"
        bars = axes.bar(
            [i + shift for i in range(len(gains))], gains, 0.4, color=colour, label=label
        )
        axes.bar_label(bars, fmt="%.1f×", fontsize=8)
    axes.axhline(1, color="black", linewidth=0.8, label="fastest stock product")
    axes.set_xticks(range(len(results)), [Path(name).stem for name in results], fontsize=8)
    axes.set(
        yscale="log",
        ylabel="times as fast",
        title=f"Normalised adjacency × features, widths {widths}",
    )
    axes.yaxis.set_major_formatter("{x:g}")
    axes.margins(y=0.12)
    axes.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--widths", nargs="+", type=int, default=[128, 256, 500])
    parser.add_argument(
        "--threads", nargs="+", type=int, default=sorted({1, torch.get_num_threads()})
    )
    parser.add_argument("--name", default="products", help="of the files in bench/results")
    args = parser.parse_args()

    report = harness.Report(args.name)
    shown = [c for c in SHOWN if kernel.HAS_MKL or c != "mkl back end"]
    for threads in args.threads:
        torch.set_num_threads(threads)
        report.table(
            f"Threads: {threads}. Times as fast as stock.", "Graph", "Width", "Stock, ms", *shown
        )
        results = {}
        for name in args.graphs:
            results[name] = measure(name, args.widths, args.seconds)
            for width, t in zip(args.widths, results[name], strict=True):
                report.row(name, width, 1e3 * t["stock"], *(t["stock"] / t[c] for c in shown))
        cases = [t for times in results.values() for t in times]
        report.line()
        for rival in ("stock", *shown[1:]):
            gain = harness.summary(t[rival] / t["cbm-torch"] for t in cases)
            report.line(f"- cbm-torch against {rival}: {gain}")
    plot(results, args.widths, report.path.with_suffix(".png"))


if __name__ == "__main__":
    main()
