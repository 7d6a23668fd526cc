"""A compression tree whose deltas share sums."""

from cbm_torch.compressors.rows import Rows
from cbm_torch.compressors.tree import tree
from cbm_torch.compressors.virtual import share_sums
from cbm_torch.plan import Plan


def hybrid(rows: Rows, subtract: bool, *, alpha: int = 0, min_gain: int = 1) -> Plan:
    return share_sums(rows, tree(rows, subtract, alpha=alpha), min_gain)
