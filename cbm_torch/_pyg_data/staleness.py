"""Notices when an adj_t no longer agrees with the edge_index that ToCBM kept beside it.

The check compares contents, so it needs no history, and holds after copying, batching and pickling.
It runs when the edges are assigned, and when adj_t is read, for edits in place.
"""

import warnings
from collections.abc import Callable

import numpy as np
import torch
import xxhash
from torch import Tensor
from torch_geometric.data.storage import BaseStorage

from cbm_torch._compat.modes import is_eager, outside_autograd
from cbm_torch._compat.patches import contents
from cbm_torch._core import csr
from cbm_torch.adj_t import CompressedTensor, StaleTensor, as_made
from cbm_torch.matrix import CompressedMatrix

# A wrong row passes with a chance of one in this many.
_PROBE_LIMIT = 2**30
# Twice what recognising the weights allows.
_ROUNDINGS = 16


def read(
    stock: Callable[..., object], store: BaseStorage, *args: object, **kwargs: object
) -> object:
    _review(store)
    return stock(store, *args, **kwargs)


def write(stock: Callable[..., None], store: BaseStorage, key: str, value: object) -> None:
    is_new = key not in contents(store)
    if key == "edge_index" and not is_new and is_tied(store):
        _review(store)  # the last chance, if the new edges are on another device
    stock(store, key, value)
    if (adj_t := held(store)) is None or key not in ("edge_index", "adj_t", adj_t.attr):
        return
    _review(store)
    added = key == "edge_index" and is_new and _can_compare(store)
    if added and not adj_t.tied and not agrees(adj_t, store):
        warnings.warn(
            "adj_t still holds the graph that ToCBM was given, which differs from this "
            "edge_index. Apply ToCBM again if adj_t should hold these edges.",
            stacklevel=4,
        )


def held(store: BaseStorage) -> CompressedTensor | None:
    """The store's compressed adj_t as it was made, unchecked."""
    adj_t = contents(store).get("adj_t")
    return as_made(adj_t) if isinstance(adj_t, CompressedTensor) else None


def is_tied(store: BaseStorage) -> bool:
    """An adj_t that agrees with its edge_index becomes tied to it. Old pickles do not say."""
    adj_t = held(store)
    if adj_t is None or not _can_compare(store):
        return False
    if not adj_t.tied and agrees(adj_t, store):
        adj_t.tied = True
    return adj_t.tied


def agrees(adj_t: CompressedTensor, store: BaseStorage) -> bool:
    """Whether the store has these edges in any order, and these weights if both have some."""
    weight = contents(store).get(adj_t.attr or "") if adj_t.matrix.storage.has_weights else None
    parts = [contents(store)["edge_index"], *([weight] if isinstance(weight, Tensor) else [])]
    if not all(part.is_cpu and part.layout == torch.strided for part in parts):
        return False
    digest = xxhash.xxh3_128()
    for part in parts:
        array = csr.to_numpy(part, "edge_index")
        digest.update(repr((array.shape, array.strides, array.dtype.char)).encode())
        digest.update(array.ravel("K").data)
    if digest.digest() != adj_t.agreed:
        with outside_autograd():
            if not _same_graph(adj_t.matrix, *parts):
                return False
        adj_t.agreed = digest.digest()
    return True


def _can_compare(store: BaseStorage) -> bool:
    edge_index = contents(store).get("edge_index")
    plain = isinstance(edge_index, Tensor) and edge_index.is_cpu
    return plain and is_eager()


def _review(store: BaseStorage) -> None:
    adj_t = held(store)
    if adj_t is not None and adj_t.tied and _can_compare(store):
        contents(store)["adj_t"] = adj_t if agrees(adj_t, store) else StaleTensor(adj_t)


def _same_graph(matrix: CompressedMatrix, edge_index: Tensor, weight: Tensor | None = None) -> bool:
    """Freivalds' check: both multiply one random vector, which is cheaper than expanding."""
    targets, sources = matrix.shape
    try:
        edges, _ = csr.check_edges(edge_index, (sources, targets))
    except (TypeError, ValueError):
        return False
    if edges.shape[1] != matrix.nnz:
        return False
    if weight is not None and (weight.shape != edges[0].shape or weight.is_complex()):
        return False
    edges = edges.astype(np.int64, copy=False)
    if matrix.storage.weighted:
        return _same_entries(matrix, edges, weight)
    longest = int(matrix.storage.row_sums().max()) if targets else 0
    limit = min(_PROBE_LIMIT, 2**52 // max(longest, 1))  # keeps the sums exact in float64
    probe = np.random.default_rng(0).integers(1, limit, sources).astype(np.float64)
    product = matrix.storage.unscaled() @ torch.from_numpy(probe)
    if not np.array_equal(product.numpy(), np.bincount(edges[1], probe[edges[0]], targets)):
        return False
    if weight is None:
        return True
    left, right = (scale.detach().numpy() for scale in matrix.storage.scale_vectors())
    return _are_close(_as_doubles(weight), left[edges[1]] * right[edges[0]], weight.dtype)


def _same_entries(matrix: CompressedMatrix, edges: np.ndarray, weight: Tensor | None) -> bool:
    """Weights may be zero or cancel, so no product can stand for them."""

    def in_order(pairs: np.ndarray, weights: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
        cells = pairs[1] * matrix.shape[1] + pairs[0]
        values = np.zeros(len(cells)) if weights is None else _as_doubles(weights)
        order = np.lexsort((values, cells))
        return cells[order], values[order]

    own_edges, own_weights = matrix.storage.edge_list()
    cells, values = in_order(edges, weight)
    own_cells, own_values = in_order(own_edges.numpy(), own_weights)
    if not np.array_equal(cells, own_cells):
        return False
    return weight is None or _are_close(values, own_values, weight.dtype)


def _as_doubles(weight: Tensor) -> np.ndarray:
    return csr.to_numpy(weight, "edge weights").astype(np.float64)


def _are_close(given: np.ndarray, expected: np.ndarray, dtype: torch.dtype) -> bool:
    coarse = dtype.is_floating_point and dtype.itemsize < 4
    kind = torch.finfo(dtype if coarse else torch.float32)
    slack = (1 if coarse else _ROUNDINGS) * kind.eps
    return np.allclose(given, expected, slack, kind.tiny, equal_nan=True)
