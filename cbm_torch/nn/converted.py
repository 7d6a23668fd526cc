"""The PyG layers that `accelerate` converts, besides GCNConv.

Each keeps PyG's signature, and says how it normalises its graph. Pickled models name these classes.
"""

import torch_geometric.nn as pyg
from torch import Tensor

from cbm_torch._compat import pyg_templates
from cbm_torch._core.types import OptTensor
from cbm_torch._substitute import thresholds
from cbm_torch.nn._adjacency import Features, Size
from cbm_torch.nn._layer import CompressedLayer, Graph


class _Unweighted(CompressedLayer, stock=pyg.MessagePassing):
    _takes_weights = False
    _graph_arguments = slice(0, 3, 2)  # the graph and its size

    def forward(self, x: Features, edge_index: Graph, size: Size = None) -> Tensor:
        return self._run(x, edge_index, None, size)


class _Normalizing(CompressedLayer, stock=pyg.MessagePassing):
    _threshold = thresholds.NORMALIZING_LAYER

    def forward(self, x: Tensor, edge_index: Graph, edge_weight: OptTensor = None) -> Tensor:
        return self._run(x, edge_index, edge_weight, None)

    def _normalization(self) -> tuple[bool, int]:
        return bool(self.normalize), int(bool(self.normalize and self.add_self_loops))


class SAGEConv(_Unweighted, pyg.SAGEConv, stock=pyg.SAGEConv):
    def edit(self) -> str | None:
        if self.project and self._reverses and not pyg_templates.is_generated(self, self.stock):
            return "against the flow, PyG's general propagate sends features it has not projected"
        return super().edit()


class GINConv(_Unweighted, pyg.GINConv, stock=pyg.GINConv):
    pass


class GraphConv(CompressedLayer, pyg.GraphConv, stock=pyg.GraphConv):
    _graph_arguments = slice(0, 3)

    def forward(
        self, x: Features, edge_index: Graph, edge_weight: OptTensor = None, size: Size = None
    ) -> Tensor:
        return self._run(x, edge_index, edge_weight, size)


class SGConv(_Normalizing, pyg.SGConv, stock=pyg.SGConv):
    def forward(self, x: Tensor, edge_index: Graph, edge_weight: OptTensor = None) -> Tensor:
        if getattr(self, "_cached_x", None) is not None:  # PyG then does not read the graph
            return self.stock.forward(self, x, edge_index, edge_weight)
        return super().forward(x, edge_index, edge_weight)

    def _normalization(self) -> tuple[bool, int]:
        return True, int(bool(self.add_self_loops))


class APPNP(_Normalizing, pyg.APPNP, stock=pyg.APPNP):
    def edit(self) -> str | None:
        return "it drops edges" if self.dropout > 0 else super().edit()


class GCN2Conv(_Normalizing, pyg.GCN2Conv, stock=pyg.GCN2Conv):
    def forward(  # type: ignore[override]
        self, x: Tensor, x_0: Tensor, edge_index: Graph, edge_weight: OptTensor = None
    ) -> Tensor:
        return self._run(x, edge_index, edge_weight, None, x_0)


class TAGConv(_Normalizing, pyg.TAGConv, stock=pyg.TAGConv):
    def _normalization(self) -> tuple[bool, int]:
        return bool(self.normalize), 0


class LGConv(_Normalizing, pyg.LGConv, stock=pyg.LGConv):
    def _normalization(self) -> tuple[bool, int]:
        return bool(self.normalize), 0
