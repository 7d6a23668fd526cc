"""A two-layer GCN: a training step 128 wide, and inference 500 wide, against stock PyG."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import torch_geometric.nn as pyg
from torch import Tensor

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing

# PyG's default path makes a message for each edge and feature. Past this many it is left out.
MOST_MESSAGES = 2**29
BASELINE, OURS, PAPER = "PyG on CSR", "cbm-torch", '"cbm"'


class _CachedTranspose(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Tensor, transpose: Tensor) -> Tensor:
        ctx.transpose = transpose
        return torch.sparse.mm(matrix, x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return torch.sparse.mm(ctx.transpose, grad), None, None


class CsrConv(pyg.GCNConv):
    """The best that stock CSR can do: it takes the normalised matrix and its transpose."""

    def forward(self, x: Tensor, matrices: tuple[Tensor, Tensor]) -> Tensor:  # type: ignore[override]
        return _CachedTranspose.apply(self.lin(x), *matrices) + self.bias


class DenseOnly(pyg.GCNConv):
    def forward(self, x: Tensor, _: None) -> Tensor:  # type: ignore[override]
        return self.lin(x) + self.bias


def contenders(name: str, width: int, train: bool) -> dict[str, Callable[[], Tensor]]:
    matrix = harness.load(name)
    matrix.setdiag(0)  # PyG treats existing loops differently in CSR and in edge_index
    matrix.eliminate_zeros()
    with_loops, scale = harness.with_loops(matrix.T.tocsr())
    adj_t = timing.torch_csr(matrix.T.tocsr())
    pair = timing.torch_csr(with_loops, scale), timing.torch_csr(with_loops.T.tocsr(), scale)
    x, y = torch.rand(len(scale), width), torch.randint(width, scale.shape)

    def model(layer: Any, graph: Any, cached: bool = True) -> Callable[[], Tensor]:
        torch.manual_seed(0)
        convs = torch.nn.ModuleList(layer(width, width, cached=cached) for _ in range(2))
        optimizer = torch.optim.Adam(convs.parameters(), lr=1e-6)

        def step() -> Tensor:
            with torch.set_grad_enabled(train):
                out = convs[1](convs[0](x, graph).relu(), graph)
            if train:
                optimizer.zero_grad()
                torch.nn.functional.cross_entropy(out, y).backward()
                optimizer.step()
            return out.detach()

        return step

    models = {BASELINE: model(pyg.GCNConv, adj_t), OURS: model(cbm.nn.GCNConv, adj_t)}
    models[PAPER] = model(partial(cbm.nn.GCNConv, method="cbm"), adj_t)
    if train:
        models["cached transpose"] = model(CsrConv, pair)
    if matrix.nnz * width <= MOST_MESSAGES:
        edge_index = torch.from_numpy(np.stack(matrix.nonzero())).long()
        models["PyG on edge_index"] = model(pyg.GCNConv, edge_index, cached=False)
    return models | {"dense layers alone": model(DenseOnly, None)}


def peak_megabytes(name: str, width: int, contender: str) -> int:
    step = contenders(name, width, train=True)[contender]
    return harness.peak_memory(lambda: [step() is None for _ in range(2)]) // 2**20


def table(report: harness.Report, args: Any, width: int, train: bool) -> None:
    others = [OURS, PAPER, *["cached transpose"] * train, "PyG on edge_index", "dense layers alone"]
    costs = ["Steps to pay", *["Peak MiB, PyG", "Peak MiB, ours"] * args.memory] * train
    title = (
        f"{'A training step' if train else 'Inference'}, {width} wide. Times as fast as {BASELINE}."
    )
    report.table(title, "Graph", f"{BASELINE}, ms", *others, *costs)
    gains = []
    for name in args.graphs:
        models = contenders(name, width, train)
        first = {key: timing.timed(step)[0] for key, step in models.items()}
        harness.check_agreement(
            {key: models[key] for key in models if key != "dense layers alone"}, 1e-3
        )
        times = timing.race(models, args.seconds, rounds=3)
        del models
        gains.append(times[BASELINE] / times[OURS])
        cells: list[object] = [
            times[BASELINE] / times[key] if key in times else "–" for key in others
        ]
        if train:
            # All of compression is charged to us, and none of its normalisation to PyG.
            saved = times[BASELINE] - times[OURS]
            cells.append(
                max(1, math.ceil((first[OURS] - times[OURS]) / saved)) if saved > 0 else "never"
            )
        if train and args.memory:
            cells += [
                harness.in_fresh_process(peak_megabytes, name, width, key)
                for key in (BASELINE, OURS)
            ]
        report.row(name, 1e3 * times[BASELINE], *cells)
    report.line(f"\ncbm-torch against {BASELINE}: {harness.summary(gains)}")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--no-memory", dest="memory", action="store_false")
    parser.add_argument("--no-inference", dest="inference", action="store_false")
    args = parser.parse_args()
    report = harness.Report("training")
    table(report, args, 128, train=True)
    if args.inference:
        table(report, args, 500, train=False)


if __name__ == "__main__":
    main()
