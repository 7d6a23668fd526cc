"""No compression: the rows as they are, for the kernel alone."""

from cbm_torch.compressors.rows import Rows
from cbm_torch.plan import Plan


def none(rows: Rows, subtract: bool) -> Plan:
    return Plan.plain(rows.indptr, rows.indices.clone(), rows.columns)
