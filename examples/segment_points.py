"""Trains EdgeConv to tell which points of a generated cloud lie on a line, a sheet or a ball.

The layer is that of Wang et al., "Dynamic Graph CNN for Learning on Point Clouds".
"""

import argparse
import time

import torch
from scipy.spatial import KDTree
from torch import Tensor, nn
from torch_geometric.nn import EdgeConv

import cbm_torch as cbm

SHAPES, POINTS_IN_A_SHAPE, NEIGHBOURS = 30, 200, 20


class Segmenter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.convs = nn.ModuleList(
            EdgeConv(nn.Sequential(nn.Linear(2 * inputs, 64), nn.ReLU())) for inputs in (3, 64)
        )
        self.head = nn.Linear(64, 3)

    def forward(self, pos: Tensor, edge_index: Tensor) -> Tensor:
        x = pos
        for conv in self.convs:
            x = conv(x, edge_index)
        return self.head(x)


def draw_cloud() -> tuple[Tensor, Tensor, Tensor]:
    """Shapes that spread along one, two or three axes, with edges from each point's nearest."""
    kinds = torch.arange(SHAPES) % 3
    spread = (torch.arange(3) <= kinds[:, None, None]) + 0.01
    turns = torch.linalg.qr(torch.randn(SHAPES, 3, 3)).Q
    shapes = (torch.randn(SHAPES, POINTS_IN_A_SHAPE, 3) * spread) @ turns
    nearest = [KDTree(shape).query(shape, NEIGHBOURS)[1] for shape in shapes]
    sources = torch.cat([torch.tensor(s) + k * POINTS_IN_A_SHAPE for k, s in enumerate(nearest)])
    targets = torch.arange(len(sources)).repeat_interleave(NEIGHBOURS)
    edge_index = torch.stack([sources.flatten(), targets])
    return shapes.flatten(0, 1), edge_index, kinds.repeat_interleave(POINTS_IN_A_SHAPE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--stock", action="store_true", help="use PyG alone, for comparison")
    args = parser.parse_args()

    torch.manual_seed(0)
    model = Segmenter() if args.stock else cbm.accelerate(Segmenter())
    optimizer, seconds = torch.optim.Adam(model.parameters(), lr=0.01), 0.0
    for _ in range(args.steps):
        pos, edge_index, labels = draw_cloud()
        start = time.perf_counter()
        optimizer.zero_grad()
        scores = model(pos, edge_index)
        loss = nn.functional.cross_entropy(scores, labels)
        loss.backward()
        optimizer.step()
        seconds += time.perf_counter() - start
    accuracy = (scores.argmax(1) == labels).float().mean()
    print(
        f"On the last cloud: loss {loss:.4f}, accuracy {accuracy:.3f}. Trained in {seconds:.1f} s."
    )


if __name__ == "__main__":
    main()
