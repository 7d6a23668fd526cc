"""Edges as a file lists them, on their way to a matrix."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
import torch

from cbm_torch._compat.native import MAX_SIZE, ops
from cbm_torch._core import csr
from cbm_torch._core.types import Shape
from cbm_torch.io.graph import Graph, as_ids
from cbm_torch.io.options import Options


@dataclass(frozen=True)
class Edges:
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None = None  # without them, a matrix counts the edges
    undirected: np.ndarray | bool = False  # for each edge, or for all
    names: list[str] | None = None  # what the ends stand for, unless they are ids themselves
    lone: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))  # sources of no edge

    def matrix(self, shape: Shape) -> sp.csr_array:
        """Takes the ends as indices, which must be in range."""
        if self.weights is None:
            matrix = csr.from_edges(self.sources, self.targets, shape)
        else:
            ends = self.sources, self.targets
            matrix = sp.coo_array((self.weights, ends), shape=shape).tocsr()
        if self.undirected is False:
            return matrix
        back = (self.sources != self.targets) & self.undirected
        weights = None if self.weights is None else self.weights[back]
        return matrix + Edges(self.targets[back], self.sources[back], weights).matrix(shape)

    def graph(self, options: Options) -> Graph:
        """Numbers the nodes as the options ask, and may overwrite the ends as it does."""
        if options.bipartite and options.undirected:
            raise ValueError("a bipartite graph cannot be made undirected; use its transpose")
        undirected = self.undirected if options.undirected is None else bool(options.undirected)
        sources = np.concatenate([self.sources, self.lone]) if len(self.lone) else self.sources
        targets = self.targets
        if options.num_nodes is not None:
            ids = column_ids = np.arange(options.num_nodes)
        elif options.bipartite:
            ids, (sources,) = _renumbered([sources], self.names)
            column_ids, (targets,) = _renumbered([targets], self.names)
            if self.names is not None and not options.names:  # one side may have numbers
                ids, column_ids = as_ids([*map(str, ids)]), as_ids([*map(str, column_ids)])
            undirected = False
        else:
            ids, (sources, targets) = _renumbered([sources, targets], self.names)
            column_ids = ids
        shape = csr.check_shape((len(ids), len(column_ids)), "the number of nodes")
        edges = replace(
            self, sources=sources[: len(targets)], targets=targets, undirected=undirected
        )
        return Graph(edges.matrix(shape), ids, column_ids)


def _renumbered(
    ends: list[np.ndarray], names: list[str] | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The ids that occur, sorted, and each end as an index into them."""
    if names is not None:
        return _renumbered_names(ends, names)
    low, high = min(int(e.min(initial=0)) for e in ends), max(int(e.max(initial=0)) for e in ends)
    if low < 0 or high > min(4 * len(ends[0]) + 2**20, MAX_SIZE - 1):
        ids, places = np.unique(np.concatenate(ends), return_inverse=True)
        return ids.astype(np.int64), np.split(places, [len(ends[0])])[: len(ends)]
    ends = [np.require(end, np.int32, ["C", "W"]) for end in ends]
    tensors = [torch.from_numpy(end) for end in (*ends, ends[0][:0])]
    return ops.renumber(tensors[0], tensors[1], high + 1).numpy(), ends


def _renumbered_names(
    ends: list[np.ndarray], names: list[str]
) -> tuple[np.ndarray, list[np.ndarray]]:
    def by_value(k: int) -> tuple[int, str, str]:
        digits = names[k].lstrip("0")
        return len(digits), digits, names[k]

    used = np.unique(ends[0]).tolist() if len(ends) == 1 else range(len(names))
    are_codes = all(re.fullmatch("[0-9]+", names[k]) for k in used)
    order = np.array(sorted(used, key=by_value if are_codes else names.__getitem__), int)
    place = np.zeros(len(names), np.int32)
    place[order] = np.arange(len(order))
    return np.array(names, object)[order], [place[end] for end in ends]
