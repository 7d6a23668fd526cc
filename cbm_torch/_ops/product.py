"""The product as PyTorch sees it: differentiable, batchable and traceable.

Eager code goes through an autograd Function, which torch.func can transform. torch.compile and
torch.export see the operator `cbm_torch::product`, whose arguments are the plan's own tensors.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from cbm_torch._compat.autograd import with_memory
from cbm_torch._compat.modes import (
    BatchInfo,
    Context,
    Dims,
    is_differentiated_or_batched,
    is_eager,
    is_legacy_batch,
    is_traced,
)
from cbm_torch._core.structure import Structure, Variant
from cbm_torch._core.types import OptTensor
from cbm_torch._ops import kernel
from cbm_torch._ops.dense import column_sums
from cbm_torch._ops.function import Gradients, Needs, Operator


class Unscaled(NamedTuple):
    """A product without scales, and how to count the entries in each row and in each column."""

    multiply: Callable[[Tensor], Tensor]
    row_lengths: Callable[[], Tensor]
    column_lengths: Callable[[], Tensor]

    def scaled_outside(
        self, x: Tensor, left: OptTensor, right: OptTensor, bias: OptTensor
    ) -> Tensor:
        """Leaves the scales to torch's own multiplication, which has every derivative."""
        out = x.to(summed_dtype(x))
        if right is not None:
            out = scaled(out, right, self.column_lengths())
        out = self.multiply(out)
        if left is not None:
            out = scaled(out, left, self.row_lengths())
        return (out if bias is None else out + bias).to(x.dtype)


def product(
    structure: Structure,
    variant: Variant,
    backend: str,
    x: Tensor,
    left: OptTensor = None,
    right: OptTensor = None,
    bias: OptTensor = None,
) -> Tensor:
    """diag(left) A diag(right) x + bias, for x of shape [columns] or [..., columns, width]."""
    dtype = summed_dtype(x)
    left, right, bias = packed(left, dtype), packed(right, dtype), packed(bias, dtype)
    if nothing_watches(x, left, right, bias):
        return kernel.run(structure, variant, backend, with_memory(x), left, right, bias)
    if is_differentiated_or_batched(left, right):
        bare = Unscaled(
            lambda x: product(structure, variant, backend, x),
            lambda: row_sums(structure, variant),
            lambda: row_sums(structure, variant.flipped()),
        )
        return bare.scaled_outside(x, left, right, bias)
    if is_traced() or is_legacy_batch(x):
        return _operator(x, left, right, bias, *operator_arguments(structure, variant), backend)
    return _Product.call(x, left, right, bias, (structure, variant, backend))


def nothing_watches(x: Tensor, *vectors: OptTensor) -> bool:
    """Whether the product may skip autograd, which takes longer than a small graph does."""
    if not is_eager() or is_legacy_batch(x):
        return False
    if torch.is_grad_enabled():
        for tensor in (x, *vectors):
            if tensor is not None and tensor.requires_grad:
                return False
    return True


def row_sums(structure: Structure, variant: Variant) -> Tensor:
    """The number of entries in each row, in float64."""
    if is_traced():
        ones = torch.ones(structure.shape(variant)[1], dtype=torch.float64)
        return product(structure, variant, "simd", ones)
    return structure.plan_for(variant).row_sums


def scaled(rows: Tensor, scale: OptTensor, counts: Tensor | None = None) -> Tensor:
    """As in CSR, the scale of a row whose count of entries is 0 touches nothing."""
    if scale is None:
        return rows
    scale = scale.to(rows.dtype)
    if counts is not None:
        scale = torch.where(counts > 0, scale, 0)
    return rows * (scale if rows.dim() == 1 else scale[:, None])


def with_loops(out: Tensor, loops: Tensor, x: Tensor, present: Tensor) -> Tensor:
    """Adds loops[i] · x[i] to row i of a new product. An absent loop lets no NaN through."""
    weights = loops.to(x.dtype) if x.dim() == 1 else loops.to(x.dtype)[:, None]
    if not is_eager() or is_legacy_batch(x):
        return out + weights * torch.where(present.view(weights.shape), x, 0)
    if present.all():
        return out.addcmul_(weights, x)
    axis, nodes = max(0, x.dim() - 2), present.nonzero()[:, 0]
    return out.index_add_(axis, nodes, weights[nodes] * x.index_select(axis, nodes))


def bias_gradient(grad: Tensor) -> Tensor:
    if grad.dim() == 2 and grad.dtype == summed_dtype(grad):
        return column_sums(grad)
    return grad.sum(list(range(grad.dim() - 1)), dtype=summed_dtype(grad))


def savable(*scales: OptTensor) -> list[OptTensor]:
    """Saving scales, rather than keeping them, lets autograd notice a change in place."""
    return [s.clone() if s is not None and s.is_inference() else s for s in scales]


