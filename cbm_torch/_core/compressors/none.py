"""No compression: the rows as they are, for the kernel alone."""

from cbm_torch._core.plan import Plan
from cbm_torch._core.rows import Rows


def none(rows: Rows, subtract: bool) -> Plan:
    return Plan.plain(rows.indptr, rows.indices.clone(), rows.columns)
