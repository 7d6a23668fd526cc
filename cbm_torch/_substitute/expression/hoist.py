"""Does for each node what the program would do for each of its edges, where nodes are fewer.

A linear layer is split over the parts of a concatenation, a sum or a difference, and each part that
depends on one end alone is multiplied before it is gathered. The idea is that of Zhang et al.,
"Understanding GNN Computational Graph: A Coordinated Computation, IO, and Memory Perspective".
"""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from cbm_torch._core.types import OptTensor
from cbm_torch._ops.blocks.code import Opcode, Step
from cbm_torch._ops.dense import dense_product
from cbm_torch._substitute import thresholds
from cbm_torch._substitute.expression import table
from cbm_torch._substitute.expression.emitter import Emitter, parameters_of, saved_apart
from cbm_torch._substitute.expression.node import Index, Node, Value, materialized

T = TypeVar("T")
_GATHER_DEPTH = 8  # gathering a number takes as long as so many multiplications


class End(NamedTuple):
    """The one index that a value depends on, and the number of rows that it picks from."""

    index: Index  # type: ignore[assignment]
    height: int


class _Term(NamedTuple):
    """A part of a linear layer's result: table[end], or that minus other_table[other_end]."""

    table: Tensor
    end: End
    other_table: OptTensor = None
    other_end: End | None = None


def end_of(value: Value) -> End | None:
    """If it can be computed on nodes."""
    return remembered(value, "end", _end_of) if value.node else None


def _end_of(value: Value) -> End | None:
    node = value.node
    assert node is not None
    if node.operation is table.GATHER:
        source, index = node.values
        assert isinstance(index, Index)
        if source.node is not None:  # a sum that is part of the program
            return None
        is_safe = not torch.is_grad_enabled() or are_finite([source])
        return End(index, source.meta.rows) if is_safe else None
    if not node.operation.is_hoistable or node.operation.emit is None:
        return None
    ends = [end_of(one) for one in node.values if one.node or _has_rows(one, node)]
    keys = {end and (end.index.fingerprint, end.height) for end in ends}
    return ends[0] if len(keys) == 1 else None


def _has_rows(operand: Value, node: Node) -> bool:
    if node.operation in (table.LINEAR, table.LAYER_NORM, table.PRELU):
        return operand is node.operands[0]
    is_joined = node.operation in (table.CAT, table.STACK) or operand.meta.row_dim is not None
    shape = operand.meta.shape
    return is_joined or (len(shape) >= len(node.meta.shape) and shape[0] == node.meta.rows)


def on_nodes(value: Value) -> Tensor:
    """The rows that a value with an end is gathered from."""
    return remembered(value, "nodes", _on_nodes)


def _on_nodes(value: Value) -> Tensor:
    node = value.node
    assert node is not None
    if node.operation is table.GATHER:
        return saved_apart(node.values[0].materialize())
    operands = [
        _picked(x) if isinstance(x, Value) and x.node else materialized(x) for x in node.operands
    ]
    if node.operation is table.RESHAPE:
        return operands[0].reshape(-1, *node.meta.shape[1:])
    if node.operation is table.LINEAR:
        return multiply(*operands)
    return node.operation.reference(*operands, *node.options)


def _picked(value: Value) -> Tensor:
    """With zeros in the rows that no edge picks, which could overflow and spoil a gradient."""
    x, node = on_nodes(value), value.node
    if node is None or node.operation is not table.GATHER or not torch.is_grad_enabled():
        return x
    is_unpicked = counts(node.values[1], len(x)).view(-1, *[1] * (x.dim() - 1)) == 0
    return x.masked_fill(is_unpicked, 0) if is_unpicked.any() else x


def counts(index: Value, height: int) -> Tensor:
    """How often it picks each row, as a column."""
    key = "counts", height, torch.is_inference_mode_enabled()
    if key not in index.memo:
        index.memo[key] = index.materialize().bincount(minlength=height)[:, None]
    return index.memo[key]


def are_finite(values: list[Value]) -> bool:
    """Infinity turns into NaN or not, depending on the order of sums and products."""
    return math.isfinite(sum(float(one.materialize().detach().sum()) for one in values))


def multiply(x: Tensor, weight: Tensor, bias: OptTensor = None) -> Tensor:
    is_tall = x.dim() == 2 and len(x) >= thresholds.DENSE_ROWS.size
    return dense_product(x, weight.t(), bias) if is_tall else functional.linear(x, weight, bias)


def remembered(value: Value, name: str, compute: Callable[[Value], T]) -> T:
    """Several programs may read one value, as when it is reduced in several ways."""
    key: Hashable = name, torch.is_grad_enabled(), value.pending_count
    if key not in value.memo:
        value.memo[key] = compute(value)
    return value.memo[key]


