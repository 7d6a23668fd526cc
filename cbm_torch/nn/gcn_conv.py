"""GCNConv, with the work around its product cut down as well."""

from typing import Any, cast

import torch
import torch_geometric.nn as pyg
from torch import Tensor
from torch.nn import functional
from torch_geometric.typing import Adj
from torch_geometric.utils import spmm

from cbm_torch._compat import pyg_edits
from cbm_torch._compat.modes import is_plain_tensor, is_traced
from cbm_torch._core.recipe import Recipe
from cbm_torch._core.types import OptTensor
from cbm_torch._substitute import dense, modules, scope, thresholds
from cbm_torch._substitute.expression.lazy import materialize
from cbm_torch._substitute.mode import attempt, paused
from cbm_torch.nn._adjacency import Adjacency
from cbm_torch.nn._layer import CompressedLayer, Graph, Route


class GCNConv(CompressedLayer, pyg.GCNConv, stock=pyg.GCNConv):
    """`torch_geometric.nn.GCNConv`, with its arguments, state_dict and results.

    It maps x of shape [..., nodes, in_channels] to [..., nodes, out_channels]. The graph may be an
    `edge_index`, a torch sparse `adj_t`, or a compressed `adj_t`. The first two are compressed once
    they prove to last, or at once with `cached=True`.

    Args:
        method, subtract: how graphs are compressed, as in `compress`. The others are PyG's.

    >>> conv = GCNConv(8, 4)
    >>> conv(torch.rand(3, 8), torch.tensor([[0, 0, 1], [1, 2, 2]])).shape
    torch.Size([3, 4])
    """

    _threshold = thresholds.NORMALIZING_LAYER

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        improved: bool = False,
        cached: bool = False,
        add_self_loops: bool | None = None,
        normalize: bool = True,
        bias: bool = True,
        *,
        method: str = "auto",
        subtract: bool | None = None,
        **kwargs: Any,
    ) -> None:
        Recipe.checked(method, subtract)
        super().__init__(
            in_channels, out_channels, improved, cached, add_self_loops, normalize, bias, **kwargs
        )
        self._compression = method, subtract
        self._has_own_compression = self._compression != scope.DEFAULT

    def forward(self, x: Tensor, edge_index: Graph, edge_weight: OptTensor = None) -> Tensor:
        return self._run(x, edge_index, edge_weight, None)

    def _forward(self, route: Route, x: Tensor, *others: Tensor) -> Tensor:
        if type(route.graph) is Adjacency:
            return paused(self._convolve, x, route.graph)
        return super()._forward(route, x)

    def message_and_aggregate(self, adj_t: Adj, x: Tensor) -> Tensor:  # type: ignore[override]
        """PyG's path for general weights, widened to batches and half types."""
        if not isinstance(adj_t, Tensor):
            return spmm(adj_t, x, reduce=self._reduce)
        nodes_first = x.movedim(-2, 0)
        dtype = torch.promote_types(adj_t.dtype, x.dtype)
        out = spmm(adj_t.to(dtype), nodes_first.flatten(1).to(dtype), reduce=self._reduce)
        return out.view(len(out), *nodes_first.shape[1:]).movedim(0, -2).to(x.dtype)

    def _normalization(self) -> tuple[bool, int]:
        adds_loops = self.normalize and self.add_self_loops
        return self.normalize, (2 if self.improved else 1) if adds_loops else 0

    def _width(self, x: Tensor) -> int:
        return self.out_channels

    def _convolve(self, x: Tensor, adjacency: Adjacency) -> Tensor:
        if not self._has_plain_linear(x):
            hidden = modules.call_part(self._compression, self.lin, x)
            # Under autocast, PyG's edge weights and bias widen the result again.
            for other in (x if self.normalize else None, self.bias):
                if other is not None:
                    hidden = hidden.to(torch.promote_types(hidden.dtype, other.dtype))
            out = adjacency.multiply(hidden, self._reduce)
            return out if self.bias is None else out + self.bias
        if self._aggregates_first(x):
            return self._linear(adjacency.multiply(materialize(x), self._reduce), self.bias)
        return adjacency.multiply(self._linear(x, None), self._reduce, self.bias)

    def _linear(self, x: Tensor, bias: OptTensor) -> Tensor:
        operands, known = (x, self.lin.weight, bias), dense.LINEAR
        is_large = not is_traced() and known.size(*operands) >= known.threshold.size
        answer = attempt(known, operands, {}) if is_large else None
        return functional.linear(*operands) if answer is None else cast(Tensor, answer.value)

    def _has_plain_linear(self, x: Tensor) -> bool:
        if not (pyg_edits.is_plain_linear(self.lin) and is_plain_tensor(self.lin.weight)):
            return False
        weight, bias = self.lin.weight, self.bias
        if bias is not None and not (
            is_plain_tensor(bias) and (bias.shape, bias.dtype) == (weight.shape[:1], x.dtype)
        ):
            return False
        return x.layout == torch.strided and not torch.is_autocast_enabled("cpu")

    def _aggregates_first(self, x: Tensor) -> bool:
        """(A x) W is A (x W), so take the order with less sparse work, backward pass included."""
        training = torch.is_grad_enabled()
        first = x.shape[-1] * (2 if training and x.requires_grad else 1)
        last = self.out_channels * (2 if training else 1)
        return first < last and self._reduce in ("sum", "mean")
