"""Makes our types known to torch.export, torch.func and safe loading."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch.utils import _pytree as pytree

T = TypeVar("T")


def register_tree(kind: type[T], flatten: pytree.FlattenFunc, unflatten: Callable[..., T]) -> None:
    """`flatten` gives the tensors inside a value and the rest, and `unflatten` joins them."""

    def flatten_with_keys(value: T) -> tuple[list[tuple[pytree.KeyEntry, object]], object]:
        leaves, context = flatten(value)
        return [(pytree.SequenceKey(i), leaf) for i, leaf in enumerate(leaves)], context

    pytree.register_pytree_node(
        kind,
        flatten,
        unflatten,
        serialized_type_name=f"cbm_torch.{kind.__name__}",
        flatten_with_keys_fn=flatten_with_keys,
    )
    torch.serialization.add_safe_globals([kind])
