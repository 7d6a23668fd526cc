"""The maximum over each row's entries, with the gradients that PyG gives it.

Where several entries tie, they share the gradient evenly.
"""

from typing import Any

import torch
from torch import Tensor

from cbm_torch._compat.modes import BatchInfo, Context, Dims, is_eager, is_traced
from cbm_torch._core.structure import Structure, Variant
from cbm_torch._core.types import OptTensor
from cbm_torch._ops import kernel
from cbm_torch._ops.function import Gradients, Needs, Operator
from cbm_torch._ops.product import (
    operator_arguments,
    restore,
    row_sums,
    scaled,
    summed_dtype,
)


def extremum(
    structure: Structure,
    variant: Variant,
    x: Tensor,
    left: OptTensor,
    right: OptTensor,
    largest: bool,
) -> Tensor:
    """The largest or smallest left[i] · right[j] · x[j] over the entries (i, j) of each row."""
    terms = side_by_side(x)
    if right is not None:
        terms = scaled(terms, right, row_sums(structure, variant.flipped()))

    def find(is_maximum: bool) -> Tensor:
        if is_maximum:
            return _apply(terms, None, False, (structure, variant))
        return 0 - _apply(-terms, None, False, (structure, variant))

    out = find(largest)
    if left is not None:
        if not is_eager() or (left < 0).any():
            out = torch.where(left[:, None] < 0, find(not largest), out)
        out = scaled(out, left, row_sums(structure, variant))
    return in_form_of(x, out)


def side_by_side(x: Tensor) -> Tensor:
    """[nodes, all else] from [nodes] or [..., nodes, width], in the type of sums."""
    wide = x.to(summed_dtype(x))
    return wide[:, None] if x.dim() == 1 else wide.movedim(-2, 0).flatten(1)


def in_form_of(x: Tensor, out: Tensor) -> Tensor:
    """Undoes `side_by_side(x)` for a result, which may have other rows."""
    if x.dim() == 1:
        out = out[:, 0]
    elif x.dim() > 2:
        out = out.unflatten(1, (*x.shape[:-2], x.shape[-1])).movedim(0, -2)
    return out.to(x.dtype, memory_format=torch.contiguous_format, copy=x.dim() != 2)


def _apply(x: Tensor, v: OptTensor, transposed: bool, matrix: tuple[Structure, Variant]) -> Tensor:
    if is_traced():
        return _operator(x, v, transposed, *operator_arguments(*matrix))
    return _Maximum.call(x, v, transposed, matrix)


def _run(x: Tensor, v: OptTensor, transposed: bool, matrix: tuple[Structure, Variant]) -> Tensor:
    """The maxima if v is None. Otherwise their Jacobian at x, or its transpose, times v."""
    if v is None:
        return kernel.maximum(*matrix, x)
    return kernel.spread_over_ties(*matrix, x, v, transposed)


def _remember(ctx: Context, x: Tensor, v: OptTensor, transposed: bool, *tensors: Tensor) -> None:
    ctx.is_maximum = v is None
    ctx.transposed = transposed
    ctx.save_for_backward(x, *tensors)


class _Maximum(Operator):
    """The Jacobian is constant between ties, so its products have a derivative only in v."""

    @staticmethod
    def forward(
        x: Tensor, v: OptTensor, transposed: bool, matrix: tuple[Structure, Variant]
    ) -> Tensor:
        return _run(x, v, transposed, matrix)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, v, transposed, ctx.matrix = inputs
        _remember(ctx, x, v, transposed)
        ctx.save_for_forward(x)

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        back = _apply(ctx.saved_tensors[0].detach(), grad, not ctx.transposed, ctx.matrix)
        return (back, None) if ctx.is_maximum else (None, back)

    @staticmethod
    def jvp(ctx: Context, *tangents: Tensor) -> Tensor:
        tangent = tangents[0 if ctx.is_maximum else 1]
        return _apply(ctx.saved_tensors[0], tangent, ctx.transposed, ctx.matrix)

    @staticmethod
    def vmap(info: BatchInfo, dims: Dims, *inputs: Any) -> tuple[Tensor, int]:
        def widened(tensor: Tensor, dim: int | None) -> Tensor:
            batched = tensor[:, None] if dim is None else tensor.movedim(dim, 1)
            return batched.expand(-1, info.batch_size, -1).flatten(1)

        x, v, transposed, matrix = inputs
        v = None if v is None else widened(v, dims[1])
        out = _apply(widened(x, dims[0]), v, transposed, matrix)
        return out.unflatten(1, (info.batch_size, -1)), 1


# Exported programs store calls to this operator, so its signature may only gain defaults.
@torch.library.custom_op("cbm_torch::maximum", mutates_args=(), device_types="cpu")
def _operator(
    x: Tensor,
    v: OptTensor,
    transposed: bool,
    indptr: Tensor,
    terms: Tensor,
    parent: Tensor,
    columns: int,
    header: str,
    variant: list[int],
) -> Tensor:
    return _run(x, v, transposed, restore(indptr, terms, parent, columns, header, variant))


@_operator.register_fake
def _operator_shape(x: Tensor, v: OptTensor, transposed: bool, *matrix: Any) -> Tensor:
    _, _, parent, columns, _, variant = matrix
    return x.new_empty(columns if transposed != bool(variant[0]) else parent.shape[0], x.shape[1])


def _operator_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
    _remember(ctx, *inputs[:6])
    ctx.constants = inputs[6:]


def _operator_backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
    x, *plan = ctx.saved_tensors
    back = _operator(x, grad, not ctx.transposed, *plan, *ctx.constants)
    return ((back, None) if ctx.is_maximum else (None, back)) + (None,) * 7


_operator.register_autograd(_operator_backward, setup_context=_operator_context)
