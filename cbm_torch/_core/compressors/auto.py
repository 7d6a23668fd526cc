"""Chooses how to compress, by the cost model.

The candidates are no compression, and a tree whose deltas share sums. In that tree each parent is
a subset of its child, so the plan only adds. If it may subtract, a tree of nearest rows competes.
The searches are quicker than the named methods', and each is skipped when it has no hope.
"""

import numpy as np

from cbm_torch._compat.native import ops
from cbm_torch._core.compressors.cost import MIN_GAIN, cost, work
from cbm_torch._core.compressors.none import none
from cbm_torch._core.compressors.tree import Search, tree
from cbm_torch._core.compressors.virtual import share_sums
from cbm_torch._core.plan import Plan
from cbm_torch._core.rows import Rows

_SEARCH = Search(effort=24, neighbours=6)
_MINING_EFFORT = 90
# A plan that subtracts is less accurate, so it must be this much faster than one that does not.
_CLEARLY_FASTER = 1.1
# A matrix from this size on is first tried in part, and left alone if that saves under 2%.
_LARGE_ENTRIES, _SAMPLE_ENTRIES, _SAMPLE_RUNS, _HOPELESS = 2**20, 2**17, 4, 0.98


def auto(rows: Rows, subtract: bool) -> Plan:
    entries = len(rows.indices)
    if entries >= _LARGE_ENTRIES and _is_hopeless(rows):
        return none(rows, subtract)
    candidates = [none(rows, subtract)]
    adding_may_win = True
    if subtract:
        deltas = tree(rows, True, _SEARCH, alpha=1)
        hybrid = share_sums(rows, deltas, MIN_GAIN, _MINING_EFFORT)
        candidates.append(hybrid)
        # Adding alone leaves up to a third more work. It can compete where that work is a small
        # part of the time, or where the sums did more than the tree.
        sums_did_more = deltas.entries - hybrid.entries > entries - deltas.entries
        adding_may_win = hybrid.subtracts and (3 * work(hybrid) < cost(hybrid) or sums_did_more)
        del deltas
    if adding_may_win:
        subsets = tree(rows, False, _SEARCH, alpha=1)
        candidates.append(share_sums(rows, subsets, MIN_GAIN, 2 * _MINING_EFFORT))
    return min(candidates, key=_price)


def _price(plan: Plan) -> float:
    return cost(plan) * (_CLEARLY_FASTER if plan.subtracts else 1)


def _is_hopeless(rows: Rows) -> bool:
    """Compresses a few runs of rows, in an order that keeps similar ones together."""
    rows.progress.begin("trying a sample")
    order = ops.similar_order(*rows.fields).numpy()
    ends = np.cumsum(np.diff(rows.indptr.numpy())[order])
    run = max(_SAMPLE_ENTRIES, ends[-1] // 64) // _SAMPLE_RUNS
    starts = ends[-1] * (2 * np.arange(_SAMPLE_RUNS) + 1) // (2 * _SAMPLE_RUNS)
    bounds = np.searchsorted(ends, np.stack([starts, starts + run], 1))
    # Even very long rows need a few neighbours to resemble.
    chosen = np.unique(np.concatenate([order[a : max(b, a + 8)] for a, b in bounds]))
    sample = Rows.of(rows.to_csr()[chosen], rows.progress)
    plan = tree(sample, True, _SEARCH, alpha=1)
    if plan.entries >= _HOPELESS * len(sample.indices):
        plan = share_sums(sample, plan, MIN_GAIN, _MINING_EFFORT)
    return plan.entries >= _HOPELESS * len(sample.indices)
