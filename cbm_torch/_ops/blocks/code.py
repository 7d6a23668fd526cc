"""A program, in static single assignment form. csrc/kernels/program.h explains the enums."""

from enum import IntEnum
from typing import NamedTuple

# Only the derivatives see the last two. GATHER_SUM is a gather from a table that holds the scatter
# of `a` by the same index, as a softmax's denominator does. The two parts of a's gradient then meet
# on each edge, where they cancel as exactly as in stock.
Opcode = IntEnum(
    "Opcode",
    """LOAD BROADCAST GATHER GATHER_DIFFERENCE
    ADD SUBTRACT MULTIPLY DIVIDE EQUAL MAP MAP_GRADIENT DROPOUT
    REPEAT SUM MAXIMUM SLICE PAD JOIN LINEAR
    STORE SUM_ROWS WEIGHT_GRADIENT SCATTER_ADD SCATTER_MAX
    DETACH GATHER_SUM""",
    start=0,
)
Function = IntEnum(
    "Function",
    """SCALE SHIFT DIVIDE SQUARE POWER RECIPROCAL SQRT NORM RSQRT ABS CLAMP_MIN CLAMP_MAX
    EXP LOG SIN COS RELU LEAKY_RELU ELU SIGMOID TANH SILU SOFTPLUS GELU""",
    start=0,
)
NONE = -1


class Step(NamedTuple):
    """`a` and `b` are places of earlier steps. The tensors and indices are places of arguments."""

    opcode: Opcode
    width: int  # of its result, or 0 if it writes to memory
    a: int = NONE
    b: int = NONE
    tensor: int = NONE
    index: int = NONE  # type: ignore[assignment]
    other_tensor: int = NONE
    other_index: int = NONE
    outer: int = 1
    start: int = 0
    function: Function = Function.SCALE
    number: float = 0.0

    @property
    def inputs(self) -> list[int]:
        return [place for place in (self.a, self.b) if place != NONE]

    @property
    def arguments(self) -> list[int]:
        places = self.tensor, self.index, self.other_tensor, self.other_index
        return [place for place in places if place != NONE]


# It has no number of rows, so all batches share what is derived from it. Its last step writes the
# result, to a tensor that is not named yet.
Program = tuple[Step, ...]


class Builder:
    """Each method gives the place of its step. A step that exists is not added again."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._places: dict[Step, int] = {}

    def add(self, step: Step) -> int:
        place = self._places.setdefault(step, len(self.steps))
        if place == len(self.steps) or not step.width:
            self.steps.append(step)
        return place

    def width(self, place: int) -> int:
        return self.steps[place].width

    def binary(self, opcode: Opcode, a: int, b: int) -> int:
        return self.add(Step(opcode, self.width(a), a, b))

    def map(self, function: Function, a: int, number: float = 0.0) -> int:
        return self.add(Step(Opcode.MAP, self.width(a), a, function=function, number=number))

    def resize(self, opcode: Opcode, a: int, width: int, outer: int = 1, start: int = 0) -> int:
        """A step along an axis. With nothing to do, it gives its operand."""
        if width == self.width(a):
            return a
        return self.add(Step(opcode, width, a, outer=outer, start=start))
