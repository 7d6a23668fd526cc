"""PyG's layers whose whole `forward` has a quicker way, wherever substitutions are in force."""

import inspect
from functools import partial
from typing import Any

import torch_geometric.nn as pyg
from torch.nn.utils import parametrize

from cbm_torch._compat import pyg_edits, pyg_forwards
from cbm_torch._substitute.mode import offer
from cbm_torch._substitute.scope import Answer, Decline, Known, Substitution
from cbm_torch.nn import _attention, _relations
from cbm_torch.nn._checks import out_of_range
from cbm_torch.nn._convert import REPLACEMENTS
from cbm_torch.nn._layer import CompressedLayer

_FORWARDS: dict[type[pyg.MessagePassing], Substitution] = {
    pyg.GATConv: _attention.gat,
    pyg.GATv2Conv: _attention.gatv2,
    pyg.TransformerConv: _attention.transformer,
    pyg.AGNNConv: _attention.agnn,
    pyg.RGCNConv: _relations.rgcn,
    pyg.FastRGCNConv: _relations.rgcn,
}


def _unless_edited(stock: type[pyg.MessagePassing], forward: Substitution) -> Substitution:
    originals, signature = pyg_edits.layer_methods(stock), inspect.signature(forward)

    def substitution(layer: pyg.MessagePassing, *args: object, **kwargs: object) -> Answer | None:
        if reason := pyg_edits.edit_of(layer, stock, originals):
            raise Decline(reason)
        if parametrize.is_parametrized(layer):  # whose values may depend on how often they are read
            raise Decline("it has parametrized weights")
        try:
            signature.bind(layer, *args, **kwargs)
        except TypeError:
            raise Decline("it has other arguments than those we know") from None
        return forward(layer, *args, **kwargs)

    return substitution


def _as_converted(
    ours: type[CompressedLayer], layer: pyg.MessagePassing, *args: object, **kwargs: object
) -> Answer | None:
    """Runs a stock layer as `accelerate` would have it, and leaves nothing of ours in it."""
    if type(layer) is not ours.stock or getattr(layer, "cached", False):
        return None
    twin = object.__new__(ours)
    object.__setattr__(twin, "__dict__", layer.__dict__)
    if twin.obstacle() is not None:
        return None
    with out_of_range():
        return Answer(ours.forward(twin, *args, **kwargs), "")


def _register(stock: type[pyg.MessagePassing], substitution: Substitution) -> None:
    known = Known(stock.__name__, substitution)

    def shortcut(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Answer | None:
        return offer(known, args, kwargs)

    pyg_forwards.register(stock, shortcut)


for _stock, _forward in _FORWARDS.items():
    _register(_stock, _unless_edited(_stock, _forward))
for _stock, _ours in REPLACEMENTS.items():
    _register(_stock, partial(_as_converted, _ours))