def summed_dtype(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def packed(vector: OptTensor, dtype: torch.dtype) -> OptTensor:
    if vector is None or (vector.dtype is dtype and vector.is_contiguous()):
        return vector
    return vector.to(dtype).contiguous()


def _gradients(
    grad: Tensor, needs: Needs, transposed: Callable[[], Tensor]
) -> tuple[OptTensor, ...]:
    """One for each input. Only x, the first, and the bias, the fourth, have any."""
    gradients: list[OptTensor] = [None] * len(needs)
    if needs[0]:
        gradients[0] = transposed()
    if needs[3]:
        gradients[3] = bias_gradient(grad)
    return tuple(gradients)


class _Product(Operator):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        x, left, right, bias, (structure, variant, backend) = inputs
        return kernel.run(structure, variant, backend, x, left, right, bias)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, left, right, _, ctx.matrix = inputs
        scales = savable(left, right)
        ctx.save_for_backward(*scales)
        ctx.save_for_forward(*scales)

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        structure, variant, backend = ctx.matrix
        left, right = ctx.saved_tensors
        transposed = partial(product, structure, variant.flipped(), backend, grad, right, left)
        return _gradients(grad, needs, transposed)

    @staticmethod
    def jvp(ctx: Context, *tangents: Tensor) -> Tensor:
        structure, variant, backend = ctx.matrix
        left, right = ctx.saved_tensors
        return product(structure, variant, backend, tangents[0], left, right, tangents[3])

    @staticmethod
    def vmap(info: BatchInfo, dims: Dims, *inputs: Any) -> tuple[Tensor, int]:
        x, left, right, bias, (structure, variant, backend) = inputs
        x = x.expand(info.batch_size, *x.shape) if dims[0] is None else x.movedim(dims[0], 0)
        if x.dim() == 2:  # a batch of vectors is a matrix
            return product(structure, variant, backend, x.T, left, right), 1
        if dims[3] is None:
            return product(structure, variant, backend, x, left, right, bias), 0
        bias = bias.movedim(dims[3], 0).reshape(info.batch_size, *[1] * (x.dim() - 2), -1)
        return (product(structure, variant, backend, x, left, right) + bias).to(x.dtype), 0


def operator_arguments(structure: Structure, variant: Variant) -> tuple[Any, ...]:
    """A matrix as the tensors and constants that an operator can take."""
    flags = [int(variant.transposed), variant.diagonal, int(variant.add_only)]
    return *structure.plan.fields, structure.header, flags


# A loaded program has only the plan's tensors, so they must keep its schedules alive.
_KEPT_ALIVE = WeakIdKeyDictionary()


def restore(
    indptr: Tensor, terms: Tensor, parent: Tensor, columns: int, header: str, flags: list[int]
) -> tuple[Structure, Variant]:
    """The inverse of `operator_arguments`."""
    structure = Structure.restore(indptr, terms, parent, columns, header)
    if structure.plan.indptr is not indptr:
        _KEPT_ALIVE[indptr] = structure
    return structure, Variant(bool(flags[0]), flags[1], bool(flags[2]))


# Exported programs store calls to this operator, so its signature may only gain defaults.
@torch.library.custom_op("cbm_torch::product", mutates_args=(), device_types="cpu")
def _operator(
    x: Tensor,
    left: OptTensor,
    right: OptTensor,
    bias: OptTensor,
    indptr: Tensor,
    terms: Tensor,
    parent: Tensor,
    columns: int,
    header: str,
    variant: list[int],
    backend: str,
) -> Tensor:
    matrix = restore(indptr, terms, parent, columns, header, variant)
    left, right, bias = (packed(vector, summed_dtype(x)) for vector in (left, right, bias))
    return kernel.run(*matrix, backend, x, left, right, bias)


@_operator.register_fake
def _operator_shape(x: Tensor, *arguments: Any) -> Tensor:
    *_, parent, columns, _, variant, _ = arguments
    return result_like(x, columns if variant[0] else parent.shape[0])


def result_like(x: Tensor, rows: int) -> Tensor:
    shape = list(x.shape)
    shape[-2 if x.dim() > 1 else 0] = rows
    return x.new_empty(shape)


def _operator_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, left, right, _, indptr, terms, parent, *ctx.constants = inputs
    ctx.save_for_backward(left, right, indptr, terms, parent)


def _operator_backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
    left, right, *plan = ctx.saved_tensors
    columns, header, variant, backend = ctx.constants
    flipped = [1 - variant[0], *variant[1:]]
    transposed = partial(
        _operator, grad, right, left, None, *plan, columns, header, flipped, backend
    )
    return _gradients(grad, ctx.needs_input_grad, transposed)


_operator.register_autograd(_operator_backward, setup_context=_operator_context)
