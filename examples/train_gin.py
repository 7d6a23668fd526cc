"""Trains GIN (Xu et al., "How Powerful are Graph Neural Networks?") on COLLAB in mini-batches.

    python examples/train_gin.py                    # COLLAB, downloaded into --root
    python examples/train_gin.py --graphs graphs/collab.npz --task tasks/collab.npz

Each graph is compressed once. PyG's DataLoader then joins their plans into batches, and stock
GINConv multiplies by those.
"""

import argparse
import itertools
import time

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.datasets import TUDataset
from torch_geometric.loader import DataLoader
from torch_geometric.nn import MLP, GINConv, global_mean_pool
from torch_geometric.utils import degree, from_scipy_sparse_matrix

import cbm_torch as cbm


class GIN(nn.Module):
    def __init__(self, width: int, classes: int) -> None:
        super().__init__()
        self.embed = MLP([1, width, width])
        self.convs = nn.ModuleList(GINConv(MLP([width] * 3, plain_last=False)) for _ in range(3))
        self.classify = nn.Linear(width, classes)

    def forward(self, batch: Data) -> Tensor:
        graph = batch.adj_t if "adj_t" in batch else batch.edge_index
        x = self.embed(batch.x)
        for conv in self.convs:
            x = conv(x, graph)
        return self.classify(global_mean_pool(x, batch.batch))


def load_graphs(args: argparse.Namespace) -> list[Data]:
    if args.graphs is None:
        graphs = list(TUDataset(args.root, "COLLAB"))
    else:
        matrix, task = cbm.read_graph(args.graphs).matrix, np.load(args.task)
        bounds = [*task["graph_ptr"][: len(task["y"])].tolist(), matrix.shape[0]]
        graphs = []
        for (first, end), label in zip(itertools.pairwise(bounds), task["y"], strict=True):
            edge_index, _ = from_scipy_sparse_matrix(matrix[first:end, first:end])
            graphs.append(
                Data(edge_index=edge_index, y=torch.tensor([int(label)]), num_nodes=end - first)
            )
    for graph in graphs:  # COLLAB has no features, so a node is known by its degree
        graph.x = degree(graph.edge_index[1], graph.num_nodes).log1p()[:, None]
    return graphs


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--root", default="data", help="where PyG keeps its data sets")
    parser.add_argument("--graphs", help="instead, a file of graphs side by side")
    parser.add_argument("--task", help="with it, an .npz file of graph_ptr (first nodes) and y")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--width", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--stock", action="store_true", help="use PyG alone, for comparison")
    args = parser.parse_args()
    if (args.graphs is None) != (args.task is None):
        parser.error("--graphs and --task go together")

    torch.manual_seed(args.seed)
    graphs = load_graphs(args)
    if not args.stock:
        start = time.perf_counter()
        graphs = list(map(cbm.transforms.ToCBM(), graphs))
        print(f"Compressed {len(graphs):,} graphs in {time.perf_counter() - start:.1f} s")
    graphs = [graphs[i] for i in torch.randperm(len(graphs))]
    test, train = graphs[: len(graphs) // 10], graphs[len(graphs) // 10 :]

    model = GIN(args.width, classes=1 + max(int(graph.y) for graph in graphs))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.003)
    for epoch in range(1, args.epochs + 1):
        start, total = time.perf_counter(), 0.0
        model.train()
        for batch in DataLoader(train, batch_size=64, shuffle=True):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(batch), batch.y)
            loss.backward()
            optimizer.step()
            total += loss.item() * batch.num_graphs
        seconds = time.perf_counter() - start
        model.eval()
        with torch.no_grad():
            right = sum(int((model(b).argmax(1) == b.y).sum()) for b in DataLoader(test, 64))
        mean, accuracy = total / len(train), right / len(test)
        print(f"Epoch {epoch}: loss {mean:.4f}, test accuracy {accuracy:.3f}, {seconds:.1f} s")


if __name__ == "__main__":
    main()
