"""Window references: each row is the best of the few rows before it, plus and minus deltas.

From Francisco et al., "Graph Compression for Adjacency-Matrix Multiplication". It builds in one
pass, and suits graphs whose order already keeps similar rows together, such as web crawls.
"""

from cbm_torch._compat.native import ops
from cbm_torch._core.plan import Plan
from cbm_torch._core.rows import Rows


def window(rows: Rows, subtract: bool, *, window: int = 16, slices: int = 1) -> Plan:
    """Each of `slices` equal ranges of columns takes its own reference."""
    for name, value in (("window", window), ("slices", slices)):
        if value < 1:
            raise ValueError(f"{name} must be at least 1, not {value}")
    monitor = rows.progress.begin("comparing nearby rows")
    indptr, terms, parent = ops.window(*rows.fields, window, slices, subtract, monitor)
    return Plan(indptr, terms, parent, rows.columns)
