"""Makes our types known to torch.export, torch.func and safe loading."""

from collections.abc import Callable
from typing import Any

import torch
from torch.utils import _pytree as pytree


def register_tree(kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    """`flatten` gives the tensors inside a value and the rest, and `unflatten` joins them."""

    def flatten_with_keys(value: Any) -> tuple[list[Any], Any]:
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
