"""Virtual nodes: sums that many rows share, on several levels. The plan only adds.

From Karande, Chellapilla and Andersen, "Speeding Up Algorithms on Compressed Web Graphs". Rows are
grouped by MinHash as there. Each group is then mined for frequent pairs: see csrc/compress/miner.h.
The paper's own miner, in csrc/compress/prefix_trees.h, is quicker and finds less.
"""

from typing import NamedTuple

from cbm_torch._compat.native import ops
from cbm_torch._core.compressors.tree import Search, tree
from cbm_torch._core.plan import Plan
from cbm_torch._core.rows import Rows


class Mining(NamedTuple):
    """How hard to look for shared sums, as in csrc/compress/miner.h."""

    effort: int = 0  # the most steps for each entry
    advance: int = 0  # those of them that need not be earned
    reward: int = 0  # the steps that a saved entry earns
    phases: int = 0  # of the paper's prefix trees, which then take the place of pairs
    slices: int = 1  # ranges of columns that are mined apart


THOROUGH = Mining(effort=1000, advance=1000)


def virtual(rows: Rows, subtract: bool, *, min_gain: int = 1) -> Plan:
    """A virtual node is kept only if it saves at least `min_gain` entries."""
    return share_sums(rows, with_identical_rows_linked(rows), min_gain)


def with_identical_rows_linked(rows: Rows) -> Plan:
    """A row that repeats an earlier one needs no virtual node: it takes that row as its parent."""
    return tree(rows, False, Search(effort=0, neighbours=0), alpha=0)


def share_sums(
    rows: Rows, plan: Plan, min_gain: int, mining: Mining = THOROUGH, nested: bool = True
) -> Plan:
    """Rewrites a plan that has no shared sums yet."""
    monitor = rows.progress.begin("mining shared sums")
    indptr, terms, parent = ops.share_sums(*plan.fields, nested, min_gain, *mining, monitor)
    return Plan(indptr, terms, parent, plan.columns)
