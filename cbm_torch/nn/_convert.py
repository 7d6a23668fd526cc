"""Turns PyG's layers into ours where we have one, and says what becomes of the others."""

from types import MethodType

from torch.nn import Module
from torch_geometric.nn import MessagePassing

from cbm_torch._compat import pyg_templates
from cbm_torch._compat.checks import INTERCEPTING, LAYERS
from cbm_torch._substitute.forward import is_watched
from cbm_torch._substitute.scope import Compression
from cbm_torch.nn import converted
from cbm_torch.nn._layer import CompressedLayer
from cbm_torch.nn.gcn_conv import GCNConv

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
REPLACEMENTS = {layer.stock: layer for layer in _LAYERS}
# Those of PyG's that are made of scatters.
_AGGREGATIONS = (
    *("Sum", "Mean", "Max", "Min", "Var", "Std", "Softmax", "PowerMean", "VariancePreserving"),
    *("Attentional", "Multi", "DegreeScaler", "NoneType"),
)


def graph_layers(model: Module) -> dict[str, MessagePassing]:
    return {name: m for name, m in model.named_modules() if isinstance(m, MessagePassing)}


def convert(layer: MessagePassing, compression: Compression) -> bool:
    """Returns whether the layer is now one of ours, which needs no watching."""
    is_possible = type(layer) in REPLACEMENTS and INTERCEPTING.passes() and LAYERS.passes()
    if is_possible and _edit_of(layer) is None:
        pyg_templates.convert(layer, REPLACEMENTS[type(layer)])
    if isinstance(layer, CompressedLayer):
        layer.compress_with(*compression)
    return isinstance(layer, CompressedLayer)


def obstacle(layer: MessagePassing) -> str | None:
    """What is known, before it runs, to keep a layer from our kernel."""
    if failure := INTERCEPTING.failure or LAYERS.failure:
        return failure
    aggregation = type(layer.aggr_module).__name__.removesuffix("Aggregation")
    if aggregation not in _AGGREGATIONS:
        return f"its aggregation, {layer.aggr}, is none of sum, mean, max, min"
    if isinstance(layer, CompressedLayer) or is_watched(layer):
        return None
    return "accelerate() has not been called on it"


def _edit_of(layer: MessagePassing) -> str | None:
    trial = object.__new__(REPLACEMENTS[type(layer)])
    trial.__dict__.update(layer.__dict__)
    if getattr(bound := vars(layer).get("propagate"), "__self__", None) is layer:
        vars(trial)["propagate"] = MethodType(bound.__func__, trial)  # type: ignore[union-attr]
    return trial.edit()
