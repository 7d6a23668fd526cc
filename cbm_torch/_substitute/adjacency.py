"""The matrix that a layer multiplies by: its graph, with loops and normalisation as PyG has them.

PyG treats self loops differently in an edge list and in a sparse matrix, and so does this file.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbm_torch._core import csr
from cbm_torch._core.compressors import UNCOMPRESSED, Recipe
from cbm_torch._core.weights import Factors, factor, factor_edges
from cbm_torch._storage.scaled import ScaledMatrix
from cbm_torch.construct import from_factors, uncompressed
from cbm_torch.matrix import CompressedMatrix


class Form(NamedTuple):
    """What a layer does to its graph before it multiplies."""

    normalize: bool  # by D^-1/2 on both sides
    loop_weight: int  # of the self loops that it adds, or 0
    reverse: bool  # whether messages flow from target to source


class Adjacency(NamedTuple):
    """matrix + diag(loops), with targets as rows. Only weighted graphs need `loops` apart."""

    matrix: ScaledMatrix
    loops: Tensor | None = None

    def multiply(self, x: Tensor, reduce: str, bias: Tensor | None = None) -> Tensor:
        out = self.matrix._multiply(x, reduce, bias=bias)
        return out if self.loops is None else out.addcmul(self.loops.to(x.dtype)[:, None], x)

    def edges(self, reverse: bool) -> tuple[Tensor, Tensor]:
        """The same as `edge_index` and `edge_weight`, for PyG's own code."""
        edge_index, weight = edges_of(self.matrix)
        weight = torch.ones(edge_index.shape[1]) if weight is None else weight
        if self.loops is not None:
            edge_index = torch.cat([edge_index, torch.arange(len(self.loops)).expand(2, -1)], 1)
            weight = torch.cat([weight, self.loops])
        return edge_index.flip(0) if reverse else edge_index, weight


def edges_of(adj_t: ScaledMatrix) -> tuple[Tensor, Tensor | None]:
    """The edge list that a compressed adj_t stands for, and its weights if it is scaled."""
    if not isinstance(adj_t, CompressedMatrix):
        raise ValueError("a sharded adj_t serves only layers that sum or average, without hooks")
    coo = adj_t._structure.counts(adj_t._variant).tocoo()
    edge_index = csr.to_edge_index(coo.col, coo.row, coo.data)
    if not adj_t._is_scaled:
        return edge_index, None
    left, right = adj_t._scale_vectors()
    return edge_index, right[edge_index[0]] * left[edge_index[1]]


def from_compressed(adj_t: ScaledMatrix, form: Form) -> Adjacency:
    """Answers as the edge list would that `adj_t` was made from."""
    matrix = adj_t.T if form.reverse else adj_t
    if not form.normalize:
        return Adjacency(matrix)
    _require_square(matrix.shape)
    if not form.loop_weight:
        return _normalized(matrix)
    if not matrix._scaled_anywhere():
        return _normalized(matrix._with_diagonal(1))
    without_loops = matrix._with_diagonal(0)
    has_loop = matrix._row_sums() > without_loops._row_sums()
    return _normalized(without_loops, _remaining_loops(matrix, has_loop, form))


def from_edges(
    edge_index: Tensor, edge_weight: Tensor | None, shape: csr.Shape, form: Form, recipe: Recipe
) -> Adjacency | None:
    """None if the weights cannot be compressed. The indices have been checked."""
    edges = csr.to_numpy(edge_index, "edge_index")[:: 1 if form.reverse else -1]
    if edge_weight is None and recipe is UNCOMPRESSED:
        rows, columns = _with_one_loop_each(edges, shape[0]) if form.loop_weight else edges
        return _finished(uncompressed(rows, columns, shape), form)
    counts = csr.from_edges(edges[0], edges[1], shape)
    if edge_weight is None:
        counts = csr.with_diagonal(counts, 1) if form.loop_weight else counts
        return _finished(from_factors(Factors(counts), recipe), form)
    factors = factor_edges(counts, edges, csr.to_numpy(edge_weight, "edge_weight"))
    if factors is None:
        return None
    if not form.loop_weight:
        return _finished(from_factors(factors, recipe), form)
    matrix = from_factors(factors._replace(counts=csr.with_diagonal(counts, 0)), recipe)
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
        return _finished(from_factors(factors, recipe), form)
    if factors.left is None:
        diagonal = factors.counts.diagonal().astype(np.int64) + form.loop_weight
        looped = Factors(csr.with_diagonal(factors.counts, diagonal))
        return _finished(from_factors(looped, recipe), form)
    loops = torch.full_like(factors.left, form.loop_weight)
    return _normalized(from_factors(factors, recipe), loops)


def _with_one_loop_each(edges: np.ndarray, nodes: int) -> list[np.ndarray]:
    is_link, loops = edges[0] != edges[1], np.arange(nodes)
    return [
        np.concatenate([ends[is_link], loops], dtype=np.int32, casting="unsafe") for ends in edges
    ]


def _finished(matrix: ScaledMatrix, form: Form) -> Adjacency:
    return _normalized(matrix) if form.normalize else Adjacency(matrix)


def _normalized(matrix: ScaledMatrix, loops: Tensor | None = None) -> Adjacency:
    degree = matrix._weighted_row_sums()
    if loops is not None:
        degree = degree + loops
    # Masking before the root keeps the gradients of isolated nodes finite.
    scale = degree.masked_fill(degree == 0, math.inf).rsqrt()
    return Adjacency(matrix.scale(scale, scale), None if loops is None else loops * scale * scale)


def _remaining_loops(matrix: ScaledMatrix, has_loop: Tensor, form: Form) -> Tensor:
    """In a weighted edge list, a loop that exists keeps its weight."""
    left, right = matrix._scale_vectors()
    return torch.where(has_loop, left * right, form.loop_weight)


def _require_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"adj_t must be square to be normalised, not of shape {list(shape)}")
