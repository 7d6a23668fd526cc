"""Remembers the graphs that layers are given as plain tensors, for as long as those live.

A graph first runs on PyG's path, or uncompressed on our kernel if preparing that is cheaper. It is
compressed once the time spent on it is twice what compressing takes, so a mini-batch never pays
and a lasting graph soon does. Times are modelled, not clocked, so that runs repeat bit for bit.
"""

from collections import Counter
from dataclasses import dataclass, field

import torch
import xxhash
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from cbm_torch._compat.modes import lasting_tensors, may_be_checkpointing
from cbm_torch._core import csr
from cbm_torch._core.recipe import UNCOMPRESSED, Recipe
from cbm_torch._substitute import adjacency
from cbm_torch._substitute.adjacency import Adjacency
from cbm_torch._substitute.request import Request

# Nanoseconds: a call of a layer; in it, each edge, and each of its features; and a compression.
_CALL, _EDGE, _FEATURE = 200_000, 4, 0.1
_BUILD, _BUILD_EDGE = 300_000, 300
_BUILDS_TO_WAIT = 2
_VISITS_TO_LAY_OUT = 3  # by one layer
_CONTENTS_KEPT = 8  # for each tensor, which may come with several weights in turn
# PyG makes a message for each edge and feature. In messages: what its normalisation costs for each
# edge, and what laying the graph out for our kernel costs for each node.
_NORMALISING, _LAYING_OUT = 24, 48
# From these savings on, our kernel is the quicker way. Weights must first be factored.
_PAYING_IF_NORMALISED, _PAYING_OTHERWISE, _PAYING_IF_WEIGHTED = 2**18, 2**20, 2**26


@dataclass
class _Seen:
    visits: Counter[int] = field(default_factory=Counter)
    spent: float = 0
    recipe: Recipe | None = None
    adjacency: Adjacency | None = None


_GRAPHS = WeakIdKeyDictionary()


def look_up(request: Request) -> Adjacency | None:
    """The adjacency for this call, or None if it should take PyG's path."""
    key = request.form, request.shape, request.weight is None, request.compression
    contents: dict[bytes | None, _Seen] = _GRAPHS.setdefault(request.graph, {}).setdefault(key, {})
    at_once = request.lasting or _pays_at_once(request)
    first = contents.get(None) if contents else contents.setdefault(None, _Seen())
    if first is not None and not at_once and not first.visits[request.layer]:
        # PyG's own code cannot crash on a plain edge_index, so only the first layer checks one.
        is_plain = type(request.graph) is Tensor and request.graph.layout == torch.strided
        if not (is_plain and first.visits):
            _check(request)
        _visit(first, request)
        return None

    with lasting_tensors():
        # A tensor's version counter misses writes through NumPy or `.data`, so contents decide.
        fingerprint = _fingerprint(request.graph, request.weight)
        if (seen := contents.pop(fingerprint, None)) is None:
            _check(request)
            seen = contents.pop(None, None) or _Seen()
        contents[fingerprint] = seen
        for stale in list(contents)[:-_CONTENTS_KEPT]:
            contents.pop(stale, None)
    _visit(seen, request)
    with lasting_tensors():
        if seen.recipe in (None, UNCOMPRESSED):
            build = _BUILD + _BUILD_EDGE * _edges(request.graph)
            if request.lasting or seen.spent >= _BUILDS_TO_WAIT * build:
                recipe = Recipe.checked(*request.compression)
            elif at_once or seen.visits[request.layer] >= _VISITS_TO_LAY_OUT:
                recipe = UNCOMPRESSED
            else:
                return seen.adjacency
            if recipe != seen.recipe:
                seen.adjacency, seen.recipe = _prepare(request, recipe), recipe
        return seen.adjacency


def clear() -> None:
    _GRAPHS.clear()


def _visit(seen: _Seen, request: Request) -> None:
    passes = 2 if torch.is_grad_enabled() else 1
    seen.visits[request.layer] += 1
    seen.spent += _CALL + passes * _edges(request.graph) * (_EDGE + _FEATURE * request.width)


def _edges(graph: Tensor) -> int:
    return graph.numel() // 2 if graph.layout == torch.strided else graph._nnz()


def _check(request: Request) -> None:
    if request.graph.layout != torch.strided:
        csr.check_sparse(request.graph)
    else:
        shape = request.shape if request.form.reverse else request.shape[::-1]
        csr.check_edges(request.graph, shape)


def _pays_at_once(request: Request) -> bool:
    # Checkpointing runs a layer twice, and both runs must take the same path.
    if request.needs_kernel or may_be_checkpointing():
        return True
    if request.graph.layout != torch.strided or request.graph.dim() != 2:
        return False
    edges = request.graph.shape[1]
    saving = edges * request.width - _LAYING_OUT * max(request.shape)
    if request.weight is not None:
        return saving >= _PAYING_IF_WEIGHTED
    if request.form.normalize:
        return saving + _NORMALISING * edges >= _PAYING_IF_NORMALISED
    return saving >= _PAYING_OTHERWISE


def _prepare(request: Request, recipe: Recipe) -> Adjacency | None:
    if request.graph.layout != torch.strided:
        return adjacency.from_sparse(request.graph, request.form, recipe)
    return adjacency.from_edges(request.graph, request.weight, request.shape, request.form, recipe)


def _fingerprint(graph: Tensor, weight: Tensor | None) -> bytes:
    if graph.layout == torch.sparse_coo:
        parts = [graph._indices(), graph._values()]
    elif graph.layout == torch.sparse_csr:
        parts = [graph.crow_indices(), graph.col_indices(), graph.values()]
    elif graph.layout == torch.sparse_csc:
        parts = [graph.ccol_indices(), graph.row_indices(), graph.values()]
    else:
        parts = [graph] if weight is None else [graph, weight]
    digest = xxhash.xxh3_128()
    for part in parts:
        array = csr.to_numpy(part, "edge_index")
        digest.update(repr((array.shape, array.strides, array.dtype.char)).encode())
        digest.update(array.ravel("K").data)
    return digest.digest()
