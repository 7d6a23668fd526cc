"""The PyG layers that `accelerate` converts, besides GCNConv.

Each says how PyG normalises its graph. The signatures and `propagate_type` comments are there
because PyG's tools read them. Pickled models refer to these classes by name.
"""

from typing import Any

import torch_geometric.nn as pyg
from torch import Tensor

from cbm_torch._substitute.request import Call
from cbm_torch.nn._layer import CompressedLayer


class SAGEConv(CompressedLayer, pyg.SAGEConv, stock=pyg.SAGEConv):
    def forward(self, x: Any, edge_index: Any, size: Any = None) -> Tensor:
        # propagate_type: (x: OptPairTensor)
        return self._forward(x=x, edge_index=edge_index, size=size)


class GINConv(CompressedLayer, pyg.GINConv, stock=pyg.GINConv):
    def forward(self, x: Any, edge_index: Any, size: Any = None) -> Tensor:
        # propagate_type: (x: OptPairTensor)
        return self._forward(x=x, edge_index=edge_index, size=size)


class GraphConv(CompressedLayer, pyg.GraphConv, stock=pyg.GraphConv):
    def forward(self, x: Any, edge_index: Any, edge_weight: Any = None, size: Any = None) -> Tensor:
        # propagate_type: (x: OptPairTensor, edge_weight: OptTensor)
        return self._forward(x=x, edge_index=edge_index, edge_weight=edge_weight, size=size)


class _Normalizing(CompressedLayer, stock=pyg.MessagePassing):
    def forward(self, x: Tensor, edge_index: Any, edge_weight: Any = None) -> Tensor:
        # propagate_type: (x: Tensor, edge_weight: OptTensor)
        return self._forward(x=x, edge_index=edge_index, edge_weight=edge_weight)

    def _normalization(self) -> tuple[bool, int]:
        return bool(self.normalize), int(bool(self.normalize and self.add_self_loops))


class SGConv(_Normalizing, pyg.SGConv, stock=pyg.SGConv):
    def _normalization(self) -> tuple[bool, int]:
        return True, int(bool(self.add_self_loops))

    def _is_product(self, features: Any) -> bool:
        return self._cached_x is None and super()._is_product(features)

    def _through_pyg(self, call: Call) -> Tensor:
        if self._cached_x is not None:  # the graph is not read, so it need not be expanded
            return self.stock.forward(self, **call)
        return super()._through_pyg(call)


class APPNP(_Normalizing, pyg.APPNP, stock=pyg.APPNP):
    def _obstacle(self) -> str | None:
        return "it drops edges" if self.dropout > 0 else super()._obstacle()


class GCN2Conv(_Normalizing, pyg.GCN2Conv, stock=pyg.GCN2Conv):
    def forward(self, x: Tensor, x_0: Tensor, edge_index: Any, edge_weight: Any = None) -> Tensor:  # type: ignore[override]
        return self._forward(x=x, x_0=x_0, edge_index=edge_index, edge_weight=edge_weight)


class TAGConv(_Normalizing, pyg.TAGConv, stock=pyg.TAGConv):
    def _normalization(self) -> tuple[bool, int]:
        return bool(self.normalize), 0


class LGConv(_Normalizing, pyg.LGConv, stock=pyg.LGConv):
    def _normalization(self) -> tuple[bool, int]:
        return bool(self.normalize), 0
