"""Chooses the schedule on which a plan runs. csrc/schedule/schedule.h describes them."""

from torch import Tensor

from cbm_torch._core.plan import Plan

_AVX512 = 2
_CACHE_LINE = 64
# Rows from this size on wait for memory, if all of x is at least so large.
_WIDE_ROW, LARGE_X = 2 * _CACHE_LINE, 2**21
# Finding communities takes as long as about ten products, so a matrix used less does without.
_PRODUCTS_BEFORE_TOUR = 16


def schedule_for(plan: Plan, row_bytes: int, target: int) -> Tensor:
    if sweeps(plan, row_bytes, target):
        return plan.sweep
    waits = row_bytes >= _WIDE_ROW and plan.columns * row_bytes >= LARGE_X
    return plan.tour if waits and next(plan.wide_products) >= _PRODUCTS_BEFORE_TOUR else plan.walk


def sweeps(plan: Plan, row_bytes: int, target: int) -> bool:
    """A sweep adds in another order than a walk, so the choice must not depend on the threads."""
    if row_bytes <= _CACHE_LINE // 4:
        return True
    if row_bytes <= _CACHE_LINE // 2:
        return plan.reuse >= 2
    return target == _AVX512 and row_bytes <= _CACHE_LINE and plan.reuse >= 8