def parts_of(value: Value) -> list[Value]:
    """The values that it is a concatenation of, along the last axis."""
    node = value.node
    if node is not None and node.operation is table.CAT and _is_last(node, node.options[0]):
        return [part for operand in node.values for part in parts_of(operand)]
    if (
        node is not None
        and node.operation is table.SLICE
        and not _is_last(node.values[0], node.options[0])
    ):
        parts = parts_of(node.values[0])
        if len(parts) > 1 and all(part.node for part in parts):
            return [_sliced_like(node, part) for part in parts]
    return [value]


def _is_last(owner: Any, dim: int) -> bool:
    return dim in (-1, len(owner.meta.shape) - 1)


def _sliced_like(node: Node, part: Value) -> Value:
    meta = node.meta._replace(shape=(*node.meta.shape[:-1], part.meta.shape[-1]))
    return Value.of_node(Node(table.SLICE, (part,), node.options, meta))


def pays_to_hoist(part: Value) -> bool:
    """Whether it has one end or adds up two, and multiplying the nodes takes less time."""
    ends, node = [end_of(part)], part.node
    if ends == [None] and node is not None and node.operation in (table.ADD, table.SUB):
        are_whole = [one.meta.shape for one in node.values] == [part.meta.shape] * 2
        ends = [end_of(one) for one in node.values] if are_whole else ends
    depth, rows = part.meta.shape[-1], part.meta.rows
    cost = sum(end.height * depth + rows * _GATHER_DEPTH for end in ends if end)
    return all(ends) and cost * thresholds.HOISTING.size <= 100 * rows * depth


def _terms(value: Value) -> tuple[list[_Term], list[tuple[Value, Tensor]], OptTensor]:
    """A linear layer's terms, its other parts with their weights, and any bias that is left."""
    assert value.node is not None
    (weight, bias), parts = parameters_of(value.node), parts_of(value.node.values[0])
    are_hoisted = [pays_to_hoist(part) for part in parts]
    if not (any(are_hoisted) and are_finite(value.node.values[1:])):
        return [], [(value.node.values[0], weight)], bias
    terms: dict[Hashable, _Term] = {}
    others = []
    weights = _columns(weight, [part.meta.shape[-1] for part in parts])
    for part, is_hoisted, own in zip(parts, are_hoisted, weights, strict=True):
        if not is_hoisted:
            others.append((part, own))
        elif (end := end_of(part)) is None:
            terms[len(terms)] = _difference(part, own)
        else:
            product = multiply(on_nodes(part), own, bias)
            key, bias = (end.index.fingerprint, end.height), None
            terms[key] = _Term(terms[key].table + product if key in terms else product, end)
    return list(terms.values()), others, bias


def _columns(weight: Tensor, widths: list[int]) -> list[Tensor]:
    """Split so that its gradient has its own layout, as in stock."""
    if len(widths) == 1:
        return [weight]
    if weight.T.is_contiguous():
        return [part.T for part in weight.T.split(widths)]
    return list(weight.split(widths, 1))


def _difference(part: Value, weight: Tensor) -> _Term:
    """Or a sum. In float64, since the products of points that lie close together cancel."""
    assert part.node is not None
    (first, second), weight = part.node.values, weight.double()
    own, is_sum = multiply(on_nodes(first).double(), weight), part.node.operation is table.ADD
    is_same = _source_of(first) is _source_of(second) is not None
    other = own if is_same else multiply(on_nodes(second).double(), weight)
    other = -other if is_sum else other
    end, other_end = end_of(first), end_of(second)
    assert end is not None
    return _Term(own, end, other, other_end)


def _source_of(value: Value) -> OptTensor:
    is_gather = value.node is not None and value.node.operation is table.GATHER
    return value.node.values[0].materialize() if value.node and is_gather else None


def emit_linear(emitter: Emitter, value: Value) -> int:
    assert value.node is not None
    terms, others, bias = remembered(value, "terms", _terms)
    code, width, places = emitter.code, value.meta.width, []
    for own, end, other, other_end in terms:
        step = Step(Opcode.GATHER, width, tensor=emitter.own(own), index=emitter.index(end.index))
        if other is not None and other_end is not None:
            step = step._replace(
                opcode=Opcode.GATHER_DIFFERENCE,
                other_tensor=step.tensor if other is own else emitter.own(other),
                other_index=emitter.index(other_end.index),
            )
        places.append(code.add(step))
    for part, weight in others:
        if weight.requires_grad and part is value.node.values[0]:
            emitter.saved_by_stock.add(part)
        places.append(emitter.linear(emitter.of(part), weight, bias))
        bias = None
    if bias is not None:
        places.append(emitter.constant(bias, value.meta.shape[1:]))
    while len(places) > 1:
        places.append(code.binary(Opcode.ADD, places.pop(), places.pop()))
    return places[0]
