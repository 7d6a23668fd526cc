"""A product with arbitrary weights, alone and with its backward pass, against torch's."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing

OURS = "cbm-torch"


def with_gradient(product: Callable[[], Tensor], x: Tensor, upstream: Tensor) -> Tensor:
    return torch.autograd.grad(product(), x, upstream)[0]


def gain(contenders: dict[str, Callable[[], Tensor]], seconds: float) -> float:
    harness.check_agreement(contenders)
    times = timing.race(contenders, seconds, rounds=3)
    ours = times.pop(OURS)
    return min(times.values()) / ours


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--width", type=int, default=128)
    args = parser.parse_args()
    report = harness.Report("weighted")
    report.table(
        f"Width {args.width}. Times as fast as stock.", "Graph", "Product", "With backward"
    )
    gains = []
    for name in args.graphs:
        matrix = harness.load(name)
        matrix.data = np.random.default_rng(0).standard_normal(matrix.nnz, np.float32)
        x = torch.rand(matrix.shape[1], args.width, requires_grad=True)
        products = timing.stock_products(timing.torch_csr(matrix), x)
        products[OURS] = partial(cbm.matmul, cbm.compress(matrix), x)
        with torch.no_grad():
            alone = gain(products, args.seconds)
        upstream = torch.rand(matrix.shape[0], args.width)
        both = {key: partial(with_gradient, run, x, upstream) for key, run in products.items()}
        gains.append((alone, gain(dict(both), args.seconds)))
        report.row(name, *gains[-1])
    for title, column in zip(("Product", "With backward"), zip(*gains, strict=True), strict=True):
        report.line(f"- {title}: {harness.summary(column)}")


if __name__ == "__main__":
    main()
