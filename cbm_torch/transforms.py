"""PyG transforms."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch_geometric.transforms import BaseTransform
from torch_geometric.utils import sort_edge_index, to_torch_coo_tensor, to_torch_csr_tensor

from cbm_torch import csr
from cbm_torch.adj_t import CompressedTensor
from cbm_torch.build import from_factors
from cbm_torch.compressors import Recipe
from cbm_torch.weights import Factors, factor_edges

__all__ = ["ToCBM"]


class ToCBM(BaseTransform):
    """Sets `data.adj_t` to the compressed, transposed adjacency, as `ToSparseTensor` does.

    Stock SAGEConv, GINConv and GraphConv multiply by it through our kernel, and so does
    `torch.sparse.mm`. A DataLoader joins such graphs into batches without compressing again.

    Args:
        attr: the name of the edge weights, if the graph has them.
        remove_edge_index: whether to delete `edge_index` and those weights.
        method, options: as in `compress`, with `subtract` among the options.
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

    def forward(self, data: Any) -> Any:
        for store in data.edge_stores:
            if "edge_index" in store:
                self._convert(store)
        return data

    def __repr__(self) -> str:
        # PyG compares this with the stored one, to tell whether a data set needs processing again.
        options = "".join(f", {name}={value}" for name, value in sorted(self.options.items()))
        kept = "" if self.remove_edge_index else ", remove_edge_index=False"
        return f"ToCBM(attr={self.attr}{kept}, method={self.method}{options})"

    def _convert(self, store: Any) -> None:
        sizes = store.size()
        edges, (sources, targets) = csr.check_edges(
            store.edge_index, None if None in sizes else sizes
        )
        counts = csr.from_edges(edges[1], edges[0], (targets, sources))
        weight: Any = store.get(self.attr) if self.attr else None
        factors = Factors(counts) if weight is None else _weighted(counts, edges[::-1], weight)
        if factors:
            matrix = from_factors(factors, Recipe.checked(self.method, **self.options))
            adj_t = CompressedTensor(matrix)
        else:
            warnings.warn(
                f"{self.attr} is not of the form left[i] · right[j], so adj_t is a plain sparse "
                "tensor, as from ToSparseTensor, whose self loops GCN counts differently from "
                "those in edge_index. Pass attr=None to compress without the weights.",
                stacklevel=4,
            )
            convert = to_torch_csr_tensor if weight.dim() == 1 else to_torch_coo_tensor
            adj_t = convert(store.edge_index.flip(0), weight, (targets, sources))

        _sort_edge_attributes(store)
        store.adj_t = adj_t
        if self.remove_edge_index:
            del store["edge_index"]
            if weight is not None:
                del store[self.attr]


def _weighted(counts: sp.csr_array, edges: np.ndarray, weight: Tensor) -> Factors | None:
    values = csr.to_numpy(weight if weight.is_floating_point() else weight.float(), "edge weights")
    return None if weight.requires_grad else factor_edges(counts, edges, values)


def _sort_edge_attributes(store: Any) -> None:
    """Puts them in the order of adj_t's entries."""
    labels = ("edge_index", "edge_label", "edge_label_index")
    keys = [
        key
        for key, value in store.items()
        if key not in labels and torch.is_tensor(value) and store.is_edge_attr(key)
    ]
    if keys:
        values = [store[key] for key in keys]
        store.edge_index, values = sort_edge_index(store.edge_index, values, sort_by_row=False)
        for key, value in zip(keys, values, strict=True):
            store[key] = value
