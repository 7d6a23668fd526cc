"""D^-1/2 (A + I) D^-1/2 X in float32, against the fastest product that comes with torch."""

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


if __name__ == "__main__":
    main()
