"""Chooses how to compress."""

from cbm_torch.compressors.none import none
from cbm_torch.compressors.rows import Rows
from cbm_torch.compressors.tree import tree
from cbm_torch.plan import Plan


def auto(rows: Rows, subtract: bool) -> Plan:
    # Reading a parent costs about as much as an entry, and keeping it as much again.
    plan = tree(rows, subtract, alpha=2)
    return plan if plan.entries < 0.9 * len(rows.indices) else none(rows, subtract)
