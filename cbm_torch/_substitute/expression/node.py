"""The parts of an expression: operations, nodes that apply them, and the values between nodes."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat import subclasses
from cbm_torch._compat.modes import address
from cbm_torch._substitute.expression.sites import Origin, Site

# Takes the arguments of a torch function. Gives an operation's operands and then its options, or
# None if this call is not that operation.
Parser = Callable[..., tuple[Any, ...] | None]


class Meta(NamedTuple):
    """What is known of a tensor without its values."""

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
    reference: Callable[..., Tensor]  # in plain torch; takes the operands, and then the options
    meta: Callable[..., Meta | None]  # takes the same; None where stock must run, or raise
    spellings: Mapping[object, Parser] = field(default_factory=dict)
    emit: Callable[[Any, "Node"], int] | None = None  # adds it to a block program
    num_options: int = 0  # of the arguments that a spelling's parser gives, the last so many
    is_linear: bool = False  # whether its derivative is independent of the operands' values
    is_bilinear: bool = False  # whether that by each operand is independent of its own values
    is_view: bool = False
    is_differentiable: bool = True
    is_contiguous: bool = True
    is_hoistable: bool = True  # whether any finite row is harmless to it, and to its derivative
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
    origin: Origin | None = None  # if it began an expression
    depth = size = 0  # of its expression, in nodes, while it is pending
    has_gather = False
    is_contiguous = True
    is_spent = False  # whether a kernel has used it without materialising it
    is_costly = False  # whether a program has computed it, and doing so again would be a waste
    memo: dict[Hashable, Any]  # what lowerings have worked out for it
    _is_copy = False

    def __init__(self, tensor: Tensor) -> None:
        self.meta = Meta(tuple(tensor.shape), tensor.dtype)
        self.memo = {}
        self.hold(tensor)

    @staticmethod
    def of_node(node: Node) -> "Value":
        """A pending value that is only read by a lowering, and never materialised."""
        value = Value.__new__(Value)
        value.start(node)
        return value

    def start(self, node: Node) -> None:
        self.node, self.meta = node, node.meta
        self.memo = {}
        self.depth = self.size = 1
        self.has_gather = node.operation.name == "gather"
        for operand in node.values:
            if operand.node:
                self.depth, self.size = max(self.depth, operand.depth + 1), self.size + operand.size
                self.has_gather |= operand.has_gather
        if node.operation.is_view:
            self.is_contiguous = node.operation.is_contiguous and node.values[0].is_contiguous

    @property
    def is_held(self) -> bool:
        """Whether the user still has a lazy tensor for it."""
        return False

    def forget_history(self) -> None:
        """Lets it be materialised with a new `grad_fn`, which is right if the user cannot tell."""

    @property
    def pending_count(self) -> int:
        """It falls whenever a part of the expression is materialised."""
        return sum(value.node is not None for value in self.walk())

    def remember_to_keep(self) -> None:
        """Has its like materialised in later calls, before a program computes it in passing."""
        for site, key in self._identities():
            site.kept.add(key)

    def was_kept_before(self) -> bool:
        return any(key in site.kept for site, key in self._identities())

    def _identities(self) -> Iterable[tuple[Site, Hashable]]:
        key = self.node and self.node.operation, self.depth, self.size, self.meta.shape[1:]
        return ((value.origin.site, key) for value in self.walk() if value.origin)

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
