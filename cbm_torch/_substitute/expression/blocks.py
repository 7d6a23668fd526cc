"""Lowers any row-wise expression to a block program, with or without a scatter at its end."""

from collections.abc import Callable

import torch
from torch import Tensor

from cbm_torch._compat import checkpoints
from cbm_torch._compat.autograd import unsafe_view
from cbm_torch._core.types import FULL_DTYPES
from cbm_torch._ops.blocks import operator
from cbm_torch._ops.blocks.code import NONE, Function, Opcode, Step
from cbm_torch._substitute import graphs, scope, thresholds
from cbm_torch._substitute.expression import hoist, product, table
from cbm_torch._substitute.expression.emitter import Emitter, parameters_of
from cbm_torch._substitute.expression.node import Index, Node, Value
from cbm_torch._substitute.expression.sites import Site
from cbm_torch._substitute.scope import Answer

_BY, _STORED, _SUMS = "a block program", "stored", "sums"
_SCATTERS = table.SCATTER_SUM, table.SCATTER_MEAN, table.SCATTER_MAX, table.SCATTER_MIN
_LEAST_WIDTH = 3
_MOST_WIDTH = 2**14  # beyond which a block fits no cache
# Computing a value again costs more than storing it if it takes a product this deep, or if it is so
# many times narrower than what it is computed from.
_COSTLY_DEPTH, _COSTLY_NARROWING = 32, 4


class _Emitter(Emitter):
    def emit(self, value: Value) -> int:
        if _STORED in value.memo:
            return self.of(value.memo[_STORED])
        if (node := value.node) is None:
            return super().emit(value)
        sums = _denominator(node) if node.operation is table.GATHER else None
        if sums is not None and _SUMS in sums.memo:
            return self.of(node.values[0])
        if node.operation is table.SCATTER_SUM:
            _, terms, rows = node.values
            step = Step(Opcode.GATHER_SUM, terms.meta.width, self.of(terms), index=self.index(rows))
            return self.code.add(step._replace(tensor=self.own(value.memo[_SUMS])))
        if node.operation is table.LINEAR:
            return hoist.emit_linear(self, value)
        is_batch_norm = node.operation is table.BATCH_NORM
        return self._batch_norm(value) if is_batch_norm else super().emit(value)

    def _batch_norm(self, value: Value) -> int:
        assert value.node is not None
        (x, *parameters), (eps,), features = (
            value.node.values,
            value.node.options,
            value.meta.shape[1:],
        )
        mean, variance = statistics(x)
        scale = (variance + eps).rsqrt() * (parameters[0].materialize() if parameters else 1)
        place = self.code.binary(Opcode.SUBTRACT, self.of(x), self.constant(mean, features))
        place = self.code.binary(Opcode.MULTIPLY, place, self.constant(scale, features))
        for bias in parameters[1:]:
            place = self.code.binary(Opcode.ADD, place, self.constant(bias.materialize(), features))
        return place

    def mark_costly(self) -> None:
        costs: list[tuple[bool, int]] = []  # for each step: any deep product, and the widest step
        for step in self.code.steps:
            is_deep = step.opcode is Opcode.LINEAR and self.code.width(step.a) >= _COSTLY_DEPTH
            own = [(is_deep, step.width), *(costs[place] for place in step.inputs)]
            costs.append((any(deep for deep, _ in own), max(width for _, width in own)))
        for value, place in self._places.items():
            is_deep, widest = costs[place]
            value.is_costly = is_deep or widest >= max(
                _COSTLY_NARROWING * value.meta.width, _COSTLY_DEPTH
            )


def lower(value: Value) -> Answer | None:
    assert value.node is not None
    if value.node.operation in _SCATTERS:
        return _scatter(value)
    is_trivial = value.node.operation.is_view or value.node.operation is table.GATHER
    # Stock's linear layer on more than two axes may return a view.
    is_view = _is_linear(value) and len(value.meta.shape) > 2
    if is_trivial or is_view or not (value.has_gather and prepare(value, is_root=True)):
        return None
    out = _run(value, Opcode.STORE)
    return Answer(unsafe_view(out, value.meta.shape), _BY)


