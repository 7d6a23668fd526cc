"""What watching costs where it finds little or nothing, and what single operators gain."""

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


def accelerated(call: Callable[[], Tensor]) -> Tensor:
    with cbm.accelerated():
        return call()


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
    tall, weight = torch.rand(20_000, 256), torch.rand(256, 256)
    calls = {
        "Dropout of a million elements": partial(nn.functional.dropout, torch.rand(10**6)),
        "A dense product, 20,000 × 256 × 256": partial(nn.functional.linear, tall, weight),
    }
    report.table("Single operators", "Operator", "Stock, ms", "Times as fast")
    for name, call in calls.items():
        times = timing.race({"stock": call, "ours": partial(accelerated, call)}, args.seconds)
        report.row(name, 1e3 * times["stock"], times["stock"] / times["ours"])


if __name__ == "__main__":
    main()
