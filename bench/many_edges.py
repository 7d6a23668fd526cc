"""DeeperGCN's inference on a whole generated graph, by default of ogbn-proteins' size."""

import argparse
from functools import partial

import torch
from torch import Tensor

import cbm_torch as cbm
from bench import edge_models, harness
from cbm_torch.cli import timing

CLASSES, WIDTH, SHRUNK = 112, 64, 100


def graph(nodes: int, edges: int) -> tuple[Tensor, Tensor, Tensor]:
    """Node features, edges drawn evenly, and their features."""
    features = edge_models.EDGE_FEATURES
    return (
        torch.rand(nodes, features),
        torch.randint(nodes, (2, edges)),
        torch.rand(edges, features),
    )


@torch.inference_mode()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=133_000)
    parser.add_argument("--edges", type=int, default=79_000_000)
    args = parser.parse_args()

    def model() -> torch.nn.Module:
        torch.manual_seed(0)
        return edge_models.DeeperGcn(edge_models.EDGE_FEATURES, CLASSES, 0).eval()

    stock, ours = model(), cbm.accelerate(model())
    small = graph(args.nodes // SHRUNK, args.edges // SHRUNK)
    harness.check_agreement({"stock": partial(stock, *small), "ours": partial(ours, *small)})
    report = harness.Report("many_edges")
    columns = "Edges", "Seconds", "GiB added", "GiB of inputs", "GiB of edges × width"
    report.table("One forward pass of three layers", "Code", *columns)

    def measure(name: str, layers: torch.nn.Module, inputs: tuple[Tensor, ...]) -> None:
        seconds, added = timing.timed(partial(harness.peak_memory, partial(layers, *inputs)))
        edges = inputs[1].shape[1]
        sizes = added, sum(one.nbytes for one in inputs), 4 * edges * WIDTH
        report.row(name, edges, seconds, *(size / 2**30 for size in sizes))

    measure("Stock", stock, small)
    measure("cbm-torch", ours, small)
    measure("cbm-torch", ours, graph(args.nodes, args.edges))


if __name__ == "__main__":
    main()
