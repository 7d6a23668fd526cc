"""The compression tree: each row is a similar row plus and minus a few deltas.

From Alves et al., "Accelerating Graph Neural Networks Using a Novel Computation-Friendly Matrix
Compression Format". csrc/compress/tree.h has the algorithm.
"""

from typing import NamedTuple

from cbm_torch._compat.native import ops
from cbm_torch._core.plan import Plan
from cbm_torch._core.rows import Rows


class Search(NamedTuple):
    """How hard to look for parents."""

    effort: int  # the number of other rows that each entry may meet
    neighbours: int  # the number of possible parents that each row keeps


THOROUGH = Search(effort=160, neighbours=16)


def tree(rows: Rows, subtract: bool, search: Search = THOROUGH, *, alpha: int = 0) -> Plan:
    """A row takes a parent only if that saves more than `alpha` entries."""
    monitor = rows.progress.begin("finding similar rows")
    indptr, terms, parent = ops.tree(*rows.fields, alpha, subtract, *search, monitor)
    return Plan(indptr, terms, parent, rows.columns)
