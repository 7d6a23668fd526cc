"""Translates an expression into a block program. `table.py` names one of these for each row."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from cbm_torch._core import pool
from cbm_torch._ops.blocks.code import NONE, Builder, Function, Opcode, Step
from cbm_torch._substitute.expression.node import Node, Value

_POWERS = {2: Function.SQUARE, 0.5: Function.SQRT, -0.5: Function.RSQRT, -1: Function.RECIPROCAL}
_WITH_NUMBER = {
    Opcode.ADD: Function.SHIFT,
    Opcode.SUBTRACT: Function.SHIFT,
    Opcode.MULTIPLY: Function.SCALE,
    Opcode.DIVIDE: Function.DIVIDE,
}


class Emitter:
    """Its methods give the place of the step that has their result."""

    def __init__(self, rows: int, dtype: torch.dtype) -> None:
        self.rows, self.dtype, self.code = rows, dtype, Builder()
        self.tensors: list[Tensor] = []
        self._arguments: dict[tuple[Value, Opcode], int] = {}
        self.saved_by_stock: set[Value] = set()  # and so not written to before the backward pass
        self._places: dict[Value, int] = {}

    def of(self, value: Value) -> int:
        """A value that has rows."""
        if value not in self._places:
            self._places[value] = self.emit(value)
        return self._places[value]

    def emit(self, value: Value) -> int:
        if value.node is None:
            tensor = self.argument(value, Opcode.LOAD)
            return self.code.add(Step(Opcode.LOAD, value.meta.width, tensor=tensor))
        assert value.node.operation.emit is not None
        return value.node.operation.emit(self, value.node)

    def argument(self, value: Value, use: Opcode) -> int:
        """The place of its tensor among the program's."""
        if (value, use) not in self._arguments:
            tensor = value.materialize().to(self.dtype)
            is_safe = use is Opcode.LOAD and value in self.saved_by_stock
            self._arguments[value, use] = self.own(tensor if is_safe else saved_apart(tensor))
        return self._arguments[value, use]

    def index(self, value: Value) -> int:
        key = getattr(value, "fingerprint", value), Opcode.SCATTER_ADD
        if key not in self._arguments:
            self._arguments[key] = self.own(_saved_index(value))
        return self._arguments[key]

    def own(self, tensor: Tensor) -> int:
        """The place of a tensor that nobody else can write to."""
        self.tensors.append(tensor.contiguous())
        return len(self.tensors) - 1

    def constant(self, tensor: Tensor, features: Sequence[int]) -> int:
        """The same in each row."""
        row = (
            tensor.to(self.dtype).expand(1, *features).clone(memory_format=torch.contiguous_format)
        )
        return self.code.add(Step(Opcode.BROADCAST, row.numel(), tensor=self.own(row)))

    def broadcast(self, operand: Value, shape: Sequence[int]) -> int:
        own = operand.meta.shape
        if operand.node is None and (len(own) < len(shape) or own[0] != self.rows):
            return self.constant(operand.materialize(), shape[1:])
        return self.expand(self.of(operand), own, shape)

    def expand(self, place: int, own: Sequence[int], shape: Sequence[int]) -> int:
        for axis in reversed(range(1, len(shape))):
            width = self.code.width(place) * (shape[axis] // own[axis])
            place = self.code.resize(Opcode.REPEAT, place, width, math.prod(own[1:axis]))
        return place

    def reduce(self, opcode: Opcode, place: int, shape: Sequence[int], dim: int) -> int:
        outer = math.prod(shape[1 : dim % len(shape)])
        return self.code.resize(opcode, place, self.code.width(place) // shape[dim], outer)

    def reduce_and_expand(self, opcode: Opcode, place: int, shape: Sequence[int], dim: int) -> int:
        reduced = self.reduce(opcode, place, shape, dim)
        outer = math.prod(shape[1 : dim % len(shape)])
        return self.code.resize(Opcode.REPEAT, reduced, self.code.width(place), outer)

    def linear(self, place: int, weight: Tensor, bias: Tensor | None) -> int:
        """For a weight of shape [width, depth]."""
        outer, is_transposed = self.code.width(place) // weight.shape[1], weight.T.is_contiguous()
        step = Step(
            Opcode.LINEAR,
            outer * len(weight),
            place,
            tensor=self.own(saved_apart(weight.T if is_transposed else weight)),
            other_tensor=NONE if bias is None else self.own(saved_apart(bias)),
            outer=outer,
            start=0 if is_transposed else 1,
        )
        return self.code.add(step)


def saved_apart(tensor: Tensor) -> Tensor:
    """A copy, if a backward pass may read it. Stock saves other tensors, so the user may write."""
    return pool.clone(tensor) if torch.is_grad_enabled() else tensor


def _saved_index(index: Value) -> Tensor:
    """One copy serves all programs."""
    if not torch.is_grad_enabled():
        return index.materialize().long()
    if "saved" not in index.memo:
        index.memo["saved"] = index.materialize().to(torch.int64, copy=True)
    return index.memo["saved"]


Emit = Callable[[Emitter, Node], int]


def _first(emitter: Emitter, node: Node) -> tuple[int, tuple[int, ...]]:
    return emitter.of(node.values[0]), node.values[0].meta.shape


def unchanged(emitter: Emitter, node: Node) -> int:
    return emitter.of(node.values[0])


def detach(emitter: Emitter, node: Node) -> int:
    return emitter.code.add(Step(Opcode.DETACH, node.meta.width, unchanged(emitter, node)))


def gather(emitter: Emitter, node: Node) -> int:
    source, index = node.values
    table = emitter.argument(source, Opcode.GATHER)
    step = Step(Opcode.GATHER, node.meta.width, tensor=table, index=emitter.index(index))
    return emitter.code.add(step)


def mapped(function: Function, *number: float) -> Emit:
    """The function's parameter is this number, or else the node's option."""

    def emit(emitter: Emitter, node: Node) -> int:
        return emitter.code.map(
            function, unchanged(emitter, node), *map(float, number or node.options)
        )

    return emit


def arithmetic(opcode: Opcode) -> Emit:
    def emit(emitter: Emitter, node: Node) -> int:
        code, (left, right) = emitter.code, node.operands
        if opcode is Opcode.MULTIPLY and len(node.values) == 2:
            pairs = zip(node.values, reversed(node.values), strict=True)
            emitter.saved_by_stock |= {
                one for one, other in pairs if other.autograd_input() is not None
            }
        places = [emitter.broadcast(value, node.meta.shape) for value in node.values]
        if len(places) == 2:
            return code.binary(opcode, *places)
        if not isinstance(right, Value):
            number = -right if opcode is Opcode.SUBTRACT else right
            return code.map(_WITH_NUMBER[opcode], places[0], float(number))
        assert not isinstance(left, Value)
        if opcode is Opcode.SUBTRACT:
            places = [code.map(Function.SCALE, places[0], -1.0)]
        elif opcode is Opcode.DIVIDE:
            return code.map(Function.SCALE, code.map(Function.RECIPROCAL, places[0]), float(left))
        return code.map(_WITH_NUMBER[opcode], places[0], float(left))

    return emit


def power(emitter: Emitter, node: Node) -> int:
    code, place, (exponent,) = emitter.code, unchanged(emitter, node), node.options
    if exponent in _POWERS:
        return code.map(_POWERS[exponent], place)
    if exponent not in (1, 3, 4, 5, 6):
        return code.map(Function.POWER, place, float(exponent))
    product = place
    for _ in range(int(exponent) - 1):
        product = code.binary(Opcode.MULTIPLY, product, place)
    return product


def clamp(emitter: Emitter, node: Node) -> int:
    place = unchanged(emitter, node)
    for function, bound in zip((Function.CLAMP_MIN, Function.CLAMP_MAX), node.options, strict=True):
        place = place if bound is None else emitter.code.map(function, place, float(bound))
    return place


def prelu(emitter: Emitter, node: Node) -> int:
    code, (place, shape) = emitter.code, _first(emitter, node)
    slopes = emitter.constant(node.values[1].materialize(), shape[1:])
    below = code.binary(Opcode.MULTIPLY, code.map(Function.CLAMP_MAX, place), slopes)
    return code.binary(Opcode.ADD, code.map(Function.RELU, place), below)


def mish(emitter: Emitter, node: Node) -> int:
    code, x = emitter.code, unchanged(emitter, node)
    return code.binary(Opcode.MULTIPLY, x, code.map(Function.TANH, code.map(Function.SOFTPLUS, x)))


def dropout(emitter: Emitter, node: Node) -> int:
    bits, scale = node.options
    place, tensor = unchanged(emitter, node), emitter.own(bits)
    return emitter.code.add(
        Step(Opcode.DROPOUT, node.meta.width, place, tensor=tensor, number=scale)
    )


def total(emitter: Emitter, node: Node) -> int:
    return emitter.reduce(Opcode.SUM, *_first(emitter, node), node.options[0])


def mean(emitter: Emitter, node: Node) -> int:
    count = node.values[0].meta.shape[node.options[0]]
    return emitter.code.map(Function.DIVIDE, total(emitter, node), float(count))


def norm(emitter: Emitter, node: Node) -> int:
    code, (place, shape) = emitter.code, _first(emitter, node)
    squares = code.map(Function.SQUARE, place)
    return code.map(Function.NORM, emitter.reduce(Opcode.SUM, squares, shape, node.options[0]))


def softmax(emitter: Emitter, node: Node) -> int:
    code, (place, shape), (dim,) = emitter.code, _first(emitter, node), node.options
    constant = code.add(Step(Opcode.DETACH, node.meta.width, place))
    top = emitter.reduce_and_expand(Opcode.MAXIMUM, constant, shape, dim)
    exps = code.map(Function.EXP, code.binary(Opcode.SUBTRACT, place, top))
    return code.binary(Opcode.DIVIDE, exps, emitter.reduce_and_expand(Opcode.SUM, exps, shape, dim))


def layer_norm(emitter: Emitter, node: Node) -> int:
    code, (place, shape), (eps,) = emitter.code, _first(emitter, node), node.options
    narrow, count = (*shape[:-1], 1), float(shape[-1])

    def mean_of(terms: int) -> int:
        return code.map(Function.DIVIDE, emitter.reduce(Opcode.SUM, terms, shape, -1), count)

    # Counting from the first number is exact for a constant row, as stock is.
    constant = code.add(Step(Opcode.DETACH, node.meta.width, place))
    first = code.resize(Opcode.SLICE, constant, math.prod(narrow[1:]), math.prod(narrow[1:]))
    place = code.binary(Opcode.SUBTRACT, place, emitter.expand(first, narrow, shape))
    centred = code.binary(Opcode.SUBTRACT, place, emitter.expand(mean_of(place), narrow, shape))
    variance = code.map(Function.SHIFT, mean_of(code.map(Function.SQUARE, centred)), eps)
    scale = emitter.expand(code.map(Function.RSQRT, variance), narrow, shape)
    place = code.binary(Opcode.MULTIPLY, centred, scale)
    for opcode, parameter in zip((Opcode.MULTIPLY, Opcode.ADD), node.values[1:], strict=False):
        place = code.binary(opcode, place, emitter.constant(parameter.materialize(), shape[1:]))
    return place


def sliced(emitter: Emitter, node: Node) -> int:
    (place, shape), (dim, start, _) = _first(emitter, node), node.options
    outer, inner = math.prod(shape[1:dim]), math.prod(shape[dim + 1 :])
    return emitter.code.resize(Opcode.SLICE, place, node.meta.width, outer, start * inner)


def repeat(emitter: Emitter, node: Node) -> int:
    return emitter.expand(*_first(emitter, node), node.meta.shape)


def join(emitter: Emitter, node: Node) -> int:
    code, shape = emitter.code, node.meta.shape
    outer = math.prod(shape[1 : node.options[0] % len(shape)])
    place, *others = map(emitter.of, node.values)
    for other in others:
        width = code.width(place) + code.width(other)
        place = code.add(Step(Opcode.JOIN, width, place, other, outer=outer))
    return place


def linear(emitter: Emitter, node: Node) -> int:
    return emitter.linear(unchanged(emitter, node), *parameters_of(node))


def parameters_of(node: Node) -> tuple[Tensor, Any]:
    """A linear layer's weight, and its bias or None."""
    weight, *bias = (value.materialize() for value in node.values[1:])
    return weight, bias[0] if bias else None


def row_times_matrix(emitter: Emitter, node: Node) -> int:
    x, matrix = node.values
    shape = matrix.meta.shape
    factors = emitter.expand(emitter.of(x), (*shape[:2], 1), shape)
    terms = emitter.code.binary(Opcode.MULTIPLY, factors, emitter.of(matrix))
    return emitter.reduce(Opcode.SUM, terms, shape, 1)