def prepare(value: Value, is_root: bool = False) -> bool:
    """Whether a program can compute it, and will pay. If so, materialises what that must read."""
    values = _row_wise_part(value) or [value] * (value.node is not None)
    meta = value.meta
    if meta.dtype not in FULL_DTYPES or meta.row_dim != 0 or not values:
        return False
    for one in values:
        operation = one.node.operation if one.node else None
        is_known = operation and (operation.emit or operation is table.BATCH_NORM)
        if not is_known or one.meta[1:] != meta[1:]:
            return False
    width = max(one.meta.width for one in values)
    size = thresholds.PROGRAM.measure(meta.rows, width)
    if size < thresholds.PROGRAM.size or width < min(_LEAST_WIDTH, thresholds.PROGRAM.size):
        return False
    if width > _MOST_WIDTH or any(site.is_differentiated_twice for site in _sites(value)):
        return False
    for one in sorted(values, key=lambda one: one.depth):
        if one.node and one.node.operation is table.GATHER and not _sum_within(one.node, values):
            one.node.values[0].materialize()
    _keep(value, is_root)
    scope.credit(size, thresholds.PROGRAM)
    return True


def _denominator(gather: Node) -> Value | None:
    """The pending sum by the gather's own index that it reads, behind any epsilon."""
    source, index = gather.values
    while source.node and source.node.operation in (table.ADD, table.CLAMP):
        source, *others = source.node.values
        if others:
            return None
    if source.node is None or source.node.operation is not table.SCATTER_SUM:
        return None
    rows = source.node.values[2]
    assert isinstance(rows, Index)
    assert isinstance(index, Index)
    return source if rows.fingerprint == index.fingerprint else None


def _sum_within(gather: Node, values: list[Value]) -> bool:
    """Computes its source, if that is a softmax's denominator whose terms are among the values."""
    if (source := _denominator(gather)) is None or source.node is None:
        return False
    target, terms, rows = source.node.values
    assert isinstance(rows, Index)
    if terms not in values or not product.is_zeros(target):
        return False
    if _COSTLY_NARROWING * terms.meta.width <= max(one.meta.width for one in values):
        terms.materialize()  # which is as accurate, and spares the gradient a wide pass
    elif _SUMS not in source.memo and prepare(terms):
        source.memo[_SUMS] = _run(terms, Opcode.SCATTER_ADD, rows, source.meta.rows).detach()
    return _SUMS in source.memo


def _row_wise_part(value: Value) -> list[Value]:
    """The pending values between it and its gathers."""
    found: dict[Value, None] = {}
    waiting = [value]
    while waiting:
        if (one := waiting.pop()).node and one not in found and _STORED not in one.memo:
            found[one] = None
            waiting += [] if one.node.operation is table.GATHER else one.node.values
    return list(found)


def _sites(value: Value) -> list[Site]:
    return [one.origin.site for one in value.walk() if one.origin]


def _keep(value: Value, is_root: bool) -> None:
    """Materialises the values that more than one program needs, unless they are cheap.

    That shows only when the second program comes, so the call site remembers it for later calls.
    The two runs of a checkpoint must agree, so there a value is kept if the user could need it.
    """
    is_checkpointed = checkpoints.saving_hook() is not None
    for one in _row_wise_part(value):  # results come before their operands
        if one.node is None or (is_root and one is value) or one.node.operation is table.GATHER:
            continue
        if one.is_costly:
            one.remember_to_keep()
        is_at_risk = one.is_held and any(_is_linear(part) for part in _row_wise_part(one))
        if one.is_costly or (is_at_risk if is_checkpointed else one.was_kept_before()):
            _store(one)
            return _keep(value, is_root)
    return None


def _store(value: Value) -> None:
    """A tensor that a kernel has bypassed would get a slow backward pass if the user held it."""
    for one in _row_wise_part(value):
        one.is_costly = False
    if value.is_held and value.is_spent:
        value.memo[_STORED] = Value(_run(value, Opcode.STORE).view(value.meta.shape))
    else:
        value.forget_history()
        value.materialize()


def _is_linear(value: Value) -> bool:
    return value.node is not None and value.node.operation is table.LINEAR


def _run(
    value: Value,
    opcode: Opcode,
    rows: Index | None = None,
    height: int = 0,
    floor: float = 0.0,
    change: Callable[[Emitter, int], int] = lambda _, place: place,
) -> Tensor:
    emitter, sites = _Emitter(value.meta.rows, value.meta.dtype), _sites(value)
    place = change(emitter, emitter.of(value))
    emitter.mark_costly()
    last = Step(opcode, 0, place, index=NONE if rows is None else emitter.index(rows))

    def on_second_derivative() -> None:
        """That runs stock's code on top of ours."""
        for site in sites:
            site.is_differentiated_twice = True

    is_checkpointed = checkpoints.saving_hook() is not None
    program, tell = (*emitter.code.steps, last), None if is_checkpointed else on_second_derivative
    call = operator.Call(program, emitter.rows, emitter.dtype, height, floor, tell)
    return operator.run(call, emitter.tensors)


