"""PyG's layers whose whole `forward` has a quicker way, wherever substitutions are in force."""

import inspect
from typing import Any

import torch_geometric.nn as pyg
from torch.nn.utils import parametrize

from cbm_torch._compat import pyg_edits, pyg_forwards, pyg_sources
from cbm_torch._compat.ties import LAYERS
from cbm_torch._substitute.mode import offer
from cbm_torch._substitute.scope import (
    Answer,
    Decline,
    Known,
    Substitution,
    declining_bad_graphs,
    require,
)
from cbm_torch.nn import _attention, _relations
from cbm_torch.nn._convert import REPLACEMENTS
from cbm_torch.nn._layer import CompressedLayer, Route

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
        require(LAYERS)
        if reason := pyg_edits.edit_of(layer, stock, originals):
            raise Decline(reason)
        require(pyg_sources.of_layer(stock))
        if parametrize.is_parametrized(layer):  # whose values may depend on how often they are read
            raise Decline("it has parametrized weights")
        try:
            signature.bind(layer, *args, **kwargs)
        except TypeError:
            raise Decline("it has other arguments than those we know") from None
        return forward(layer, *args, **kwargs)

    return substitution


def _as_converted(ours: type[CompressedLayer]) -> Substitution:
    """Runs a stock layer as `accelerate` would have it, and leaves nothing of ours in it."""

    class Twin(ours):  # type: ignore[valid-type,misc]
        def _route(self, *args: Any, **kwargs: Any) -> Route:
            # No module of the layer has run yet, so stock can still start afresh.
            with declining_bad_graphs():
                return super()._route(*args, **kwargs)

    def substitution(layer: pyg.MessagePassing, *args: object, **kwargs: object) -> Answer | None:
        if ours._fault:
            raise Decline(ours._fault)
        if type(layer) is not ours.stock or getattr(layer, "cached", False):
            return None
        twin = object.__new__(Twin)
        object.__setattr__(twin, "__dict__", layer.__dict__)
        if twin.obstacle() is not None:
            return None
        return Answer(Twin.forward(twin, *args, **kwargs), "")

    return substitution


def _register(stock: type[pyg.MessagePassing], substitution: Substitution) -> None:
    known = Known(stock.__name__, substitution)

    def shortcut(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Answer | None:
        return offer(known, args, kwargs)

    pyg_forwards.register(stock, shortcut)


for _stock, _forward in _FORWARDS.items():
    _register(_stock, _unless_edited(_stock, _forward))
for _stock, _ours in REPLACEMENTS.items():
    _register(_stock, _as_converted(_ours))
