"""The models of bench.steps that send a vector along each edge. None knows of cbm-torch."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch_geometric.nn import EdgeConv, GENConv
from torch_geometric.nn.models import DeepGCNLayer

EDGE_FEATURES = 8


def perceptron(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


class Stack(nn.Module):
    """An encoder, layers that each take the whole graph, and a classifier."""

    def __init__(
        self, layer: Callable[[], nn.Module], features: int, classes: int, dropout: float
    ) -> None:
        super().__init__()
        self.encoder, self.head = nn.Linear(features, 64), nn.Linear(64, classes)
        self.convs, self.dropout = nn.ModuleList([layer(), layer()]), nn.Dropout(dropout)

    def forward(self, x: Tensor, *graph: Tensor) -> Tensor:
        x = self.encoder(x)
        for conv in self.convs:
            x = self.dropout(conv(x, *graph).relu())
        return self.head(x).log_softmax(1)


class DeeperGcn(nn.Module):
    """As in Li et al., "DeeperGCN: All You Need to Train Deeper GCNs"."""

    def __init__(self, features: int, classes: int, dropout: float, layers: int = 3) -> None:
        super().__init__()
        self.nodes, self.edges = nn.Linear(features, 64), nn.Linear(EDGE_FEATURES, 64)
        convs = (GENConv(64, 64, learn_t=True, norm="layer") for _ in range(layers))
        self.layers = nn.ModuleList(
            DeepGCNLayer(conv, nn.LayerNorm(64), nn.ReLU(), "res+", dropout) for conv in convs
        )
        self.head = nn.Linear(64, classes)

    def forward(self, x: Tensor, edge_index: Tensor, edge_attr: Tensor) -> Tensor:
        x, edge_attr = self.nodes(x), self.edges(edge_attr)
        for layer in self.layers:
            x = layer(x, edge_index, edge_attr)
        return self.head(x).log_softmax(1)


class PointCloud(nn.Module):
    """Two layers of Wang et al., "Dynamic Graph CNN", on fixed neighbours."""

    def __init__(self, classes: int, dropout: float) -> None:
        super().__init__()
        self.convs = nn.ModuleList(
            EdgeConv(nn.Sequential(nn.Linear(2 * inputs, 64), nn.ReLU())) for inputs in (3, 64)
        )
        self.head = nn.Sequential(nn.Dropout(dropout), nn.Linear(64, classes), nn.LogSoftmax(1))

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        for conv in self.convs:
            x = conv(x, edge_index)
        return self.head(x)


class MeshGraphNet(nn.Module):
    """As in Pfaff et al., "Learning Mesh-Based Simulation with Graph Networks"."""

    def __init__(self, classes: int, width: int = 128, steps: int = 3) -> None:
        super().__init__()

        def block(inputs: int) -> nn.Module:
            return nn.Sequential(perceptron(inputs, width, width, width), nn.LayerNorm(width))

        self.nodes, self.edges, self.head = block(3), block(4), nn.Linear(width, classes)
        self.edge_updates = nn.ModuleList(block(3 * width) for _ in range(steps))
        self.node_updates = nn.ModuleList(block(2 * width) for _ in range(steps))

    def forward(self, pos: Tensor, edge_index: Tensor) -> Tensor:
        source, target = edge_index
        offset = pos[source] - pos[target]
        e = self.edges(torch.cat([offset, offset.norm(dim=1, keepdim=True)], 1))
        x = self.nodes(pos)
        for on_edges, on_nodes in zip(self.edge_updates, self.node_updates, strict=True):
            e = e + on_edges(torch.cat([e, x[source], x[target]], 1))
            x = x + on_nodes(torch.cat([x, torch.zeros_like(x).index_add_(0, target, e)], 1))
        return self.head(x).log_softmax(1)


class Egnn(nn.Module):
    """As in Satorras et al., "E(n) Equivariant Graph Neural Networks"."""

    def __init__(self, features: int, classes: int, width: int = 128, layers: int = 3) -> None:
        super().__init__()

        def blocks(*widths: int) -> nn.ModuleList:
            return nn.ModuleList(perceptron(*widths, activation=nn.SiLU) for _ in range(layers))

        self.encoder, self.head = nn.Linear(features, width), nn.Linear(width + 3, classes)
        self.messages, self.moves = blocks(2 * width + 1, width, width), blocks(width, width, 1)
        self.updates = blocks(2 * width, width, width)

    def forward(self, x: Tensor, pos: Tensor, edge_index: Tensor) -> Tensor:
        (source, target), x = edge_index, self.encoder(x)
        for message, move, update in zip(self.messages, self.moves, self.updates, strict=True):
            offset = pos[target] - pos[source]
            ends = x[target], x[source], offset.square().sum(1, keepdim=True)
            m = nn.functional.silu(message(torch.cat(ends, 1)))
            pos = pos + torch.zeros_like(pos).index_add_(0, target, offset * move(m)) / 100
            x = x + update(torch.cat([x, torch.zeros_like(x).index_add_(0, target, m)], 1))
        return self.head(torch.cat([x, pos], 1)).log_softmax(1)


class LinkDecoder(nn.Module):
    """It tells whether pairs of embeddings are linked: by "dot", "concat" or OGB's "product"."""

    def __init__(self, kind: str, nodes: int, dropout: float) -> None:
        super().__init__()
        width = 256 if kind == "product" else 64
        self.kind, self.embedding = kind, nn.Parameter(0.1 * torch.randn(nodes, width))
        hidden = nn.Linear(2 * width if kind == "concat" else width, width)
        self.mlp = nn.Sequential(hidden, nn.ReLU(), nn.Dropout(dropout), nn.Linear(width, 1))

    def forward(self, pairs: Tensor) -> Tensor:
        a, b = self.embedding[pairs[0]], self.embedding[pairs[1]]
        if self.kind == "dot":
            scores = (a * b).sum(-1, keepdim=True)
        else:
            scores = self.mlp(a * b if self.kind == "product" else torch.cat([a, b], 1))
        return nn.functional.logsigmoid(torch.cat([-scores, scores], 1))