def statistics(x: Value) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each column of a matrix."""
    _keep(x, is_root=False)
    return hoist.remembered(x, "statistics", _statistics)


def _statistics(x: Value) -> tuple[Tensor, Tensor]:
    mean = _run(x, Opcode.SUM_ROWS) / x.meta.rows

    def squared_deviation(emitter: Emitter, place: int) -> int:
        centre = emitter.constant(mean, mean.shape)
        return emitter.code.map(
            Function.SQUARE, emitter.code.binary(Opcode.SUBTRACT, place, centre)
        )

    return mean, _run(x, Opcode.SUM_ROWS, change=squared_deviation) / x.meta.rows


def _scatter(value: Value) -> Answer | None:
    assert value.node is not None
    operation, (target, messages, rows) = value.node.operation, value.node.values
    assert isinstance(rows, Index)
    shape, (_, include_self) = value.meta.shape, value.node.options
    floor = (
        0.0 if product.is_zeros(target) else None if operation.is_linear else _constant_of(target)
    )
    if floor is None or not prepare(messages):
        return None
    if operation.is_linear:
        out, by = _sum(messages, rows, shape[0])
        if operation is table.SCATTER_MEAN:
            out = out / hoist.counts(rows, shape[0]).clamp(min=1)
        return Answer(unsafe_view(out, shape), by)
    sign = 1.0 if operation is table.SCATTER_MAX else -1.0

    def signed(emitter: Emitter, place: int) -> int:
        return place if sign > 0 else emitter.code.map(Function.SCALE, place, sign)

    out = _run(messages, Opcode.SCATTER_MAX, rows, shape[0], sign * floor, signed)
    if include_self:
        out = out.masked_fill(out < sign * floor, sign * floor)
    elif not (counts := hoist.counts(rows, shape[0])).all():
        out = out.masked_fill(counts == 0, sign * floor)
    else:
        out = out.clone()  # it is saved, and the user may write to it
    return Answer(unsafe_view(out if sign > 0 else 0 - out, shape), _BY)


def _constant_of(target: Value) -> float | None:
    """The number that it is filled with, if it needs no gradient."""
    tensor = target.materialize()
    lowest, highest = map(float, torch.aminmax(tensor.detach()))
    return lowest if lowest == highest and not tensor.requires_grad else None


def _sum(messages: Value, rows: Index, height: int) -> tuple[Tensor, str]:
    """[height, width], and what computed it."""
    end, node = hoist.end_of(messages), messages.node
    if end is not None and end.height * thresholds.HOISTING.size <= 50 * messages.meta.rows:
        x = hoist.on_nodes(messages).reshape(end.height, -1)
        graph = product.graph_of(rows, end.index, (height, end.height))
        matrix = graph.matrix(None, x.shape[1], "sum", scope.compression())
        return matrix.multiply(x, "sum"), graphs.described(matrix)
    if node is not None and _STORED not in messages.memo and _may_sum_first(messages, height):
        weight, bias = parameters_of(node)
        out = hoist.multiply(_sum(node.values[0], rows, height)[0], weight)
        messages.is_costly, counts = True, hoist.counts(rows, height)
        out = out if bias is None else torch.addcmul(out, counts, bias)
        # Stock never reads the gradient of a row without messages, which may well be NaN.
        return out if counts.all() else out.masked_fill(counts == 0, 0), _BY
    return _run(messages, Opcode.SCATTER_ADD, rows, height), _BY


def _may_sum_first(messages: Value, height: int) -> bool:
    """Whether it is a linear layer that is better applied to the sums."""
    node = messages.node
    if node is None or not _is_linear(messages) or len(messages.meta.shape) != 2:
        return False
    if height * thresholds.HOISTING.size > 75 * messages.meta.rows:
        return False
    is_hoisted = all(map(hoist.pays_to_hoist, hoist.parts_of(node.values[0])))
    return not is_hoisted and hoist.are_finite(node.values[1:])
