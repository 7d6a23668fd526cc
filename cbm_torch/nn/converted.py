"""The PyG layers that `accelerate` converts, besides GCNConv.

Each keeps PyG's signature, and says how it normalises its graph. Pickled models name these classes.
"""

import torch_geometric.nn as pyg
from torch import Tensor

from cbm_torch._compat import pyg_templates
from cbm_torch._core.types import OptTensor
from cbm_torch.nn._adjacency import Features, Size
from cbm_torch.nn._layer import CompressedLayer, Graph


class _Unweighted(CompressedLayer, stock=pyg.MessagePassing):
    _takes_weights = False

    def forward(self, x: Features, edge_index: Graph, size: Size = None) -> Tensor:
        route = self._route(x, edge_index, size=size)
        return self.stock.forward(route.layer, x, route.graph, route.size)


class _Normalizing(CompressedLayer, stock=pyg.MessagePassing):
    def forward(self, x: Tensor, edge_index: Graph, edge_weight: OptTensor = None) -> Tensor:
        route = self._route(x, edge_index, edge_weight)
        return self.stock.forward(route.layer, x, route.graph, route.edge_weight)

    def _normalization(self) -> tuple[bool, int]:
        return bool(self.normalize), int(bool(self.normalize and self.add_self_loops))


class SAGEConv(_Unweighted, pyg.SAGEConv, stock=pyg.SAGEConv):
    def obstacle(self) -> str | None:
        if self.project and self._reverses and not pyg_templates.is_generated(self, self.stock):
            return "against the flow, PyG's general propagate sends features it has not projected"
        return super().obstacle()


class GINConv(_Unweighted, pyg.GINConv, stock=pyg.GINConv):
    pass


class GraphConv(CompressedLayer, pyg.GraphConv, stock=pyg.GraphConv):
    def forward(
        self, x: Features, edge_index: Graph, edge_weight: OptTensor = None, size: Size = None
    ) -> Tensor:
        route = self._route(x, edge_index, edge_weight, size)
        return self.stock.forward(route.layer, x, route.graph, route.edge_weight, route.size)


class SGConv(_Normalizing, pyg.SGConv, stock=pyg.SGConv):
    def forward(self, x: Tensor, edge_index: Graph, edge_weight: OptTensor = None) -> Tensor:
        if getattr(self, "_cached_x", None) is not None:  # PyG then does not read the graph
            return self.stock.forward(self, x, edge_index, edge_weight)
        return super().forward(x, edge_index, edge_weight)

    def _normalization(self) -> tuple[bool, int]:
        return True, int(bool(self.add_self_loops))


class APPNP(_Normalizing, pyg.APPNP, stock=pyg.APPNP):
    def obstacle(self) -> str | None:
        return "it drops edges" if self.dropout > 0 else super().obstacle()


class GCN2Conv(_Normalizing, pyg.GCN2Conv, stock=pyg.GCN2Conv):
    def forward(  # type: ignore[override]
        self, x: Tensor, x_0: Tensor, edge_index: Graph, edge_weight: OptTensor = None
    ) -> Tensor:
        route = self._route(x, edge_index, edge_weight)
        return self.stock.forward(route.layer, x, x_0, route.graph, route.edge_weight)


class TAGConv(_Normalizing, pyg.TAGConv, stock=pyg.TAGConv):
    def _normalization(self) -> tuple[bool, int]:
        return bool(self.normalize), 0


class LGConv(_Normalizing, pyg.LGConv, stock=pyg.LGConv):
    def _normalization(self) -> tuple[bool, int]:
        return bool(self.normalize), 0
