"""Remembers the graphs that layers are given as plain tensors, for as long as those live.

A graph is compressed once one layer has met it three times, so a mini-batch never pays. Until
then it runs uncompressed on our kernel, or on PyG's path if that is cheaper than preparing it.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
import xxhash
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from cbm_torch import csr
from cbm_torch.compressors import AUTOMATIC, UNCOMPRESSED, Recipe
from cbm_torch.modes import lasting_tensors, may_be_checkpointing
from cbm_torch.nn import adjacency
from cbm_torch.nn.adjacency import Adjacency, Form

_VISITS_TO_COMPRESS = 3
# PyG makes a message for each edge and feature. From these widths and numbers of messages on, that
# takes longer than sorting the edges for our kernel; sooner if PyG must normalise them too.
_PAYING_IF_NORMALISED, _PAYING_OTHERWISE = (32, 2**20), (64, 2**23)
_TOO_MANY_MESSAGES = 2**26


class Request(NamedTuple):
    """One call of a layer."""

    layer: int
    graph: Tensor  # edge_index or a sparse adj_t
    weight: Tensor | None
    shape: csr.Shape  # targets, sources
    form: Form
    width: int  # the number of features for each node
    lasting: bool  # whether the layer will keep this graph
    needs_kernel: bool  # whether PyG's path would fail, or sum in half precision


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
    messages = request.graph.shape[1] * request.width
    width, enough = _PAYING_IF_NORMALISED if request.form.normalize else _PAYING_OTHERWISE
    cheap = request.weight is None and request.width >= width
    return messages >= (enough if cheap else _TOO_MANY_MESSAGES)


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
