"""The plan of a transpose is the matrix's own, run backwards, until a better one would pay."""

import numpy as np

from cbm_torch._compat.modes import outside_autograd
from cbm_torch._compat.native import ops
from cbm_torch._core.compressors.cost import MIN_GAIN, work
from cbm_torch._core.plan import Plan

# Compressing an entry takes as long as reading this many numbers of x.
_BUILD_PRICE = 4096
_LEAST_ENTRIES = 100_000
# A schedule writes out the sums that cancel too much, which must not take much longer than this
# many passes over the matrix.
_MOST_CANCELLING = 16
# Backwards, a chain of parents is a running total. A schedule starts a longer one afresh so often,
# to bound its rounding, that the time would be quadratic.
_DEEPEST = 1000


def backwards(plan: Plan, for_speed: bool) -> Plan | None:
    """None if it would round too much. Unless it is `for_speed`, no shared sum is written out."""
    if not plan.is_plain and ops.depth(*plan.fields) > _DEEPEST:
        return None
    if plan.subtracts:
        indptr, terms, parent = plan.arrays
        unsigned = Plan.from_arrays(indptr, np.maximum(terms, ~terms), parent, plan.columns)
        if _total(unsigned) > _MOST_CANCELLING * _total(plan):
            return None
    return plan.transposed(MIN_GAIN if for_speed else 0)


def columns_to_repay(plan: Plan, reversed_plan: Plan) -> float | None:
    """After how many columns of x it would have been quicker to compress the transpose, if ever.

    The transpose is taken to compress as well as the matrix does.
    """
    if plan.is_plain:
        return None
    loss, entries = work(reversed_plan) - work(plan), _total(plan)
    return _BUILD_PRICE * entries / loss if loss > 0 and entries >= _LEAST_ENTRIES else None


def _total(plan: Plan) -> float:
    with outside_autograd():
        return float(plan.row_sums.sum())
