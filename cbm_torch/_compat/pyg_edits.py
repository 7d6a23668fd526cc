"""Tells whether a PyG module still does what PyG wrote, or its owner has made something else of it.

A method may be replaced on the instance, in a subclass or on PyG's class, and a module may be
hooked by itself or with all others. A shortcut past such a module would skip the change.
"""

import sys
from collections.abc import Iterable
from types import FunctionType

import torch_geometric.nn as pyg
from torch.nn import Module
from torch.nn.modules import module as torch_module
from torch_geometric.nn import aggr

from cbm_torch._compat.checks import LAYERS
from cbm_torch._compat.methods import original as unwrapped
from cbm_torch._compat.pyg_sources import STEPS

Methods = dict[str, object]

_REDUCTIONS: dict[type, str] = {
    aggr.SumAggregation: "sum",
    aggr.MeanAggregation: "mean",
    aggr.MaxAggregation: "max",
    aggr.MinAggregation: "min",
}
# Functions that a shortcut repeats, as PyG's layers name them, and their homes.
_HELPERS = {
    "gcn_norm": pyg.GCNConv.__module__,
    "softmax": "torch_geometric.utils._softmax",
    **dict.fromkeys(
        ["add_remaining_self_loops", "add_self_loops", "add_self_loops_fn", "remove_self_loops"],
        "torch_geometric.utils.loop",
    ),
}
_MODULE_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
_GLOBAL_HOOKS = [f"_global{name}" for name in _MODULE_HOOKS]
_MESSAGE_HOOKS = [
    f"_{step}_forward_{kind}"
    for step in ("propagate", "message", "aggregate", "message_and_aggregate", "edge_update")
    for kind in ("pre_hooks", "hooks")
]
_GATHERING_STEPS = ("_index_select_safe", "_lift", "_index_select", "_collect")
_NEVER = object()


def original_methods(kind: type, names: Iterable[str]) -> Methods:
    """The class's methods of these names. One that is patched already gets a value none has."""
    files = {getattr(sys.modules[base.__module__], "__file__", None) for base in kind.__mro__}

    def original(name: str) -> object:
        method = unwrapped(getattr(kind, name, None))
        if not isinstance(method, FunctionType) or method.__code__.co_filename not in files:
            return _NEVER
        return method if method.__code__.co_name == name else _NEVER

    return {name: original(name) for name in names}


def layer_methods(kind: type) -> Methods:
    return original_methods(kind, (*STEPS, *_GATHERING_STEPS))


_AGGREGATIONS = {kind: original_methods(kind, ("forward", "reduce")) for kind in _REDUCTIONS}
_LINEAR = original_methods(pyg.Linear, ("forward",))


def replaced_method(module: Module, originals: Methods, but: str = "") -> str | None:
    for name, original in originals.items():
        if name != but and (name in module.__dict__ or getattr(type(module), name) is not original):
            return name
    return None


def has_own_propagate(
    layer: pyg.MessagePassing, stock: type[pyg.MessagePassing], ours: object
) -> bool:
    """PyG generates a `propagate` for each class, and at times sets one on the instance."""
    methods = [stock.propagate, type(layer).propagate]
    if (bound := layer.__dict__.get("propagate")) is not None:
        if getattr(bound, "__self__", None) is not layer:
            return True
        methods.append(bound.__func__)
    for method in methods:
        # A generated one lives in a module that is named after the class and the method.
        home = getattr(method, "__globals__", {}).get("__name__", "")
        is_pygs = home == pyg.MessagePassing.__module__ or home.endswith("_propagate")
        if not (is_pygs or method is ours):
            return True
    return False


def is_patched(stock: type[pyg.MessagePassing], originals: Methods) -> bool:
    """Whether the class's `forward` was replaced, or a function that it calls from its file."""
    forward = unwrapped(stock.forward)
    if forward is not originals["forward"] or not isinstance(forward, FunctionType):
        return True
    names = forward.__globals__
    return _has_other_helpers(names) or (
        "gcn_norm" in names and _has_other_helpers(names["gcn_norm"].__globals__)
    )


