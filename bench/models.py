"""The models of bench.steps, written as people write them. None knows of cbm-torch."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch_geometric.nn import GATConv, GCNConv, GINConv, MessagePassing, RGCNConv
from torch_geometric.nn.pool import global_add_pool
from torch_geometric.utils import add_self_loops, degree


class TwoLayers(nn.Module):
    def __init__(
        self,
        first: nn.Module,
        second: nn.Module,
        dropout: float,
        drops_input: bool = False,
        activation: Callable[[Tensor], Tensor] = functional.relu,
    ) -> None:
        super().__init__()
        self.first, self.second, self.activation = first, second, activation
        self.dropout, self.drops_input = dropout, drops_input

    def forward(self, x: Tensor, *graph: Tensor) -> Tensor:
        if self.drops_input:
            x = functional.dropout(x, self.dropout, self.training)
        x = self.activation(self.first(x, *graph))
        x = functional.dropout(x, self.dropout, self.training)
        return functional.log_softmax(self.second(x, *graph), dim=1)


class Deep(nn.Module):
    """OGB's baseline: three layers, with batch norm between them."""

    def __init__(
        self, layer: Callable[[int, int], nn.Module], widths: list[int], dropout: float
    ) -> None:
        super().__init__()
        self.convs = nn.ModuleList(layer(a, b) for a, b in pairwise(widths))
        self.norms = nn.ModuleList(nn.BatchNorm1d(width) for width in widths[1:-1])
        self.dropout = dropout

    def forward(self, x: Tensor, graph: Tensor) -> Tensor:
        for conv, norm in zip(self.convs, self.norms, strict=False):
            x = functional.relu(norm(conv(x, graph)))
            x = functional.dropout(x, self.dropout, self.training)
        return self.convs[-1](x, graph).log_softmax(dim=-1)


class GraphClassifier(nn.Module):
    def __init__(self, features: int, width: int, classes: int, dropout: float) -> None:
        super().__init__()
        self.convs = nn.ModuleList(
            GINConv(
                nn.Sequential(
                    nn.Linear(inputs, width),
                    nn.BatchNorm1d(width),
                    nn.ReLU(),
                    nn.Linear(width, width),
                )
            )
            for inputs in (features, width, width)
        )
        self.head = nn.Sequential(nn.Dropout(dropout), nn.Linear(width, classes), nn.LogSoftmax(1))

    def forward(self, x: Tensor, graph: Tensor, batch: Tensor) -> Tensor:
        for conv in self.convs:
            x = conv(x, graph).relu()
        return self.head(global_add_pool(x, batch))


class OwnLayer(MessagePassing):
    """It adds loops and normalises anew in each call."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(aggr="add")
        self.lin = nn.Linear(inputs, outputs)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        edge_index, _ = add_self_loops(edge_index, num_nodes=x.size(0))
        source, target = edge_index
        scale = degree(target, x.size(0), dtype=x.dtype).pow(-0.5)
        return self.propagate(edge_index, x=self.lin(x), norm=scale[source] * scale[target])

    def message(self, x_j: Tensor, norm: Tensor) -> Tensor:  # type: ignore[override]
        return norm.view(-1, 1) * x_j


class PlainLayer(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(nn.init.xavier_uniform_(torch.empty(inputs, outputs)))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor, adjacency: Tensor) -> Tensor:
        return torch.spmm(adjacency, x @ self.weight) + self.bias


class Recommender(nn.Module):
    """It scores pairs by embeddings that are smoothed over the graph, as LightGCN does."""

    def __init__(self, graph: Tensor, width: int, dropout: float) -> None:
        super().__init__()
        self.graph, self.dropout = graph, dropout
        self.embedding = nn.Parameter(0.1 * torch.randn(graph.shape[0], width))

    def forward(self, users: Tensor, items: Tensor) -> Tensor:
        x: Tensor = self.embedding
        total = x
        for _ in range(3):
            x = functional.dropout(torch.sparse.mm(self.graph, x), self.dropout, self.training)
            total = total + x
        return functional.log_softmax((total[users].unsqueeze(1) * total[items]).sum(-1), dim=1)


def gcn(
    features: int, width: int, classes: int, dropout: float, cached: bool, **options: bool
) -> nn.Module:
    layers = GCNConv(features, width, cached=cached), GCNConv(width, classes, cached=cached)
    return TwoLayers(*layers, dropout, options.get("drops_input", False))


def gat(features: int, classes: int, dropout: float, width: int = 8) -> nn.Module:
    layers = (
        GATConv(features, width, 8, dropout=dropout),
        GATConv(8 * width, classes, dropout=dropout),
    )
    return TwoLayers(*layers, dropout, activation=functional.elu)


def rgcn(width: int, classes: int, relations: int, dropout: float) -> nn.Module:
    return TwoLayers(
        RGCNConv(width, width, relations), RGCNConv(width, classes, relations), dropout
    )
