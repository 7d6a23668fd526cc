"""The ways to reduce rows by an index. A scatter ends an expression, which is then lowered."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat import subclasses
from cbm_torch._compat.modes import is_dense, may_overwrite
from cbm_torch._core.types import OptTensor
from cbm_torch._substitute.expression import hoist, operands, pending, product, shapes, table
from cbm_torch._substitute.expression.lazy import LazyTensor, materialize
from cbm_torch._substitute.expression.node import Index, Operation, Value
from cbm_torch._substitute.expression.patterns import without_reshapes
from cbm_torch._substitute.expression.result import Result, State

_OPERATIONS = {
    "sum": table.SCATTER_SUM,
    "mean": table.SCATTER_MEAN,
    "amax": table.SCATTER_MAX,
    "amin": table.SCATTER_MIN,
}


class _Scatter(NamedTuple):
    """A call whose operands fit each other."""

    operation: Operation
    source: Result
    rows: Index
    dim: int
    shape: tuple[int, ...]  # of the target

    def into(self, target: Value | None, include_self: bool) -> Result:
        """Into zeros, if there is no target."""
        state = self.source.state
        target = target or zeros(self.shape, self.source.meta.dtype, state)
        own = target, self.source, self.rows
        return Result.of(self.operation, own, (self.dim, include_self), state)

    @property
    def may_be_in_softmax(self) -> bool:
        """Such a scatter is recorded, so that a later one can lower the whole attention."""
        terms = without_reshapes(self.source)
        node = terms.node if isinstance(terms, Value) else None
        if self.operation is table.SCATTER_SUM:
            return node is not None and node.operation is table.EXP
        is_gathered = node is not None and node.operation is table.GATHER
        return self.operation is table.SCATTER_MAX and not is_gathered


def zeros(shape: tuple[int, ...], dtype: torch.dtype, state: State) -> Result:
    return Result.of(table.ZEROS, (), (shape, dtype), state)


# Spellings. Their parameters have torch's names, so that keywords work.


def index_add(
    in_place: bool, /, input: Tensor, dim: int, index: Tensor, source: Tensor, *, alpha: float = 1
) -> OptTensor:
    scatter = _checked(source, dim, index, input.shape, "sum")
    if (
        scatter is None
        or type(alpha) not in (int, float)
        or not abs(alpha) <= shapes.LARGEST_OPTION
    ):
        return None
    if alpha != 1:
        scaled = Result.of(table.MUL, (scatter.source, alpha), (), scatter.source.state)
        scatter = scatter._replace(source=scaled)
    return _answer(input, scatter, True, in_place)


def scatter_add(
    in_place: bool, /, input: Tensor, dim: int, index: Tensor, src: Tensor
) -> OptTensor:
    return scatter_reduce(in_place, input, dim, index, src, "sum")


def scatter_reduce(
    in_place: bool,
    /,
    input: Tensor,
    dim: int,
    index: Tensor,
    src: Tensor,
    reduce: str,
    *,
    include_self: bool = True,
) -> OptTensor:
    scatter = _checked(src, dim, index, input.shape, reduce, is_broadcast=True)
    return _answer(input, scatter, include_self, in_place) if type(include_self) is bool else None


def index_put(
    in_place: bool, /, input: Tensor, indices: Any, values: Tensor, accumulate: bool = False
) -> OptTensor:
    if accumulate is not True or not (type(indices) in (tuple, list) and len(indices) == 1):
        return None
    return index_add(in_place, input, 0, indices[0], values)


# torch_scatter's native operators. Its `scatter_sum` and `scatter_mean` call torch's.


def _scatter_extremum(
    reduce: str, src: Tensor, index: Tensor, dim: int, out: OptTensor, dim_size: int | None
) -> tuple[Tensor, Tensor] | None:
    """It also gives each winner's row, and the first of equal rows gets all the gradient."""
    if out is not None or not is_dense(index) or not index.numel() or dim not in (0, -src.dim()):
        return None
    if index.shape[0] == index.numel():
        index = index.reshape(-1, *[1] * (src.dim() - 1)).expand(-1, *src.shape[1:])
    shape = int(index.max()) + 1 if dim_size is None else dim_size, *src.shape[1:]
    if (scatter := _checked(src, 0, index, shape, reduce, is_broadcast=True)) is None:
        return None
    found = product.first_extremum(scatter.source, scatter.rows, shape[0], reduce == "amax")
    if found is None:
        return None
    picked = Result.of(table.PICK, (scatter.source,), (found[1],), scatter.source.state)
    return picked.answered(found[0], "a search along the edges"), found[1].clone()


def _segment_coo(
    reduce: str, src: Tensor, index: Tensor, out: OptTensor, dim_size: int | None
) -> OptTensor:
    if out is not None or not (is_dense(index) and index.dtype == torch.int64 and index.dim() == 1):
        return None
    if not len(index) or (index.diff() < 0).any():
        return None
    shape = int(index[-1]) + 1 if dim_size is None else dim_size, *src.shape[1:]
    scatter = _checked(src, 0, index, shape, reduce)
    return None if scatter is None else scatter.into(None, False).lowered()


