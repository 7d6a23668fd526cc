"""PyG generates a `propagate` for each class of layer, from the first instance that it sees."""

import copy
from typing import ClassVar, TypeVar

import torch_geometric
from torch_geometric.nn import MessagePassing

from cbm_torch._compat.checks import LAYERS

L = TypeVar("L", bound=MessagePassing)


class OwnPropagate(MessagePassing):
    """For a subclass of one of PyG's layers, whose `propagate` PyG must leave in place."""

    stock: ClassVar[type[MessagePassing]]

    def _set_jittable_templates(self, raise_on_error: bool = False) -> None:
        """Has PyG generate its own class's code instead, if this layer has that class's steps."""
        is_ours = type(self).__module__.startswith("cbm_torch.")
        if is_ours and "_jinja_propagate" not in vars(self.stock):
            as_instance_of(self.stock, self)


def keep_propagate(kind: type[MessagePassing]) -> None:
    """PyG switches between these two for explanations."""
    kind._orig_propagate = kind._jinja_propagate = kind.propagate  # type: ignore[attr-defined]


@LAYERS.probe("the way that PyG generates a layer's propagate")
def _templates_are_known() -> bool:
    names = MessagePassing._set_jittable_templates.__code__.co_names
    return (
        {"_orig_propagate", "_jinja_propagate", "inspector"} <= set(names)
        and "_set_jittable_templates" in MessagePassing.__init__.__code__.co_names
        and torch_geometric.inspector.Inspector(MessagePassing)._cls is MessagePassing
    )


def is_generated(layer: MessagePassing, stock: type[MessagePassing]) -> bool:
    """Whether PyG would give the layer its class's `propagate`, and not the general one."""
    method = layer.__dict__.get("propagate", stock.propagate)
    return getattr(method, "__func__", method) is not MessagePassing.propagate


def as_instance_of(kind: type[L], layer: MessagePassing) -> L:
    """A layer of another class that shares this one's parameters and settings."""
    twin = object.__new__(kind)
    twin.__dict__.update(layer.__dict__)
    twin.__dict__.pop("propagate", None)
    if not LAYERS.failure:  # or it keeps the general `propagate`
        twin.inspector = copy.copy(layer.inspector)
        twin.inspector._cls = kind
        twin._set_jittable_templates()
    return twin


def scriptable(layer: L) -> L:
    """A twin with the generated `propagate` that TorchScript needs, for a user's subclass."""
    kind = type(layer)
    members = {"__module__": kind.__module__, "propagate": MessagePassing.propagate}
    twin: L = object.__new__(type(kind.__name__, (kind,), members))
    twin.__dict__.update(layer.__dict__)
    if not LAYERS.failure:
        MessagePassing._set_jittable_templates(twin)
    return twin


def convert(layer: MessagePassing, kind: type[MessagePassing]) -> None:
    """Changes a layer's class, and drops the old class's `propagate` if PyG left it there."""
    layer.__class__ = kind
    layer.__dict__.pop("propagate", None)
