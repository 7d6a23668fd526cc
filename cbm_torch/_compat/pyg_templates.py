"""PyG generates a `propagate` for each class of layer, from the first instance that it sees."""

import copy
from typing import TypeVar

from torch_geometric.nn import MessagePassing

L = TypeVar("L", bound=MessagePassing)


def as_instance_of(kind: type[L], layer: MessagePassing) -> L:
    """A layer of another class that shares this one's parameters and settings."""
    twin = object.__new__(kind)
    twin.__dict__.update(layer.__dict__)
    twin.__dict__.pop("propagate", None)
    twin.inspector = copy.copy(layer.inspector)
    twin.inspector._cls = kind
    twin._set_jittable_templates()
    return twin


def generate_for(stock: type[MessagePassing], like: MessagePassing) -> None:
    """Has PyG generate its own class's code, if `like` has that class's steps."""
    if "_jinja_propagate" not in vars(stock) and type(like).__module__.startswith("cbm_torch."):
        as_instance_of(stock, like)


def scriptable(layer: L) -> L:
    """A twin with the generated `propagate` that TorchScript needs, for a user's subclass."""
    kind = type(layer)
    members = {"__module__": kind.__module__, "propagate": MessagePassing.propagate}
    twin: L = object.__new__(type(kind.__name__, (kind,), members))
    twin.__dict__.update(layer.__dict__)
    MessagePassing._set_jittable_templates(twin)
    return twin


def convert(layer: MessagePassing, kind: type[MessagePassing]) -> None:
    """Changes a layer's class, and drops the old class's `propagate` if PyG left it there."""
    layer.__class__ = kind
    layer.__dict__.pop("propagate", None)