def _has_other_helpers(names: dict[str, object]) -> bool:
    for name, home in _HELPERS.items():
        if name in names and getattr(names[name], "__globals__", {}).get("__name__") != home:
            return True
    return False


def edit_of(
    layer: pyg.MessagePassing,
    stock: type[pyg.MessagePassing],
    originals: Methods,
    ours: object = None,
) -> str | None:
    """What its owner has changed in the way that a layer passes messages, as a reason.

    `originals` come from `layer_methods`, and `ours` is a `propagate` that is no change. Like the
    other questions here, it may be asked only if `LAYERS` has no fault.
    """
    if is_patched(stock, originals):
        return f"PyG's {stock.__name__} has been patched"
    if step := replaced_method(layer, originals, but="forward"):
        return f"it defines its own {step}"
    if has_own_propagate(layer, stock, ours):
        return "it defines its own propagate"
    reduce = reduction_of(layer)
    if reduce not in _REDUCTIONS.values():
        return f"its aggregation, {layer.aggr}, is none of {', '.join(_REDUCTIONS.values())}"
    # PyG reads `aggr` for a sparse graph, and calls `aggr_module` for an edge list.
    if plain_reduction(layer.aggr_module) != reduce:
        return f"its aggr_module is hooked, or is not a plain {reduce} as its aggr says"
    if layer.explain:
        return "it is being explained"
    return "it has hooks on its messages" if has_message_hooks(layer) else None


def reduction_of(layer: pyg.MessagePassing) -> str:
    """Its `aggr`, with one name for the sum."""
    return "sum" if layer.aggr == "add" else str(layer.aggr)


def has_own_edge_updater(layer: pyg.MessagePassing) -> bool:
    home = getattr(type(layer).edge_updater, "__globals__", {}).get("__name__", "")
    is_pygs = home == pyg.MessagePassing.__module__ or home.endswith("_edge_updater")
    return "edge_updater" in layer.__dict__ or not is_pygs


def is_hooked(module: Module) -> bool:
    return any(_tables(module, _MODULE_HOOKS) + _tables(torch_module, _GLOBAL_HOOKS))


def has_message_hooks(layer: pyg.MessagePassing) -> bool:
    return any(_tables(layer, _MESSAGE_HOOKS))


def _tables(owner: object, names: Iterable[str]) -> list[object]:
    return [getattr(owner, name) for name in names]  # torch.compile cannot follow an attrgetter


@LAYERS.probe("the way that torch keeps a module's hooks")
def _sees_module_hooks() -> bool:
    tables = _tables(Module(), _MODULE_HOOKS) + _tables(torch_module, _GLOBAL_HOOKS)
    return all(isinstance(table, dict) for table in tables)


@LAYERS.probe("PyG's MessagePassing")
def _knows_message_passing() -> bool:
    # An instance would have PyG generate code for the base class, so its constructor is read.
    names = pyg.MessagePassing.__init__.__code__.co_names
    hooks = {name for name in names if name.endswith("_hooks")}
    return hooks == set(_MESSAGE_HOOKS) and all(
        callable(getattr(pyg.MessagePassing, step)) for step in _GATHERING_STEPS
    )


def plain_reduction(aggregation: Module | None) -> str | None:
    """What an aggregation module computes, if that is just a sum, mean, max or min."""
    kind = type(aggregation)
    if aggregation is None or kind not in _REDUCTIONS or is_hooked(aggregation):
        return None
    return None if replaced_method(aggregation, _AGGREGATIONS[kind]) else _REDUCTIONS[kind]


def is_plain_linear(lin: Module) -> bool:
    """Whether it is no more than its weight. A lazy one has a hook until its first call."""
    if type(lin) is not pyg.Linear or is_hooked(lin) or replaced_method(lin, _LINEAR):
        return False
    return lin.bias is None
