"""Turns a store's edge_index into a compressed adj_t, and back."""

import warnings

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch_geometric.data.storage import EdgeStorage
from torch_geometric.utils import to_torch_coo_tensor, to_torch_csr_tensor

from cbm_torch._core import csr
from cbm_torch._core.recipe import Recipe
from cbm_torch._core.weights import Factors, factor_edges
from cbm_torch._matrices.local import LocalStorage
from cbm_torch.adj_t import CompressedTensor
from cbm_torch.matrix import CompressedMatrix


def convert(store: EdgeStorage, attr: str | None, recipe: Recipe, keep: bool) -> None:
    """What ToCBM does to one type of edge."""
    adj_t = compressed(store, attr, recipe, keep)
    del store["adj_t"]
    sort_edges(store, by_target=True)
    if not keep:
        remove_edges(store, attr)
    store["adj_t"] = adj_t


def compressed(store: EdgeStorage, attr: str | None, recipe: Recipe, keep: bool) -> Tensor:
    senders, receivers = store.size()
    sizes = None if senders is None or receivers is None else (senders, receivers)
    edges, (sources, targets) = csr.check_edges(store.edge_index, sizes)
    counts = csr.from_edges(edges[1], edges[0], (targets, sources))
    weight = store.get(attr) if attr else None
    if weight is None:
        return CompressedTensor(
            CompressedMatrix(LocalStorage.compressed(Factors(counts), recipe)), attr, keep
        )
    if weight.shape[:1] != edges[0].shape:
        raise ValueError(
            f"ToCBM needs one {attr} for each of {len(edges[0])} edges, but their shape is "
            f"{list(weight.shape)}; pass attr=None to compress without the weights"
        )
    if factors := _weighted(counts, edges[::-1], weight):
        return CompressedTensor(
            CompressedMatrix(LocalStorage.compressed(factors, recipe)), attr, keep
        )
    warnings.warn(
        f"{attr} is not of the form left[i] · right[j], so ToCBM makes adj_t a plain sparse "
        "tensor, as from ToSparseTensor. GCN counts its self loops differently from those in "
        "edge_index, and it ignores later changes to the edges, such as a link split. Pass "
        "attr=None to compress without the weights.",
        stacklevel=5,
    )
    to_sparse = to_torch_csr_tensor if weight.dim() == 1 else to_torch_coo_tensor
    return to_sparse(store.edge_index.flip(0), weight, (targets, sources))


def remove_edges(store: EdgeStorage, attr: str | None) -> None:
    del store["edge_index"]
    if attr:
        del store[attr]


def restore_edges(store: EdgeStorage, matrix: CompressedMatrix, attr: str | None) -> None:
    """Sets edge_index and the weights, sorted by source as PyG's data sets are."""
    cells = matrix.storage.counts().sorted_indices().tocoo()
    store.edge_index = edges = csr.to_edge_index(cells.col, cells.row, cells.data)
    if attr and matrix.storage.is_scaled:
        store[attr] = weights_of(matrix, edges).to(_precision(store))
    sort_edges(store, by_target=False, always=True)


def weights_of(matrix: CompressedMatrix, edge_index: Tensor) -> Tensor:
    left, right = matrix.storage.scale_vectors()
    return left[edge_index[1]] * right[edge_index[0]]


def sort_edges(store: EdgeStorage, by_target: bool, always: bool = False) -> None:
    """Sorts the edges with their attributes, if they have any. By target is the order of adj_t."""
    keys = [key for key in store if _follows_edges(store, key)]
    if not (keys or always):
        return
    edges = csr.to_numpy(store.edge_index, "edge_index").astype(np.int64, copy=False)
    major, minor = edges[::-1] if by_target else edges
    order = np.argsort(major * (minor.max(initial=0) + 1) + minor, kind="stable")
    index = torch.from_numpy(order)
    store.edge_index = store.edge_index[:, index]
    for key in keys:
        value = store[key]
        if isinstance(value, list | tuple):
            store[key] = [value[i] for i in order]
        elif isinstance(value, np.ndarray):
            store[key] = value.take(order, store._parent().__cat_dim__(key, value, store))
        elif isinstance(value, Tensor):
            store[key] = value.index_select(store._parent().__cat_dim__(key, value, store), index)
        else:
            store[key] = value[index]


def _follows_edges(store: EdgeStorage, key: str) -> bool:
    """Other lists of pairs, and their labels, may be as long as the edges by chance."""
    is_pairs = "index" in key and getattr(store[key], "ndim", 0) > 1
    is_label = f"{key}_index" in store and key != "edge"
    return not (is_pairs or is_label or key in ("adj", "adj_t")) and store.is_edge_attr(key)


def _precision(store: EdgeStorage) -> torch.dtype:
    """Scales do not tell what type the weights had, so they take that of the features."""
    for nodes in store._parent().node_stores:
        x = nodes.get("x")
        if isinstance(x, Tensor) and x.dtype == torch.float64:
            return x.dtype
    return torch.float32


def _weighted(counts: sp.csr_array, edges: np.ndarray, weight: Tensor) -> Factors | None:
    values = csr.to_numpy(weight if weight.is_floating_point() else weight.float(), "edge weights")
    return None if weight.requires_grad else factor_edges(counts, edges, values)
