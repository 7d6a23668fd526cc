"""The matrix that a layer multiplies by: its graph, with loops and normalisation as PyG has them.

PyG treats self loops differently in an edge list and in a sparse matrix, and so does this file.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric import EdgeIndex

from cbm_torch._compat import subclasses
from cbm_torch._compat.modes import (
    is_dense,
    is_differentiated_or_batched,
    is_eager,
    is_plain_tensor,
    is_traced,
)
from cbm_torch._core import csr
from cbm_torch._core.edges import Loops
from cbm_torch._core.types import OptTensor, Shape
from cbm_torch._matrices.base import Storage
from cbm_torch._matrices.listed import ListedStorage
from cbm_torch._matrices.local import LocalStorage
from cbm_torch._ops.product import with_loops
from cbm_torch._substitute import graphs
from cbm_torch._substitute.scope import Compression

Features = Tensor | tuple[Tensor, OptTensor]  # of all nodes, or of the sources and the targets
Size = tuple[int | None, int | None] | None
_INDICES = (torch.int64, torch.int32)


class Form(NamedTuple):
    """What a layer does with its graph."""

    normalize: bool  # by D^-1/2 on both sides
    loop_weight: int  # of the self loops that it adds, or 0
    reverse: bool  # whether messages flow from target to source
    reduce: str
    lasting: bool  # whether it keeps the graph for all later calls
    compression: Compression
    width: int  # of its messages


class Adjacency(NamedTuple):
    """storage + diag(loops), with targets as rows. Only a compressed adj_t needs `loops` apart."""

    storage: Storage
    loops: OptTensor = None

    @property
    def learned_weights(self) -> OptTensor:
        """Any that the product takes a derivative by."""
        storage = self.storage
        own = storage.weights if isinstance(storage, ListedStorage) else None
        return next(filter(is_differentiated_or_batched, (own, storage.left, storage.right)), None)

    def multiply(self, x: Tensor, reduce: str, bias: OptTensor = None) -> Tensor:
        out = self.storage.multiply(x, reduce, bias=bias)
        if self.loops is None:
            return out
        return with_loops(
            out, self.loops, x, (self.loops != 0) | is_differentiated_or_batched(self.loops)
        )


def sources(x: Features) -> Tensor:
    return x[0] if isinstance(x, tuple | list) else x


def edges_of(adj_t: Storage) -> tuple[Tensor, OptTensor]:
    """The edge list that a compressed adj_t stands for, and its weights if it has any."""
    if not isinstance(adj_t, LocalStorage):
        raise ValueError("a sharded adj_t serves only layers that sum or average, without hooks")
    return adj_t.edge_list()


def from_compressed(adj_t: Storage, form: Form) -> Adjacency:
    """Answers as the edge list would that `adj_t` was made from."""
    storage = adj_t.T if form.reverse else adj_t
    if not form.normalize:
        return Adjacency(storage)
    _require_square(storage.shape)
    if not form.loop_weight:
        return Adjacency(graphs.normalized(storage))
    if not (storage.weighted or storage.scaled_anywhere()):
        return Adjacency(graphs.normalized(storage.with_diagonal(1)))
    # In a weighted edge list, a node that has loops keeps the weight of its last.
    if storage.weighted:
        total, last = storage.loop_weights()
        loops = torch.where(last.isnan(), form.loop_weight, last - total)
    else:
        (left, right), entries = storage.scale_vectors(), storage.row_sums()
        storage = storage.with_diagonal(0)
        loops = torch.where(entries > storage.row_sums(), left * right, form.loop_weight)
    scale = graphs.inverse_root(storage.weighted_row_sums() + loops)
    return Adjacency(storage.scale(scale, scale), loops * scale * scale)


def from_edges(
    features: Features, edge_index: Tensor, weight: OptTensor, size: Size, form: Form
) -> Adjacency | None:
    """None for what is left to PyG."""
    if isinstance(edge_index, EdgeIndex):
        # PyG's fused path for these ignores the flow, and gives a maximum's gradient to one tie.
        if edge_index.is_sorted_by_col and (form.reverse or form.reduce in ("max", "min")):
            return None
        size = edge_index.sparse_size()
        edge_index = subclasses.unwrapped(edge_index)
    if is_traced() or not is_dense(edge_index) or is_differentiated_or_batched(edge_index):
        return None
    if (shape := _shape(features, size)) is None:
        return None
    if edge_index.dim() != 2 or len(edge_index) != 2 or edge_index.dtype not in _INDICES:
        csr.check_edges(edge_index, shape[::-1])
        return None
    if weight is not None:
        fits = is_dense(weight) and (weight.shape, weight.dtype) == (
            edge_index.shape[1:],
            sources(features).dtype,
        )
        if not fits or (is_differentiated_or_batched(weight) and (form.lasting or not is_eager())):
            return None
    senders, receivers = edge_index.unbind()
    rows, columns = (senders, receivers) if form.reverse else (receivers, senders)
    graph = graphs.of_pairs(
        rows, columns, shape, Loops.ONE_EACH if form.loop_weight else Loops.AS_THEY_ARE
    )
    if (
        is_differentiated_or_batched(weight) and graph.lost_loops
    ):  # PyG gives those a gradient all the same
        return None
    return _prepared(graph, weight, form)


def from_sparse(adj_t: Tensor, form: Form) -> Adjacency | None:
    """None for what is left to PyG. New loops add to those that exist."""
    if is_traced() or not (is_plain_tensor(adj_t) and graphs.is_matrix(adj_t)) or form.reverse:
        return None
    # torch.sparse.mm averages over stored cells, and gives a maximum's gradient to one tie.
    averages = form.reduce == "mean" and adj_t.layout == torch.sparse_csr and not form.loop_weight
    if (
        adj_t.requires_grad
        or is_differentiated_or_batched(adj_t)
        or not (form.reduce == "sum" or averages)
    ):
        return None
    if form.normalize:
        _require_square((adj_t.shape[0], adj_t.shape[1]))
    graph, values = graphs.of_sparse(
        adj_t, Loops.ONE_MORE if form.loop_weight else Loops.AS_THEY_ARE
    )
    return _prepared(graph, values, form)


def _prepared(graph: graphs.Graph, weight: OptTensor, form: Form) -> Adjacency:
    if weight is not None and form.loop_weight:
        weight = torch.cat([weight, weight.new_full(graph.edges.shape[:1], form.loop_weight)])
    elif weight is not None and form.normalize:
        weight = weight.clone()  # PyG saves only the normalised ones, so these may be changed
    storage = graph.matrix(
        weight,
        form.width,
        form.reduce,
        form.compression,
        normalize=form.normalize,
        lasting=form.lasting,
    )
    return Adjacency(storage)


def _shape(features: Features, size: Size) -> Shape | None:
    """Targets and sources as PyG counts them, or None if the arguments disagree."""
    senders = sources(features).shape[-2]
    targets = features[1] if isinstance(features, tuple | list) else features
    receivers = None if targets is None else targets.shape[-2]
    stated_senders, stated_receivers = size or (None, None)
    if stated_senders not in (None, senders):
        return None
    if receivers is None:
        return senders if stated_receivers is None else stated_receivers, senders
    return (receivers, senders) if stated_receivers in (None, receivers) else None


def _require_square(shape: Shape) -> None:
    if shape[0] != shape[1]:
        raise ValueError(f"adj_t must be square to be normalised, not of shape {list(shape)}")
