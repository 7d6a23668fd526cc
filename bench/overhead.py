"""What watching costs where it finds little or nothing, and what dropout gains by itself."""

import copy
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing


def convolutions() -> tuple[nn.Module, Tensor]:
    blocks = [layer for _ in range(4) for layer in (nn.Conv2d(16, 16, 3, padding=1), nn.Tanh())]
    return nn.Sequential(*blocks), torch.rand(8, 16, 24, 24)


def perceptron() -> tuple[nn.Module, Tensor]:
    """Its batch is too small for any of our operators."""
    blocks = [layer for _ in range(8) for layer in (nn.Linear(256, 256), nn.ReLU())]
    return nn.Sequential(*blocks), torch.rand(64, 256)


def trainer(model: nn.Module, x: Tensor) -> Callable[[], None]:
    optimizer = torch.optim.Adam(model.parameters())

    def step() -> None:
        optimizer.zero_grad()
        model(x).square().mean().backward()
        optimizer.step()

    return step


def accelerated_dropout(x: Tensor) -> Tensor:
    with cbm.accelerated():
        return nn.functional.dropout(x)


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    warnings.filterwarnings("ignore", "accelerate")
    report = harness.Report("overhead")
    report.table("Models in which nothing is recognised", "Model", "Stock, ms", "Time lost, %")
    for make in (convolutions, perceptron):
        model, x = make()
        steps = {
            "stock": trainer(model, x),
            "ours": trainer(cbm.accelerate(copy.deepcopy(model)), x),
        }
        times = timing.race(steps, 3 * args.seconds)
        report.row(make.__name__, 1e3 * times["stock"], 100 * (times["ours"] / times["stock"] - 1))
    x = torch.rand(10**6)
    draws = {"stock": partial(nn.functional.dropout, x), "ours": partial(accelerated_dropout, x)}
    times = timing.race(draws, args.seconds)
    report.line(f"\nDropout of a million elements: {times['stock'] / times['ours']:.1f}× as fast")


if __name__ == "__main__":
    main()
