"""PyG transforms."""

from typing import Any, TypeVar

from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.transforms import BaseTransform

from cbm_torch import _registrations  # noqa: F401
from cbm_torch._core.recipe import Recipe
from cbm_torch._pyg_data.batches import record_corners
from cbm_torch._pyg_data.convert import convert
from cbm_torch.adj_t import CompressedTensor

__all__ = ["ToCBM"]

_Data = TypeVar("_Data", bound=Data | HeteroData)


class ToCBM(BaseTransform):
    """Sets `data.adj_t` to the compressed, transposed adjacency, as `ToSparseTensor` does.

    Stock SAGEConv, GINConv and GraphConv multiply by it through our kernel, and so does
    `torch.sparse.mm`. A DataLoader joins such graphs into batches without compressing again.
    PyG's own transforms and subgraphs compress what they change. After any other change to a kept
    `edge_index`, using `adj_t` raises ValueError until ToCBM is applied again.

    Args:
        attr: the name of the edge weights, if the graph has them. They may be any real numbers.
            If they need a gradient or have further dimensions, adj_t is a plain sparse tensor.
        remove_edge_index: whether to delete `edge_index` and those weights.
        method, options: as in `compress`, with `subtract` among the options.

    Returns:
        When called, a shallow copy of the data, whose `adj_t` has shape [targets, sources].

    >>> from torch_geometric.data import Data
    >>> data = cbm.transforms.ToCBM()(Data(edge_index=torch.tensor([[0, 1], [2, 2]]), num_nodes=3))
    >>> torch.sparse.mm(data.adj_t, torch.ones(3, 1)).tolist()
    [[0.0], [0.0], [2.0]]
    """

    def __init__(
        self,
        attr: str | None = "edge_weight",
        remove_edge_index: bool = True,
        *,
        method: str = "auto",
        **options: Any,
    ) -> None:
        if not isinstance(attr, str | None):
            raise TypeError(
                f"attr must be a name or None, not {type(attr).__name__}; "
                "to convert a graph, write ToCBM()(data)"
            )
        Recipe.checked(method, **options)
        self.attr = attr
        self.remove_edge_index = remove_edge_index
        self.method = method
        self.options = options

    def forward(self, data: _Data) -> _Data:
        recipe = Recipe.checked(self.method, **self.options)
        for store in data.edge_stores:
            if "edge_index" in store:
                convert(store, self.attr, recipe, keep=not self.remove_edge_index)
                if isinstance(data, Batch) and isinstance(store.adj_t, CompressedTensor):
                    record_corners(data, store)
        return data

    def __repr__(self) -> str:
        # PyG compares this with the stored one, to tell whether a data set needs processing again.
        options = "".join(f", {name}={value}" for name, value in sorted(self.options.items()))
        kept = "" if self.remove_edge_index else ", remove_edge_index=False"
        return f"ToCBM(attr={self.attr}{kept}, method={self.method}{options})"
