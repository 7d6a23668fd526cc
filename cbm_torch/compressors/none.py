"""No compression: the rows as they are, for the kernel alone."""

import torch

from cbm_torch.compressors.rows import Rows
from cbm_torch.plan import NO_PARENT, Plan


def none(rows: Rows, subtract: bool) -> Plan:
    parent = torch.full((len(rows.indptr) - 1,), NO_PARENT, dtype=torch.int32, device="cpu")
    return Plan(rows.indptr, rows.indices.clone(), parent, rows.columns)
