"""Patterns over expressions, and a matcher whose results are cached by structure.

A structure has no sizes, so mini-batches share its matches; a rewrite checks sizes in its guard.
Reshapes are left out of it, since they keep each row's elements in order. The matcher tries both
orders of a commutative operation.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

from cbm_torch._substitute.expression.node import Index, Operation, Value
from cbm_torch._substitute.expression.table import RESHAPE
from cbm_torch._substitute.scope import Answer

# A string matches any operand, and names it. Wherever a name recurs, so must its operand.
Pattern: TypeAlias = "Call | Either | str"
# An operand's operation, or None for a leaf, and the places of its own operands.
Step = tuple[Operation | None, tuple[int, ...]]
Structure = tuple[Step, ...]
Places = dict[str, int]
_LEAF: Step = None, ()


class Call:
    """Matches a pending value of this operation."""

    def __init__(self, operation: Operation, *operands: Pattern, name: str = "") -> None:
        self.operation, self.operands, self.name = operation, operands, name


class Either:
    def __init__(self, *choices: Pattern) -> None:
        self.choices = choices


class Match(SimpleNamespace):
    """Has its `program`, and each name of the pattern. Those of choices not taken are None."""

    def __getattr__(self, name: str) -> Any:
        return None


class Rewrite(NamedTuple):
    pattern: Call
    # Runs a kernel in place of the match, or returns None if its guards fail.
    replace: Callable[[Match], Answer | None]


def without_reshapes(operand: Value | float) -> Value | float:
    while isinstance(operand, Value) and operand.node and operand.node.operation is RESHAPE:
        operand = operand.node.operands[0]
    return operand


class Program:
    """An expression as a list of steps, against which patterns are matched."""

    def __init__(self, root: Value) -> None:
        self._operands: list[Value | float] = []
        self._steps: list[Step] = []
        self._places: dict[Hashable, int] = {}
        self._place_of(root)
        self._pending = [one for one in self._operands if isinstance(one, Value) and one.node]

    @property
    def is_outdated(self) -> bool:
        """Whether a part has been materialised since."""
        return not all(one.node for one in self._pending)

    def matches(self, pattern: Pattern, value: Value) -> Iterator[Match]:
        """At this value of the expression. They end once it is outdated."""
        for places in _cached_matches(pattern, tuple(self._steps), self._place_of(value)):
            if self.is_outdated:
                return
            operands = {name: self._operands[place] for name, place in places.items()}
            yield Match(program=self, **operands)

    def _place_of(self, operand: Value | float) -> int:
        operand = without_reshapes(operand)
        key = operand.fingerprint if type(operand) is Index else operand
        if (place := self._places.get(key)) is None:
            node = operand.node if isinstance(operand, Value) else None
            step = (node.operation, tuple(map(self._place_of, node.operands))) if node else _LEAF
            place = self._places[key] = len(self._steps)
            self._operands.append(operand)
            self._steps.append(step)
        return place


@lru_cache(maxsize=1024)
def _cached_matches(pattern: Pattern, structure: Structure, place: int) -> list[Places]:
    return list(_match(pattern, structure, place, {}))


def _match(pattern: Pattern, structure: Structure, place: int, bound: Places) -> Iterator[Places]:
    if isinstance(pattern, str):
        if bound.get(pattern, place) == place:
            yield bound | {pattern: place}
    elif isinstance(pattern, Either):
        for choice in pattern.choices:
            yield from _match(choice, structure, place, bound)
    elif structure[place][0] is pattern.operation and len(structure[place][1]) == len(
        pattern.operands
    ):
        operands = structure[place][1]
        for order in [operands, operands[::-1]] if pattern.operation.commutes else [operands]:
            found = list(_match(pattern.name, structure, place, bound)) if pattern.name else [bound]
            for part, operand in zip(pattern.operands, order, strict=True):
                found = [more for one in found for more in _match(part, structure, operand, one)]
            yield from found
