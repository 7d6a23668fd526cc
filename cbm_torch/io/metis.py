"""METIS graphs, as Karypis's manual defines them.

The header is `nodes edges [fmt [ncon]]`. Line i then lists node i's neighbours, counted from 1, so
that each edge appears twice. The three digits of `fmt` say whether a line starts with a size,
whether `ncon` node weights follow, and whether each neighbour has an edge weight after it.
"""

import numpy as np
import scipy.sparse as sp

from cbm_torch._compat.native import ops
from cbm_torch.io.graph import Graph, check_claim, numbered
from cbm_torch.io.text import as_tensor

_FORMATS = (0, 1, 10, 11, 100, 101, 110, 111)


def resemblance(head: bytes, whole: bool) -> str:
    """Says "no"; "maybe" if it could be an edge list too; or "yes" if lines differ in length."""
    lines = [
        line.split() for line in head[: 2**16].splitlines() if not line.lstrip().startswith(b"%")
    ]
    lines = lines if whole and len(head) <= 2**16 else lines[:-1]
    filled = [line for line in lines if line]
    if not filled or not all(word.isdigit() and len(word) < 19 for line in filled for word in line):
        return "no"
    header = [*map(int, filled[0]), 0]
    if not 3 <= len(header) <= 5 or header[2] not in _FORMATS or header[0] < len(filled) - 1:
        return "no"
    if header[0] == 0 or any(
        int(word) == 0 for line in filled[1:] for word in line if not header[2]
    ):
        return "no"
    return "yes" if len({len(line) for line in filled}) > 1 else "maybe"


def read(text: bytes) -> Graph:
    indptr, values, lines = (array.numpy() for array in ops.read_integer_lines(as_tensor(text)))
    top = int(np.searchsorted(indptr, 1)) - 1  # blank lines may precede the header
    header: list[int] = values[: indptr[top + 1]].tolist() if len(values) else []
    if not 2 <= len(header) <= 4 or (*header, 0)[2] not in _FORMATS:
        raise ValueError("a METIS file starts with `nodes edges [fmt [ncon]]`")
    nodes, edges, form, node_weights = header + [0, 1][len(header) - 2 :]
    check_claim(nodes, 2 * edges, len(values))
    if not 0 <= node_weights <= len(values):
        raise ValueError(f"line {lines[top]}: ncon cannot be {node_weights}")
    # An editor may have dropped the last line end, and with it one isolated node.
    lengths = np.append(np.diff(indptr[top + 1 :]), 0)
    lines = np.append(lines[top + 1 :], lines[-1] + 1)
    if len(lengths) < nodes:
        raise ValueError(
            f"the header claims {nodes:,} nodes, but {len(lengths) - 1:,} lines follow"
        )

    def refuse(faulty: np.ndarray, cause: str, rows: np.ndarray | None = None) -> None:
        if faulty.any():
            first = faulty.argmax()
            raise ValueError(f"line {lines[first if rows is None else rows[first]]}: {cause}")

    refuse(
        (np.arange(len(lengths)) >= nodes) & (lengths > 0), f"the header has only {nodes:,} nodes"
    )
    lengths, values = lengths[:nodes], values[len(header) :]
    lead, step = form // 100 + form // 10 % 10 * max(1, node_weights), 1 + form % 10
    refuse((lengths < lead) | ((lengths - lead) % step != 0), "a weight is missing")
    is_entry = np.ones(len(values), bool)
    is_entry[(np.cumsum(lengths) - lengths)[:, None] + np.arange(lead if nodes else 0)] = False
    entries = values[is_entry].reshape(-1, step)
    rows, columns = np.repeat(np.arange(nodes), (lengths - lead) // step), entries[:, 0] - 1
    refuse((columns < 0) | (columns >= nodes), f"a neighbour is not from 1 to {nodes}", rows)

    weights = entries[:, 1] if step == 2 else np.ones(len(rows), np.int32)
    matrix = sp.coo_array((weights, (rows, columns)), shape=(nodes, nodes)).tocsr()
    refuse(
        np.diff((matrix != matrix.T).indptr) > 0, "an edge of this node is listed at one end only"
    )
    if 2 * edges not in (len(rows), len(rows) + np.count_nonzero(rows == columns)):
        raise ValueError(
            f"the header states {edges:,} edges, but the lines hold {len(rows) / 2:,g}"
        )
    return numbered(matrix, 1)
