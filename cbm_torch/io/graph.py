"""What every reader returns, and the limits that they share."""

import re
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cbm_torch._compat.native import MAX_SIZE
from cbm_torch.io.faults import CutShort
from cbm_torch.io.options import Options

# A node costs memory even if it has no edge, so a few bytes must not be able to claim billions.
_MAX_BARE_NODES, _NODES_PER_ENTRY = 2**26, 16


@dataclass(frozen=True, eq=False)
class Graph:
    """`matrix[i, j]` counts or weighs the edges from `ids[i]` to `column_ids[j]`.

    Attributes:
        matrix: SciPy CSR of shape [sources, targets].
        ids: of shape [sources]: what the file calls each.
        column_ids: of shape [targets]. `ids` itself, unless the graph is bipartite or rectangular.

    >>> np.savetxt("link.txt", [[10, 20]], fmt="%d")
    >>> cbm.read_graph("link.txt").column_ids.tolist()
    [10, 20]
    """

    matrix: sp.csr_array
    ids: np.ndarray
    column_ids: np.ndarray


def numbered(matrix: sp.csr_array, first: int) -> Graph:
    """For formats that number their nodes from `first`."""
    rows, columns = matrix.shape
    ids = np.arange(first, first + rows)
    return Graph(matrix, ids, ids if rows == columns else np.arange(first, first + columns))


def as_ids(names: list[str]) -> np.ndarray:
    """Integers if that loses nothing, and otherwise the names."""
    are_integers = all(re.fullmatch("0|-?[1-9][0-9]{0,17}", name) for name in names)
    return np.array([*map(int, names)], np.int64) if are_integers else np.array(names, object)


def restated(graph: Graph, options: Options) -> Graph:
    """Applies weights=False and bipartite=True to a graph that its file holds as a matrix."""
    if options.weights is False:
        ones = graph.matrix.copy()
        ones.data = np.ones(ones.nnz, np.int32)
        graph = replace(graph, matrix=ones)
    return replace(graph, column_ids=graph.column_ids.copy()) if options.bipartite else graph


def check_claim(nodes: int, entries: int, most_entries: int) -> None:
    """Refuses a header's sizes, before anything is allocated for them."""
    if min(nodes, entries) < 0:
        raise ValueError("the header states a negative size")
    if entries > most_entries:
        raise CutShort(
            f"the header claims {entries:,} entries, more than the file can hold; is it cut short?"
        )
    limit = min(MAX_SIZE, _MAX_BARE_NODES + _NODES_PER_ENTRY * entries)
    if nodes > limit:
        raise ValueError(
            f"the header claims {nodes:,} nodes, past the limit of {limit:,} for its entries"
        )
