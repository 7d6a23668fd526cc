"""Remembers the graphs that layers are given as plain tensors, for as long as those live.

A graph is compressed once one layer has met it three times, so a mini-batch never pays. Until
then it runs uncompressed on our kernel, or on PyG's path if that is cheaper than preparing it.
"""

from collections import Counter
from dataclasses import dataclass, field

import torch
import xxhash
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from cbm_torch import csr
from cbm_torch.compressors import AUTOMATIC, UNCOMPRESSED, Recipe
from cbm_torch.modes import lasting_tensors, may_be_checkpointing
from cbm_torch.nn import adjacency
from cbm_torch.nn.adjacency import Adjacency
from cbm_torch.nn.request import Request

_VISITS_TO_COMPRESS = 3
# PyG makes a message for each edge and feature. In messages: what its normalisation costs for each
# edge, and what laying the graph out for our kernel costs for each node.
_NORMALISING, _LAYING_OUT = 24, 48
# From these savings on, our kernel is the quicker way. Weights must first be factored.
_PAYING_IF_NORMALISED, _PAYING_OTHERWISE, _PAYING_IF_WEIGHTED = 2**18, 2**20, 2**26


@dataclass
class _Seen:
    fingerprint: bytes | None = None
    visits: Counter[int] = field(default_factory=Counter)
    recipe: Recipe | None = None
    adjacency: Adjacency | None = None


_GRAPHS = WeakIdKeyDictionary()


def look_up(request: Request) -> Adjacency | None:
    """The adjacency for this call, or None if it should take PyG's path."""
    uses = _GRAPHS.setdefault(request.graph, {})
    key = request.form, request.shape, request.weight is None
    seen = uses.get(key) or uses.setdefault(key, _Seen())
    at_once = request.lasting or _pays_at_once(request)
    if seen.fingerprint is None and not at_once and not seen.visits[request.layer]:
        # PyG's own code cannot crash on a plain edge_index, so only the first layer checks one.
        is_plain = type(request.graph) is Tensor and request.graph.layout == torch.strided
        if not (is_plain and seen.visits):
            _check(request)
        seen.visits[request.layer] = 1
        return None

    with lasting_tensors():
        # A tensor's version counter misses writes through NumPy or `.data`, so contents decide.
        fingerprint = _fingerprint(request.graph, request.weight)
        if seen.fingerprint != fingerprint:
            _check(request)
            visits = seen.visits if seen.fingerprint is None else Counter()
            seen = uses[key] = _Seen(fingerprint, visits)
        seen.visits[request.layer] += 1
        if seen.recipe is not AUTOMATIC:
            if request.lasting or seen.visits[request.layer] >= _VISITS_TO_COMPRESS:
                seen.adjacency, seen.recipe = _prepare(request, AUTOMATIC), AUTOMATIC
            elif seen.recipe is None and at_once:
                seen.adjacency, seen.recipe = _prepare(request, UNCOMPRESSED), UNCOMPRESSED
        return seen.adjacency


def _check(request: Request) -> None:
    if request.graph.layout != torch.strided:
        csr.check_sparse(request.graph)
    else:
        csr.check_edges(request.graph, request.shape[:: 1 if request.form.reverse else -1])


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
