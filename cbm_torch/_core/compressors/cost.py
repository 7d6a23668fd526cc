"""A model of the kernel's time on wide features, in units of reading one row of x.

The prices were fitted to timings at widths from 128 to 500. A model, unlike a clock, makes the
same choice on every run and every machine.
"""

from cbm_torch._core.plan import Plan

_LINK = 0.5  # a parent waits in the nearest cache
_SUM = 10  # a shared sum is written, crosses between cores, and takes room from x in the caches
_ROW = 4  # writing the result
_COLUMN = 2  # the first read of each row of x, from main memory

# A shared sum must save more than it costs.
MIN_GAIN = _SUM + 2


def work(plan: Plan) -> float:
    """The part of the time that depends on the plan."""
    return plan.entries + _LINK * plan.links + _SUM * plan.sums


def floor(rows: int, columns: int) -> float:
    """The part that no compression removes."""
    return _ROW * rows + _COLUMN * columns


def cost(plan: Plan) -> float:
    return work(plan) + floor(plan.rows, plan.columns)


def expected_gain(plan: Plan, nnz: float) -> float:
    """How many times as fast as the same kernel on the uncompressed matrix."""
    return (nnz + floor(plan.rows, plan.columns)) / cost(plan) if cost(plan) else 1.0
