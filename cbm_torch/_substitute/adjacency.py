"""The matrix that a layer multiplies by: its graph, with loops and normalisation as PyG has them.

PyG treats self loops differently in an edge list and in a sparse matrix, and so does this file.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbm_torch._compat.modes import unrecorded
from cbm_torch._core import csr
from cbm_torch._core.plan import Plan
from cbm_torch._core.recipe import UNCOMPRESSED, Recipe
from cbm_torch._core.structure import Structure, Variant
from cbm_torch._core.types import Shape
from cbm_torch._core.weights import Factors, factor, factor_edges
from cbm_torch._matrices.local import LocalStorage
from cbm_torch._matrices.public import Matrix
from cbm_torch.matrix import CompressedMatrix


class Form(NamedTuple):
    """What a layer does to its graph before it multiplies."""

    normalize: bool  # by D^-1/2 on both sides
    loop_weight: int  # of the self loops that it adds, or 0
    reverse: bool  # whether messages flow from target to source


class Adjacency(NamedTuple):
    """matrix + diag(loops), with targets as rows. Only weighted graphs need `loops` apart."""

    matrix: Matrix
    loops: Tensor | None = None

    def multiply(self, x: Tensor, reduce: str, bias: Tensor | None = None) -> Tensor:
        out = self.matrix.storage.multiply(x, reduce, bias=bias)
        return out if self.loops is None else out.addcmul(self.loops.to(x.dtype)[:, None], x)

    def for_pyg(self, like: Tensor, reverse: bool, sparse: bool) -> tuple[Tensor, Tensor | None]:
        """The same as PyG would have cached it: `edge_index` and weights, or a sparse `adj_t`."""
        with unrecorded():
            edge_index, weight = edges_of(self.matrix)
            weight = torch.ones(edge_index.shape[1]) if weight is None else weight
            if self.loops is not None:
                edge_index = torch.cat([edge_index, torch.arange(len(self.loops)).expand(2, -1)], 1)
                weight = torch.cat([weight, self.loops])
            edge_index, weight = edge_index.to(like.device), weight.to(like.device, like.dtype)
            if not sparse:
                return edge_index.flip(0) if reverse else edge_index, weight
            cells = edge_index.flip(0), weight, self.matrix.shape
            return torch.sparse_coo_tensor(*cells, check_invariants=False).to_sparse_csr(), None


def edges_of(adj_t: Matrix) -> tuple[Tensor, Tensor | None]:
    """The edge list that a compressed adj_t stands for, and its weights if it is scaled."""
    if not isinstance(adj_t, CompressedMatrix):
        raise ValueError("a sharded adj_t serves only layers that sum or average, without hooks")
    coo = adj_t.storage.counts().tocoo()
    edge_index = csr.to_edge_index(coo.col, coo.row, coo.data)
    if not adj_t.storage.is_scaled:
        return edge_index, None
    left, right = adj_t.storage.scale_vectors()
    return edge_index, right[edge_index[0]] * left[edge_index[1]]


def from_compressed(adj_t: Matrix, form: Form) -> Adjacency:
    """Answers as the edge list would that `adj_t` was made from."""
    matrix = adj_t.T if form.reverse else adj_t
    if not form.normalize:
        return Adjacency(matrix)
    _require_square(matrix.shape)
    if not form.loop_weight:
        return _normalized(matrix)
    if not matrix.storage.scaled_anywhere():
        return _normalized(type(matrix)(matrix.storage.with_diagonal(1)))
    without_loops = type(matrix)(matrix.storage.with_diagonal(0))
    has_loop = matrix.storage.row_sums() > without_loops.storage.row_sums()
    return _normalized(without_loops, _remaining_loops(matrix, has_loop, form))


def from_edges(
    edge_index: Tensor, edge_weight: Tensor | None, shape: Shape, form: Form, recipe: Recipe
) -> Adjacency | None:
    """None if the weights cannot be compressed. The indices have been checked."""
    edges = csr.to_numpy(edge_index, "edge_index")[:: 1 if form.reverse else -1]
    if edge_weight is None and recipe is UNCOMPRESSED:
        rows, columns = _with_one_loop_each(edges, shape[0]) if form.loop_weight else edges
        return _finished(_uncompressed(rows, columns, shape), form)
    counts = csr.from_edges(edges[0], edges[1], shape)
    if edge_weight is None:
        counts = csr.with_diagonal(counts, 1) if form.loop_weight else counts
        return _finished(_compressed(Factors(counts), recipe), form)
    factors = factor_edges(counts, edges, csr.to_numpy(edge_weight, "edge_weight"))
    if factors is None:
        return None
    if not form.loop_weight:
        return _finished(_compressed(factors, recipe), form)
    matrix = _compressed(factors._replace(counts=csr.with_diagonal(counts, 0)), recipe)
    has_loop = torch.from_numpy(counts.diagonal() > 0)
    return _normalized(matrix, _remaining_loops(matrix, has_loop, form))


def from_sparse(adj_t: Tensor, form: Form, recipe: Recipe) -> Adjacency | None:
    """None if the values cannot be compressed. New loops add to those that exist."""
    if form.normalize:
        _require_square(tuple(adj_t.shape))
    factors = factor(csr.to_csr(adj_t))
    if factors is None:
        return None
    if not form.loop_weight:
        return _finished(_compressed(factors, recipe), form)
    if factors.left is None:
        diagonal = factors.counts.diagonal().astype(np.int64) + form.loop_weight
        looped = Factors(csr.with_diagonal(factors.counts, diagonal))
        return _finished(_compressed(looped, recipe), form)
    loops = torch.full_like(factors.left, form.loop_weight)
    return _normalized(_compressed(factors, recipe), loops)


def _compressed(factors: Factors, recipe: Recipe) -> CompressedMatrix:
    return CompressedMatrix(LocalStorage.compressed(factors, recipe))


def _uncompressed(rows: np.ndarray, columns: np.ndarray, shape: Shape) -> CompressedMatrix:
    """The quickest way from pairs to the kernel. It does not look for symmetry."""
    plan = Plan.plain(*csr.sort_edges(rows, columns, shape[0]), shape[1])
    structure = Structure.described(plan, UNCOMPRESSED, symmetric=False)
    return CompressedMatrix(LocalStorage(structure, Variant()))


def _with_one_loop_each(edges: np.ndarray, nodes: int) -> list[np.ndarray]:
    is_link, loops = edges[0] != edges[1], np.arange(nodes)
    return [
        np.concatenate([ends[is_link], loops], dtype=np.int32, casting="unsafe") for ends in edges
    ]


def _finished(matrix: Matrix, form: Form) -> Adjacency:
    return _normalized(matrix) if form.normalize else Adjacency(matrix)


def _normalized(matrix: Matrix, loops: Tensor | None = None) -> Adjacency:
    degree = matrix.storage.weighted_row_sums()
    if loops is not None:
        degree = degree + loops
    # Masking before the root keeps the gradients of isolated nodes finite.
    scale = degree.masked_fill(degree == 0, math.inf).rsqrt()
    return Adjacency(matrix.scale(scale, scale), None if loops is None else loops * scale * scale)


def _remaining_loops(matrix: Matrix, has_loop: Tensor, form: Form) -> Tensor:
    """In a weighted edge list, a loop that exists keeps its weight."""
    left, right = matrix.storage.scale_vectors()
    return torch.where(has_loop, left * right, form.loop_weight)


def _require_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"adj_t must be square to be normalised, not of shape {list(shape)}")
