"""Converts the layers of an existing PyG model in place."""

from typing import TypeVar

from torch.nn import Module
from torch_geometric.nn import MessagePassing

from cbm_torch.nn import converted
from cbm_torch.nn.gcn_conv import GCNConv
from cbm_torch.nn.layer import CompressedLayer

M = TypeVar("M", bound=Module)

_LAYERS = (
    GCNConv,
    converted.SAGEConv,
    converted.GINConv,
    converted.GraphConv,
    converted.SGConv,
    converted.APPNP,
    converted.GCN2Conv,
    converted.TAGConv,
    converted.LGConv,
)
_REPLACEMENTS = {layer.stock: layer for layer in _LAYERS}


def accelerate(model: M, verbose: bool = False) -> M:
    """Makes a model's graph layers multiply through compressed matrices, and returns the model.

    It converts GCNConv, SAGEConv, GINConv, GraphConv, SGConv, APPNP, GCN2Conv, TAGConv and LGConv.
    Parameters, state_dict keys and arguments stay as they were, and so do all other layers.

    Args:
        model: any module, or a single layer.
        verbose: whether to print `conversion_report(model)`.
    """
    for layer in _graph_layers(model).values():
        if type(layer) in _REPLACEMENTS and _obstacle_if_converted(layer) is None:
            layer.__class__ = _REPLACEMENTS[type(layer)]
            layer._set_jittable_templates()
    if verbose:
        for name, outcome in conversion_report(model).items():
            print(f"{name or type(model).__name__}: {outcome}")
    return model


def conversion_report(model: Module) -> dict[str, str]:
    """For each graph layer, by name: "converted", or "not converted: " and the reason."""
    reasons = {name: _reason(layer) for name, layer in _graph_layers(model).items()}
    return {name: f"not converted: {why}" if why else "converted" for name, why in reasons.items()}


def _graph_layers(model: Module) -> dict[str, MessagePassing]:
    if not isinstance(model, Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    return {name: m for name, m in model.named_modules() if isinstance(m, MessagePassing)}


def _obstacle_if_converted(layer: MessagePassing) -> str | None:
    trial = object.__new__(_REPLACEMENTS[type(layer)])
    trial.__dict__.update(layer.__dict__)
    return trial._obstacle()


def _reason(layer: MessagePassing) -> str | None:
    kind = type(layer)
    if isinstance(layer, CompressedLayer):
        return layer._obstacle()
    if kind in _REPLACEMENTS:
        return _obstacle_if_converted(layer) or "accelerate() has not been called on it"
    if isinstance(layer, tuple(_REPLACEMENTS)):
        return f"{kind.__name__} is a subclass, which may compute something else"
    return f"{kind.__name__} is not known to multiply by a fixed matrix"
