"""Joins matrices along the diagonal, and takes them out again, without compressing."""

import numpy as np
import torch
from torch import Tensor

from cbm_torch._core.recipe import UNCOMPRESSED
from cbm_torch._core.structure import Structure, Variant
from cbm_torch._core.types import OptTensor
from cbm_torch._matrices import build
from cbm_torch._matrices.local import LocalStorage
from cbm_torch._matrices.weighted import WeightedStorage, Weights


def join(parts: list[LocalStorage]) -> LocalStorage:
    heights, widths = ([part.shape[side] for part in parts] for side in (0, 1))
    left = _joined([part.left for part in parts], heights, fill=1)
    right = _joined([part.right for part in parts], widths, fill=1)
    weighted = any(part.weighted for part in parts)
    if weighted and not all(map(_has_an_entry_a_cell, parts)):
        return _join_entries(parts).with_scales(left, right)
    structure = Structure.joined([(part.structure, part.variant) for part in parts])
    if not weighted:
        return LocalStorage(structure, Variant(), left, right)
    loops = _joined([part.loops for part in parts], heights, fill=0)
    if loops is not None and heights != widths:  # their diagonals are not the whole's
        return _join_entries(parts).with_scales(left, right)
    return WeightedStorage(Weights(structure, None, loops), Variant(), left, right)


def block(whole: LocalStorage, rows: range, columns: range) -> LocalStorage:
    left, right = _part(whole.left, rows), _part(whole.right, columns)
    if whole.values is not None or (whole.loops is not None and rows != columns):
        return _cut_entries(whole, rows, columns).with_scales(left, right)
    structure = whole.structure.block(whole.variant, rows, columns)
    if not whole.weighted:
        return LocalStorage(structure, Variant(), left, right)
    weights = Weights(structure, None, _part(whole.loops, rows))
    return WeightedStorage(weights, Variant(), left, right)


def _has_an_entry_a_cell(part: LocalStorage) -> bool:
    """Only then may its counts be read as weights."""
    return part.values is None if part.weighted else part.counts().data.max(initial=1) == 1


def _join_entries(parts: list[LocalStorage]) -> LocalStorage:
    height, width, pairs, weights = 0, 0, [], []
    for part in parts:
        edge_index, own = part.unscaled().edge_list()
        pairs.append(edge_index.numpy() + np.array([[width], [height]]))
        weights.append(np.ones(edge_index.shape[1], np.float32) if own is None else own.numpy())
        height, width = height + part.shape[0], width + part.shape[1]
    columns, rows = np.concatenate(pairs, axis=1)
    return build.listed(rows, columns, np.concatenate(weights), (height, width), UNCOMPRESSED)


def _cut_entries(whole: LocalStorage, rows: range, columns: range) -> LocalStorage:
    assert isinstance(whole, WeightedStorage)
    if whole.variant.transposed:
        return _cut_entries(whole.T, columns, rows).T
    plan, values = whole.weights.entries
    indptr, terms, _ = plan.arrays
    own = slice(indptr[rows.start], indptr[rows.stop])
    row = np.repeat(np.arange(len(rows)), np.diff(indptr[rows.start : rows.stop + 1]))
    column = terms[own] - columns.start
    inside = (column >= 0) & (column < len(columns))
    entries = row[inside], column[inside], values.numpy()[own][inside]
    return build.listed(*entries, (len(rows), len(columns)), whole.structure.recipe)


def _joined(vectors: list[OptTensor], sizes: list[int], fill: float) -> OptTensor:
    if all(vector is None for vector in vectors):
        return None
    pairs = zip(vectors, sizes, strict=True)
    return torch.cat([torch.full((size,), float(fill)) if v is None else v for v, size in pairs])


def _part(vector: OptTensor, span: range) -> Tensor | None:
    return None if vector is None else vector[span.start : span.stop].clone()
