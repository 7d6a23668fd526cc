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
Structure = tuple[Step, ...]  # the root comes last
Places = dict[str, int]


class Call:
    """Matches a pending value of this operation."""

    def __init__(self, operation: Operation, *operands: Pattern, name: str = "") -> None:
        self.operation, self.operands, self.name = operation, operands, name


class Either:
    def __init__(self, *choices: Pattern) -> None:
        self.choices = choices


class Match(SimpleNamespace):
    """Has an attribute for each name of the pattern. Those of choices not taken are None."""

    def __getattr__(self, name: str) -> Any:
        return None


class Rewrite(NamedTuple):
    pattern: Call
    # Runs a kernel in place of the match, or returns None if its guards fail.
    replace: Callable[[Match], Answer | None]


def matches(pattern: Pattern, value: Value) -> Iterator[Match]:
    program = _Program(value)
    for attempt, places in enumerate(_cached_matches(pattern, tuple(program.steps))):
        if attempt and program.is_outdated:
            return
        yield Match(**{name: program.operands[place] for name, place in places.items()})


def without_reshapes(operand: Value | float) -> Value | float:
    while isinstance(operand, Value) and operand.node and operand.node.operation is RESHAPE:
        operand = operand.node.operands[0]
    return operand


class _Program:
    """An expression as a list of steps."""

    def __init__(self, root: Value) -> None:
        self.operands: list[Value | float] = []
        self.steps: list[Step] = []
        self._places: dict[Hashable, int] = {}
        self._add(root)

    def _add(self, operand: Value | float) -> int:
        operand = without_reshapes(operand)
        key = operand.fingerprint if isinstance(operand, Index) else operand
        if key not in self._places:
            node = operand.node if isinstance(operand, Value) else None
            step = (node.operation, tuple(map(self._add, node.operands))) if node else (None, ())
            self._places[key] = len(self.steps)
            self.operands.append(operand)
            self.steps.append(step)
        return self._places[key]

    @property
    def is_outdated(self) -> bool:
        """Whether a step has been materialised since."""
        pairs = zip(self.operands, self.steps, strict=True)
        return any(step[0] and isinstance(one, Value) and not one.node for one, step in pairs)


@lru_cache(maxsize=1024)
def _cached_matches(pattern: Pattern, structure: Structure) -> list[Places]:
    return list(_match(pattern, structure, len(structure) - 1, {}))


def _match(pattern: Pattern, structure: Structure, place: int, bound: Places) -> Iterator[Places]:
    if isinstance(pattern, str):
        if bound.get(pattern, place) == place:
            yield bound | {pattern: place}
    elif isinstance(pattern, Either):
        for choice in pattern.choices:
            yield from _match(choice, structure, place, bound)
    elif structure[place][0] is pattern.operation:
        operands = structure[place][1]
        for order in [operands, operands[::-1]] if pattern.operation.commutes else [operands]:
            found = list(_match(pattern.name, structure, place, bound)) if pattern.name else [bound]
            for part, operand in zip(pattern.operands, order, strict=True):
                found = [more for one in found for more in _match(part, structure, operand, one)]
            yield from found
