"""Turns a store's edge_index into a compressed adj_t, and back."""

import warnings

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data.storage import EdgeStorage
from torch_geometric.utils import to_torch_coo_tensor, to_torch_csr_tensor

from cbm_torch._compat.patches import owner_of
from cbm_torch._core import csr
from cbm_torch._core.recipe import Recipe
from cbm_torch._matrices.build import from_entries
from cbm_torch.adj_t import CompressedTensor
from cbm_torch.matrix import CompressedMatrix


def convert(store: EdgeStorage, attr: str | None, recipe: Recipe, keep: bool) -> None:
    """What ToCBM does to one type of edge."""
    adj_t = compressed(store, attr, recipe, keep)
    del store["adj_t"]
    sort_edges(store, attr, by_target=True)
    if not keep:
        remove_edges(store, attr)
    store["adj_t"] = adj_t


def compressed(store: EdgeStorage, attr: str | None, recipe: Recipe, keep: bool) -> Tensor:
    senders, receivers = store.size()
    sizes = None if senders is None or receivers is None else (senders, receivers)
    edges, (sources, targets) = csr.check_edges(store.edge_index, sizes)
    weight = store.get(attr) if attr else None
    if weight is not None and weight.shape[:1] != edges[0].shape:
        raise ValueError(
            f"ToCBM needs one {attr} for each of {len(edges[0])} edges, but their shape is "
            f"{list(weight.shape)}; pass attr=None to compress without the weights"
        )
    if weight is None or not (weight.requires_grad or weight.dim() > 1 or weight.is_complex()):
        values = None if weight is None else csr.to_numpy(weight, "edge weights")
        storage = from_entries(edges[1], edges[0], values, (targets, sources), recipe)
        if weight is not None and not storage.has_weights:
            # Weights of 1 are not the same as none: PyG's improved GCN tells them apart.
            storage = storage.scale(torch.ones(targets, dtype=torch.float64))
        return CompressedTensor(CompressedMatrix(storage), attr, keep)
    fault = "needs a gradient" if weight.requires_grad else "is not one real number for each edge"
    warnings.warn(
        f"{attr} {fault}, so ToCBM makes adj_t a plain sparse tensor, as from ToSparseTensor. "
        "GCN counts its self loops differently from those in edge_index, and it ignores later "
        "changes to the edges, such as a link split. Pass attr=None to compress without the "
        "weights.",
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
    store.edge_index, weights = matrix.storage.edge_list()
    if attr and weights is not None:
        store[attr] = weights.to(_precision(store))
    sort_edges(store, attr, by_target=False, always=True)


def sort_edges(store: EdgeStorage, attr: str | None, by_target: bool, always: bool = False) -> None:
    """Sorts the edges with their attributes, if they have any. By target is the order of adj_t."""
    keys = [key for key in store if _follows_edges(store, key, attr)]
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
            store[key] = value.take(order, owner_of(store).__cat_dim__(key, value, store))
        elif isinstance(value, Tensor):
            store[key] = value.index_select(owner_of(store).__cat_dim__(key, value, store), index)
        else:
            store[key] = value[index]


def _follows_edges(store: EdgeStorage, key: str, attr: str | None) -> bool:
    """Other lists of pairs, and their labels, may be as long as the edges by chance."""
    if key == attr:  # with as many edges as nodes, PyG would guess by the name
        return np.shape(store[key])[:1] == store.edge_index.shape[1:]
    is_pairs = "index" in key and getattr(store[key], "ndim", 0) > 1
    is_label = f"{key}_index" in store and key != "edge"
    return not (is_pairs or is_label or key in ("adj", "adj_t")) and store.is_edge_attr(key)


def _precision(store: EdgeStorage) -> torch.dtype:
    """A matrix does not tell what type its weights had, so they take that of the features."""
    for nodes in owner_of(store).node_stores:
        x = nodes.get("x")
        if isinstance(x, Tensor) and x.dtype == torch.float64:
            return x.dtype
    return torch.float32
