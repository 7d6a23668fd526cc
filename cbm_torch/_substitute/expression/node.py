"""The parts of an expression: operations, nodes that apply them, and the values between nodes."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat import subclasses
from cbm_torch._compat.modes import address

# Takes the arguments of a torch function. Gives an operation's operands and then its options, or
# None if this call is not that operation.
Parser = Callable[..., tuple[Any, ...] | None]


class Meta(NamedTuple):
    """What is known of a tensor without its values. A lazy one is always contiguous."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    row_dim: int | None = None  # the axis that a gather or a scatter made

    @property
    def rows(self) -> int:
        return self.shape[self.row_dim or 0]

    @property
    def width(self) -> int:
        """The number of elements in each row."""
        return math.prod(self.shape) // self.rows


@dataclass(frozen=True, eq=False)
class Operation:
    """A row of `table.py`. Its derivative is autograd's, of the reference."""

    name: str
    num_operands: int
    reference: Callable[..., Tensor]  # in plain torch; takes the operands, and then the options
    meta: Callable[..., Meta | None]  # takes the same; None where stock must run, or raise
    spellings: Mapping[object, Parser] = field(default_factory=dict)
    is_linear: bool = False  # whether its derivative is independent of the operands' values
    is_bilinear: bool = False  # whether that by each operand is independent of its own values
    is_view: bool = False
    is_differentiable: bool = True
    commutes: bool = False


@dataclass(frozen=True, eq=False)
class Node:
    operation: Operation
    operands: "tuple[Value | float, ...]"
    options: tuple[Any, ...]
    meta: Meta

    @property
    def values(self) -> "list[Value]":
        return [operand for operand in self.operands if isinstance(operand, Value)]

    def run_reference(self) -> Tensor:
        return self.operation.reference(*map(materialized, self.operands), *self.options)


class Value:
    """An operand. It has a tensor, or is pending and has the node that will compute one."""

    node: Node | None = None
    depth = size = 0  # of its expression, in nodes, while it is pending
    _is_copy = False

    def __init__(self, tensor: Tensor) -> None:
        self.meta = Meta(tuple(tensor.shape), tensor.dtype)
        self.hold(tensor)

    def hold(self, tensor: Tensor) -> None:
        self.tensor, self._version = tensor, subclasses.version(tensor)

    @property
    def is_modified(self) -> bool:
        return subclasses.version(self.tensor) != self._version

    def materialize(self, cause: str = "") -> Tensor:
        """`cause` names the call that needs the values, for the record."""
        if self.is_modified:
            raise RuntimeError(
                "a tensor was modified in place, unseen by cbm_torch, while a deferred result "
                "still needed it; clone it first, or run this code in "
                "`with cbm_torch.accelerated(enabled=False)`"
            )
        return self.tensor

    def copy_once(self) -> None:
        """Puts it out of reach of later writes."""
        if not (self._is_copy or self.is_modified):
            self.hold(self.tensor.clone())
            self._is_copy = True

    def autograd_input(self) -> Tensor | None:
        """The tensor that receives this value's gradient, if any does."""
        return self.tensor if self.tensor.requires_grad else None

    @property
    def address(self) -> int:
        return address(self.tensor)

    def walk(self, seen: "dict[Value, None] | None" = None) -> "Iterable[Value]":
        """Each value of the expression once, with operands before their results."""
        seen = {} if seen is None else seen
        for operand in self.node.values if self.node else ():
            if operand not in seen:
                operand.walk(seen)
        seen[self] = None
        return seen


class Index(Value):
    """A vector of row numbers, all in range. Patterns take equal fingerprints for one index."""

    def __init__(self, tensor: Tensor, fingerprint: Hashable) -> None:
        super().__init__(tensor)
        self.fingerprint = fingerprint


def materialized(operand: Value | float) -> Any:
    return operand.materialize() if isinstance(operand, Value) else operand
