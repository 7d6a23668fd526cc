"""Two layers, forward and backward, on a graph that is used once, as in mini-batch training."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn.models import GCN, GraphSAGE

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing

WIDTH = 64
SIZES = ((100, 400), (500, 2_000), (2_000, 10_000), (8_000, 40_000), (20_000, 400_000))


def step(model: Any, x: Tensor, edge_index: Tensor) -> None:
    edge_index[0, :4].random_(len(x))  # so that no graph comes twice
    model(x, edge_index).sum().backward()


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    report = harness.Report("one_off")
    report.table(f"Width {WIDTH}. Times as fast as PyG.", "Nodes", "Edges", "GCN", "GraphSAGE")
    for nodes, edges in SIZES:
        graph = torch.rand(nodes, WIDTH), torch.randint(nodes, (2, edges))
        gains = []
        for kind in (GCN, GraphSAGE):
            models = {"stock": kind(WIDTH, WIDTH, 2), "ours": cbm.accelerate(kind(WIDTH, WIDTH, 2))}
            steps = {name: partial(step, model, *graph) for name, model in models.items()}
            times = timing.race(steps, args.seconds)
            gains.append(times["stock"] / times["ours"])
        report.row(nodes, edges, *gains)


if __name__ == "__main__":
    main()
