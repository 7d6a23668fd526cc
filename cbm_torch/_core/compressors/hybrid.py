"""A compression tree whose deltas share sums."""

from cbm_torch._core.compressors.tree import tree
from cbm_torch._core.compressors.virtual import share_sums
from cbm_torch._core.plan import Plan
from cbm_torch._core.rows import Rows


def hybrid(rows: Rows, subtract: bool, *, alpha: int = 0, min_gain: int = 1) -> Plan:
    return share_sums(rows, tree(rows, subtract, alpha=alpha), min_gain)
