"""Lets compressors, which know only sets, take repeated entries.

Each copy of a column stands in as a column of its own. Once the plan is made, the stand-ins are
renamed to the inputs they came from. A large count is written in binary instead, with shared sums
that double the input.
"""

import numpy as np
import scipy.sparse as sp

from cbm_torch._compat.native import MAX_SIZE
from cbm_torch._core.plan import Plan

# Up to here a count is so many copies. Beyond, binary takes fewer entries, doublings included.
_MAX_COPIES = 16


def _positions(lengths: np.ndarray) -> np.ndarray:
    """0, 1, … within each of the runs of these lengths."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


class StandIns:
    """`pattern` has the entries of a matrix of counts, each once, in columns that stand in."""

    def __init__(self, counts: sp.csr_array) -> None:
        self.pattern = counts
        self._columns = counts.shape[1]
        self._inputs: np.ndarray | None = None
        has_repeats = counts.data.max(initial=1) > 1
        # Compressors keep tables by column, so mostly empty columns are squeezed out too.
        mostly_empty = self._columns > 4 * counts.nnz + 2**20
        if not (has_repeats or mostly_empty):
            return
        if mostly_empty:
            used, columns = np.unique(counts.indices, return_inverse=True)
        else:
            used, columns = np.arange(self._columns), counts.indices

        # Stand-in k of a column is a copy if k < _MAX_COPIES, and bit k - _MAX_COPIES otherwise.
        repeated = np.flatnonzero(counts.data > 1)
        owner, kinds = self._spell(counts.data[repeated].astype(np.int64))
        owner = repeated[owner]
        widths = np.ones(len(used), np.int64)
        np.maximum.at(widths, columns[owner], kinds + 1)
        if widths.sum() > MAX_SIZE:
            raise ValueError("the matrix's columns and repeats together exceed 32-bit indices")
        first = (np.cumsum(widths) - widths).astype(np.int32)

        is_first = np.diff(owner, prepend=-1) != 0
        indices = first[columns]
        indices[owner[is_first]] += kinds[is_first].astype(np.int32)
        later = owner[~is_first]
        indices = np.insert(indices, later + 1, first[columns[later]] + kinds[~is_first])
        indptr = counts.indptr + np.searchsorted(later, counts.indptr)
        shape = counts.shape[0], int(widths.sum())
        self.pattern = sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape=shape)
        self._inputs = np.repeat(used.astype(np.int64), widths)
        self._doubled = _positions(widths) > _MAX_COPIES

    @staticmethod
    def _spell(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of an index into `counts` and a kind of stand-in, in ascending order."""
        large = counts > _MAX_COPIES
        lengths = np.where(large, np.frexp(counts)[1], counts)
        owner, place = np.repeat(np.arange(len(counts)), lengths), _positions(lengths)
        binary = large[owner]
        kept = ~binary | (counts[owner] >> place & 1 == 1)
        return owner[kept], (place + _MAX_COPIES * binary)[kept]

    def restore(self, plan: Plan) -> Plan:
        """A plan for `pattern`, rewritten for the matrix of counts."""
        if self._inputs is None:
            return plan
        doublings = int(self._doubled.sum())
        if self._columns + doublings + plan.sums > MAX_SIZE:
            raise ValueError("the matrix's columns and shared sums together exceed 32-bit indices")
        operand = self._inputs.copy()
        operand[self._doubled] = self._columns + np.arange(doublings)
        halves = operand[np.flatnonzero(self._doubled) - 1]
        operand = np.append(operand, self._columns + doublings + np.arange(plan.sums))
        # Index ~k counts from the end, so one table renames terms of both signs.
        renamed = np.append(operand, ~operand[::-1]).astype(np.int32)
        indptr, terms, parent = plan.arrays
        return Plan.from_arrays(
            np.append(2 * np.arange(doublings), indptr + 2 * doublings),
            np.append(np.repeat(halves, 2).astype(np.int32), renamed[terms]),
            parent,
            self._columns,
        )
