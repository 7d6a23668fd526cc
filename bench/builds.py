"""What "auto" spends on A + I against what it saves at width 128; its miners; and transposes."""

from collections.abc import Callable
from functools import partial

import scipy.sparse as sp
import torch

import cbm_torch as cbm
from bench import harness
from cbm_torch._core.compressors.cost import MIN_GAIN
from cbm_torch._core.compressors.virtual import (
    THOROUGH,
    Mining,
    share_sums,
    with_identical_rows_linked,
)
from cbm_torch._core.plan import Plan
from cbm_torch._core.rows import Rows
from cbm_torch._ops import direct, kernel
from cbm_torch.cli import timing

WIDTH = 128


def cost_of_auto(name: str, seconds: float) -> tuple[object, ...]:
    matrix, scale = harness.with_loops(harness.load(name))
    x = torch.rand(len(scale), WIDTH)
    build, A = timing.timed(lambda: cbm.compress(matrix).scale(scale, scale))
    build += timing.timed(lambda: A.storage.plan.walk)[0]
    harness.warm_up(A)
    stock = timing.stock_products(timing.torch_csr(matrix, scale), x)
    times = timing.race(stock | {"ours": lambda: A @ x}, seconds)
    ours, chosen = times.pop("ours"), A.report()
    fastest = min(times.values())
    repaid = round(build / (fastest - ours)) if ours < fastest else "never"
    return matrix.nnz, chosen.method, chosen.expected_gain, 1e3 * build, build / fastest, repaid


def compare(matrix: sp.csr_array, ways: list[Callable[[], Plan]], seconds: float) -> list[str]:
    """Times fewer entries · build in ms · product in ms."""
    builds, x = [timing.timed(way) for way in ways], torch.rand(matrix.shape[0], WIDTH)
    products = {
        str(k): partial(direct.multiply, plan, kernel.target, x, None, None, None)
        for k, (_, plan) in enumerate(builds)
    }
    harness.check_agreement(products)
    return [
        f"{matrix.nnz / plan.entries:.2f} · {1e3 * build:.0f} · {1e3 * product:.1f}"
        for (build, plan), product in zip(
            builds, timing.race(products, seconds).values(), strict=True
        )
    ]


def miners(name: str, seconds: float) -> list[str]:
    matrix = harness.with_loops(harness.load(name))[0]
    rows = Rows.of(matrix)
    mine = partial(share_sums, rows, with_identical_rows_linked(rows), MIN_GAIN)
    ways = THOROUGH, Mining(phases=1), Mining(phases=4)
    return compare(matrix, [partial(mine, way) for way in ways], seconds)


def transposes(name: str, seconds: float) -> list[str]:
    matrix = harness.with_loops(harness.load(name))[0]
    plan, flipped = cbm.compress(matrix).storage.plan, matrix.T.tocsr()
    backwards = partial(plan.transposed, MIN_GAIN)
    return compare(matrix, [backwards, lambda: cbm.compress(flipped).storage.plan], seconds)


def main() -> None:
    parser = harness.parser(__doc__, (*harness.COMMON, *harness.SUITE, "cnr-2000"))
    args, report = parser.parse_args(), harness.Report("builds")
    columns = "Entries", "Method", "Expected gain", "ms", "In stock products", "Products to repay"
    report.table('"auto", with its first schedule', "Graph", *columns)
    for name in args.graphs:
        report.row(name, *cost_of_auto(name, args.seconds))

    cell = "Times fewer entries · build in ms · product in ms"
    report.table(cell, "Graph", "Pairs", "Prefix trees, one phase", "Up to four")
    for name in (name for name in args.graphs if name not in harness.COMMON):
        report.row(name, *miners(name, args.seconds))
    report.table(cell, "Transpose of", "Backwards", "Compressed anew")
    report.row(args.graphs[-1], *transposes(args.graphs[-1], args.seconds))


if __name__ == "__main__":
    main()