def _segment_csr(reduce: str, src: Tensor, indptr: Tensor, out: OptTensor) -> OptTensor:
    if not (is_dense(indptr) and indptr.dtype == torch.int64 and indptr.dim() == 1):
        return None
    if (
        len(indptr) < 2
        or indptr[0] != 0
        or indptr[-1] != len(src)
        or ((lengths := indptr.diff()) < 0).any()
    ):
        return None
    return _segment_coo(reduce, src, torch.repeat_interleave(lengths), out, len(lengths))


def _checked(
    src: object,
    dim: object,
    index: object,
    shape: tuple[int, ...],
    reduce: object,
    is_broadcast: bool = False,
) -> _Scatter | None:
    state, shape = State.now(), tuple(shape)
    source = operands.extensible(src, state)
    if source is None or type(reduce) is not str or reduce not in _OPERATIONS:
        return None
    own, _, row_dim = source.meta
    if row_dim is None or type(dim) is not int or dim not in (row_dim, row_dim - len(own)):
        return None
    if len(shape) != len(own) or (*shape[:row_dim], own[row_dim], *shape[row_dim + 1 :]) != own:
        return None
    vector = operands.vector_of(index, own, row_dim) if is_broadcast else index
    places = operands.index_of(vector, shape[row_dim], state)
    if places is None or places.meta.rows != source.meta.rows:
        return None
    return _Scatter(_OPERATIONS[reduce], source, places, row_dim, shape)


def _answer(target: Any, scatter: _Scatter | None, include_self: bool, in_place: bool) -> OptTensor:
    if scatter is None or target.dtype != scatter.source.meta.dtype:
        return None
    blank = operands.constant(target, table.ZEROS)
    if (
        blank is not None
        and blank.state == scatter.source.state
        and not subclasses.is_held(target, 1)
    ):
        return _into_lazy_zeros(target, scatter, include_self, in_place)
    target = materialize(target)
    if not (is_dense(target) and target.is_contiguous()):
        return None
    if in_place and not may_overwrite(target):
        return None
    if in_place:
        pending.before_write(target)
    if scatter.source.node is None:
        return None
    out = _deferred(target, scatter, include_self, in_place) if scatter.may_be_in_softmax else None
    return _lowered(target, scatter, include_self, in_place) if out is None else out


def _into_lazy_zeros(
    target: LazyTensor, scatter: _Scatter, include_self: bool, in_place: bool
) -> OptTensor:
    if scatter.operation is table.SCATTER_MEAN and include_self:
        return _lowered(target.materialize(), scatter, include_self, in_place)
    result = scatter.into(None, include_self)
    out = None if scatter.may_be_in_softmax else result.lowered()
    if out is None and not scatter.may_be_in_softmax:
        return None
    if not in_place:
        return pending.defer(result) if out is None else out
    if out is None:
        return pending.redefine(target, result)
    target.result.unbind()
    return target.result.settle(target, out)


def _lowered(target: Tensor, scatter: _Scatter, include_self: bool, in_place: bool) -> OptTensor:
    if scatter.operation in (table.SCATTER_MAX, table.SCATTER_MIN):
        out = scatter.into(Value(target.clone() if in_place else target), include_self).lowered()
        return target.copy_(out) if in_place and out is not None else out
    is_mean = scatter.operation is table.SCATTER_MEAN
    total = scatter._replace(operation=table.SCATTER_SUM).into(None, True).lowered()
    if total is None:
        return None
    if include_self and not is_mean:
        return target.add_(total) if in_place else total.add_(target)
    sizes = [-1 if axis == scatter.dim else 1 for axis in range(target.dim())]
    counts = hoist.counts(scatter.rows, scatter.shape[scatter.dim]).view(sizes)
    out = total + (target if include_self else target.masked_fill(counts > 0, 0))
    out = out / (counts + 1 if include_self else counts.clamp(min=1)) if is_mean else out
    return target.copy_(out) if in_place else out


def _deferred(target: Tensor, scatter: _Scatter, include_self: bool, in_place: bool) -> OptTensor:
    """In place, the target's object turns lazy, which it can only if nothing shares its memory."""
    initial = operands.leaf_of(target, scatter.source.state)
    if initial is None or target.requires_grad or scatter.source.node is None:
        return None
    result = scatter.into(initial, include_self)
    if not in_place:
        return pending.defer(result)
    if not subclasses.is_exclusive(target) or target.is_inference() != result.state.is_inference:
        return None
    lazy = LazyTensor.of(result)
    if not subclasses.swap_tensors(target, lazy):
        return None
    initial.hold(lazy)  # this object is now the old target
    return pending.defer(result, target)  # type: ignore[arg-type]


RULES: dict[object, Any] = {
    "torch_scatter::scatter_max": partial(_scatter_extremum, "amax"),
    "torch_scatter::scatter_min": partial(_scatter_extremum, "amin"),
}
for _reduce in ("sum", "mean"):
    RULES[f"torch_scatter::segment_{_reduce}_coo"] = partial(_segment_coo, _reduce)
    RULES[f"torch_scatter::segment_{_reduce}_csr"] = partial(_segment_csr, _reduce)
for _rule in (index_add, scatter_add, scatter_reduce, index_put):
    for _owner in (torch, Tensor):
        RULES[getattr(_owner, _rule.__name__)] = partial(_rule, False)
    RULES[getattr(Tensor, f"{_rule.__name__}_")] = partial(_rule, True)
