"""From checked entries to a storage: weights are factored, and the counts compressed."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._compat.modes import outside_autograd
from cbm_torch._compat.native import ops
from cbm_torch._core import csr
from cbm_torch._core.format_version import FIRST_VERSION, WEIGHTED_VERSION
from cbm_torch._core.plan import NO_PARENT, Plan
from cbm_torch._core.recipe import UNCOMPRESSED, Recipe
from cbm_torch._core.rows import Rows
from cbm_torch._core.structure import Structure, Variant, is_symmetric
from cbm_torch._core.types import Shape
from cbm_torch._core.weights import Factors, factor, factor_edges, has_few_repeats, symmetrized
from cbm_torch._matrices.local import LocalStorage
from cbm_torch._matrices.weighted import WeightedStorage, Weights


def from_cells(
    matrix: sp.csr_array, recipe: Recipe, progress: bool | None = None, weighted: bool = False
) -> LocalStorage:
    """For a canonical matrix. Whole numbers are counts of entries, unless `weighted` says not."""
    if not np.isfinite(matrix.data).all():
        raise ValueError("matrix must hold finite numbers")
    factors = factor(matrix, thorough=recipe.method != "none")
    weighted = weighted or factors is None or factors.weighted
    if factors is None or (weighted and not has_few_repeats(factors.counts.data)):
        return _valued(matrix.indptr, matrix.indices, matrix.data, matrix.shape, recipe)
    is_coarse = matrix.dtype == np.float32 and factors.left is not None
    if is_coarse and is_symmetric(factors.counts) and _equals_its_transpose(matrix):
        factors = symmetrized(factors)
    return from_factors(factors._replace(weighted=weighted), recipe, progress)


def uncompressed(matrix: sp.csr_array) -> LocalStorage:
    """For a canonical matrix that is to be used too little for any search to pay."""
    if (matrix.data == 1).all():
        return from_factors(Factors(matrix), UNCOMPRESSED)
    return _valued(matrix.indptr, matrix.indices, matrix.data, matrix.shape, UNCOMPRESSED)


def from_references(matrix: sp.csr_array, references: Tensor) -> LocalStorage:
    """For a 0/1 matrix each of whose rows names an earlier one that it resembles, or none."""
    with outside_autograd():
        indptr, terms, parent = ops.deltas(*Rows.of(matrix).fields, references)
    plan, recipe = Plan(indptr, terms, parent, matrix.shape[1]), Recipe.checked("window")
    return LocalStorage(Structure.described(plan, recipe, is_symmetric(matrix)), Variant())


def from_entries(
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray | None,
    shape: Shape,
    recipe: Recipe,
    progress: bool | None = None,
    weighted: bool = False,
) -> LocalStorage:
    """For pairs that are in range. Each stays an entry of its own, with its weight.

    `weighted` asks for a weighted storage even where counts and scales would hold the weights.
    """
    counts = csr.from_edges(rows, columns, shape)
    if not weighted and (weights is None or (weights == 1).all()):
        return from_factors(Factors(counts), recipe, progress)
    weights = np.ones(len(rows), np.float32) if weights is None else weights
    weights = weights.astype(_precision(weights), copy=False)
    if np.isfinite(weights).all() and weights.all():
        if not weighted and (factors := factor_edges(counts, np.stack([rows, columns]), weights)):
            return from_factors(factors, recipe, progress)
        if counts.nnz == len(weights):
            cells = sp.coo_array((weights, (rows, columns)), shape=shape).tocsr()
            return from_cells(cells, recipe, progress, weighted=True)
    return listed(rows, columns, weights, shape, recipe)


def listed(
    rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, shape: Shape, recipe: Recipe
) -> WeightedStorage:
    """With a value for each entry, and no search. Repeated entries keep their order."""
    order = np.argsort(rows.astype(np.int64) * shape[1] + columns.astype(np.int64), kind="stable")
    indptr = np.append(0, np.cumsum(np.bincount(rows.astype(np.int64), minlength=shape[0])))
    return _valued(indptr, columns[order], weights[order], shape, recipe)


def from_factors(factors: Factors, recipe: Recipe, progress: bool | None = None) -> LocalStorage:
    if factors.uneven:
        recipe = recipe._replace(subtract=False)
    plan, symmetric = recipe.apply(factors.counts, progress), is_symmetric(factors.counts)
    version = WEIGHTED_VERSION if factors.weighted else FIRST_VERSION
    structure = Structure.described(plan, recipe, symmetric, version)
    if not factors.weighted:
        return LocalStorage(structure, Variant(), factors.left, factors.right)
    weights = Weights(structure, None, factors.loops)
    return WeightedStorage(weights, Variant(), factors.left, factors.right)


def _valued(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, shape: Shape, recipe: Recipe
) -> WeightedStorage:
    """The recipe is only recorded, for graphs that are made from this one."""
    plan = Plan.from_arrays(indptr, indices, np.full(shape[0], NO_PARENT), shape[1])
    values = values.astype(_precision(values))
    matrix = sp.csr_array((values, indices, indptr), shape=shape)
    symmetric = _equals_its_transpose(matrix)
    with outside_autograd():
        structure = Structure.described(plan, recipe, symmetric, WEIGHTED_VERSION)
        return WeightedStorage(Weights(structure, torch.from_numpy(values), None), Variant())


def _equals_its_transpose(matrix: sp.csr_array) -> bool:
    if matrix.shape[0] != matrix.shape[1]:
        return False
    other = matrix.T.tocsr()
    return all(
        np.array_equal(getattr(matrix, a), getattr(other, a)) for a in ("indptr", "indices", "data")
    )


def _precision(values: np.ndarray) -> type:
    return np.float32 if values.dtype.kind == "f" and values.itemsize <= 4 else np.float64
