"""Runs a plan, or the lists of a graph, on the native kernel. Nothing here knows of gradients."""

import os

import torch
from torch import Tensor

from cbm_torch._compat.native import ops
from cbm_torch._core import pool
from cbm_torch._core.edges import Edges
from cbm_torch._core.plan import Plan
from cbm_torch._core.structure import Structure, Variant
from cbm_torch._core.types import OptTensor

# The instruction sets that this processor runs. The last is the default.
TARGETS = ("baseline", "avx2", "avx512")[: ops.target_count()]
HAS_MKL: bool = ops.has_mkl()
_MKL_TARGET, _AVX512 = -1, 2
_ONE_NUMBER, _AVX2_REGISTER, _CACHE_LINE = 8, 32, 64  # bytes
_SUM, _MAX, _OR = range(3)
_multiply = ops.multiply.default


def _chosen_target() -> int:
    name = os.environ.get("CBM_TARGET", TARGETS[-1])
    if name not in TARGETS:
        raise ValueError(f"CBM_TARGET must be one of {', '.join(TARGETS)} here, not {name!r}")
    return TARGETS.index(name)


target = _chosen_target()


def sweeps(plan: Plan, row_bytes: int) -> bool:
    """Whether copying x into a compact panel first will pay.

    The layouts add in different orders, so the choice must not depend on the threads.
    """
    if row_bytes <= _ONE_NUMBER:
        return True
    if row_bytes <= (_CACHE_LINE if target == _AVX512 else _AVX2_REGISTER):  # one register
        # A walk sorts unrelated rows by length too, so a sweep has less to offer those.
        return plan.reuse >= (2 if plan.links else 8)
    # Wide rows gain on dense graphs, as long as a panel of the copy fits in the caches.
    if plan.reuse < 48:
        return False
    if target == _AVX512:  # where a walk is so quick that the copy must also align the rows
        return row_bytes % _CACHE_LINE != 0 and plan.columns <= 2**14
    return plan.columns <= 2**18


def run(
    structure: Structure,
    variant: Variant,
    backend: str,
    x: Tensor,
    left: Tensor | None,
    right: Tensor | None,
    bias: Tensor | None,
) -> Tensor:
    """diag(left) A diag(right) x + bias. The vectors have the type in which x is summed."""
    plan = structure.plan_for(variant)
    width = x.shape[-1] if x.dim() > 1 else 1
    x, spare = _operands(x, plan.rows, contiguous=backend == "mkl")
    if backend == "mkl":
        out, trusted = _multiply(plan.walk, x, left, right, bias, None, _SUM, _MKL_TARGET, spare)
    else:
        schedule = plan.sweep if sweeps(plan, width * x.itemsize) else plan.walk
        out, trusted = _multiply(schedule, x, left, right, bias, None, _SUM, target, spare)
    if trusted:
        return out
    # An infinity or a NaN was subtracted, and so reached rows that do not contain it.
    return run(structure, variant._replace(add_only=True), backend, x, left, right, bias)


def run_lists(
    edges: Edges, weights: OptTensor, x: Tensor, left: OptTensor, right: OptTensor, bias: OptTensor
) -> Tensor:
    """As `run`, where A has these weights on these edges, or ones."""
    x, spare = _operands(x, edges.shape[0])
    return _multiply(edges.lists, x, left, right, bias, weights, _SUM, target, spare)[0]


def _operands(x: Tensor, rows: int, contiguous: bool = False) -> tuple[Tensor, OptTensor]:
    """x with contiguous rows, and memory for the result if the pool has some."""
    shape = x.shape
    if not x.is_contiguous() and (contiguous or (x.dim() > 1 < shape[-1] and x.stride(-1) != 1)):
        x = pool.empty(x, shape).copy_(x)
    return x, pool.spare(x, (*shape[:-2], rows, shape[-1]) if len(shape) > 1 else (rows,))


def maximum(structure: Structure, variant: Variant, x: Tensor) -> Tensor:
    """The largest of the rows of x that each row of A names, or 0 if it names none."""
    plan = structure.plan_for(variant._replace(add_only=True))
    spare = pool.spare(x, (plan.rows, x.shape[1]))
    return _multiply(plan.walk, x.contiguous(), None, None, None, None, _MAX, target, spare)[0]


def spread_over_ties(
    structure: Structure, variant: Variant, x: Tensor, v: Tensor, transposed: bool
) -> Tensor:
    """J v, or Jᵀ v, where J is the Jacobian of `maximum` at x. Both are matrices."""
    plan = structure.plan_for(variant._replace(add_only=True))
    return ops.spread_over_ties(plan.sweep, x.contiguous(), v.contiguous(), transposed)


def bitwise_or(structure: Structure, variant: Variant, words: Tensor) -> Tensor:
    """For each row of A, the OR of the rows of an int64 matrix that it names."""
    plan = structure.plan_for(variant._replace(add_only=True))
    out, _ = _multiply(
        plan.walk, words.view(torch.float64), None, None, None, None, _OR, target, None
    )
    return out.view(torch.int64)


def push(
    structure: Structure, variant: Variant, indices: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """A x for a sparse float64 x. Adding only, it touches no column that cancels out again."""
    plan = structure.plan_for(variant.flipped()._replace(add_only=True))
    return ops.push(*plan.fields, indices.contiguous(), values.contiguous())
