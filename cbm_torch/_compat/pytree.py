"""Makes our types known to torch.export, torch.func and safe loading."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from cbm_torch._compat.checks import OPTIONAL

T = TypeVar("T")
Flatten = Callable[[T], tuple[list[Any], object]]


def register_tree(kind: type[T], flatten: Flatten[T], unflatten: Callable[..., T]) -> None:
    """`flatten` gives the tensors inside a value and the rest, and `unflatten` joins them."""

    def register(pytree: Any) -> bool:
        key = pytree.SequenceKey

        def flatten_with_keys(value: T) -> tuple[list[tuple[object, object]], object]:
            leaves, context = flatten(value)
            return [(key(i), leaf) for i, leaf in enumerate(leaves)], context

        pytree.register_pytree_node(
            kind,
            flatten,
            unflatten,
            serialized_type_name=f"cbm_torch.{kind.__name__}",
            flatten_with_keys_fn=flatten_with_keys,
        )
        return True

    # Failing this, torch.export refuses the type as an argument, with an error of its own.
    OPTIONAL.resolve("torch.utils._pytree", None, register)
    torch.serialization.add_safe_globals([kind])
