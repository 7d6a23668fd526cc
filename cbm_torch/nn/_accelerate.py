"""Converts the layers of an existing PyG model in place."""

import warnings
from types import MethodType
from typing import TypeVar

from torch.nn import Module
from torch_geometric.nn import MessagePassing

from cbm_torch._compat import pyg_templates
from cbm_torch._core.recipe import Recipe
from cbm_torch.nn import converted
from cbm_torch.nn._layer import CompressedLayer
from cbm_torch.nn.gcn_conv import GCNConv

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


def accelerate(
    model: M, method: str = "auto", subtract: bool | None = None, *, verbose: bool = False
) -> M:
    """Makes a model's graph layers multiply through compressed matrices, and returns the model.

    It converts GCNConv, SAGEConv, GINConv, GraphConv, SGConv, APPNP, GCN2Conv, TAGConv and LGConv.
    Parameters, state_dict keys and arguments stay as they were, and so do all other layers.

    Args:
        model: any module, or a single layer.
        method, subtract: how its graphs are compressed, as in `compress`. A `GCNConv` that was
            made with its own keeps them.
        verbose: whether to print `conversion_report(model)`.

    Returns:
        The model itself.

    >>> from torch_geometric.nn import GraphSAGE
    >>> model = cbm.accelerate(GraphSAGE(8, 4, num_layers=2))
    >>> model(torch.rand(3, 8), torch.tensor([[0, 0, 1], [1, 2, 2]])).shape
    torch.Size([3, 4])
    """
    if isinstance(method, int | None):  # `verbose` may also come second
        method, verbose = "auto", bool(method)
    Recipe.checked(method, subtract)
    for layer in _graph_layers(model).values():
        if type(layer) in _REPLACEMENTS and _obstacle_if_converted(layer) is None:
            pyg_templates.convert(layer, _REPLACEMENTS[type(layer)])
        if isinstance(layer, CompressedLayer):
            layer.compress_with(method, subtract)
    report = conversion_report(model)
    lines = [f"{name or type(model).__name__}: {outcome}" for name, outcome in report.items()]
    if verbose and lines:
        print("\n".join(lines))
    if "converted" not in report.values():
        warnings.warn(
            f"accelerate() can speed up nothing in this {type(model).__name__} "
            f"({lines[0] if lines else 'it has no PyG layer'}). To use the kernel in your own "
            "code, multiply by cbm_torch.from_edge_index(edge_index).T or compress(matrix).",
            stacklevel=2,
        )
    return model


def conversion_report(model: Module) -> dict[str, str]:
    """Says what `accelerate` has done to a model.

    Returns:
        For each graph layer, by name: "converted", or "not converted: " and the reason.

    >>> cbm.conversion_report(torch.nn.ModuleDict({"conv": cbm.nn.GCNConv(8, 4)}))
    {'conv': 'converted'}
    """
    reasons = {name: _reason(layer) for name, layer in _graph_layers(model).items()}
    return {name: f"not converted: {why}" if why else "converted" for name, why in reasons.items()}


def _graph_layers(model: Module) -> dict[str, MessagePassing]:
    if not isinstance(model, Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    return {name: m for name, m in model.named_modules() if isinstance(m, MessagePassing)}


def _obstacle_if_converted(layer: MessagePassing) -> str | None:
    trial = object.__new__(_REPLACEMENTS[type(layer)])
    trial.__dict__.update(layer.__dict__)
    if getattr(bound := vars(layer).get("propagate"), "__self__", None) is layer:
        vars(trial)["propagate"] = MethodType(bound.__func__, trial)  # type: ignore[union-attr]
    return trial.obstacle()


def _reason(layer: MessagePassing) -> str | None:
    kind = type(layer)
    if isinstance(layer, CompressedLayer):
        return layer.obstacle()
    if kind in _REPLACEMENTS:
        return _obstacle_if_converted(layer) or "accelerate() has not been called on it"
    if isinstance(layer, tuple(_REPLACEMENTS)):
        return f"{kind.__name__} is a subclass, which may compute something else"
    return f"{kind.__name__} is not known to multiply by a fixed matrix"
