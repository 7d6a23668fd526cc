"""The graph of virtual nodes, on which Karande, Chellapilla and Andersen run their Markov chains.

Each link i → j of the matrix is one path from real node i, through virtual nodes, to real node j.
The virtual nodes are the shared sums of an add-only plan, and the rows that serve as parents.
A matrix with a value for each entry has none, and a diagonal that is kept apart bypasses them.
"""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from cbm_torch._core.plan import NO_PARENT, Plan
from cbm_torch.analysis.common import inverse
from cbm_torch.construct import compress
from cbm_torch.matrix import CompressedMatrix


class VirtualGraph:
    """Nodes 0 to `real` - 1 are the matrix's own, and the virtual ones follow."""

    def __init__(self, A: CompressedMatrix) -> None:
        storage = A.storage
        self.real = A.shape[0]
        if storage.values is None:
            links = _links(storage.structure.plan_for(storage.variant._replace(add_only=True)))
        else:
            links = storage.unscaled_scipy()
        self.size = links.shape[0]
        if storage.loops is not None:
            links = links + sp.diags_array(self.padded(storage.loops).numpy())
        self.edges = links.tocoo()
        self.edges.eliminate_zeros()
        self.matrix = compress(self.edges, "none")
        self._left, self._right = storage.scale_vectors()

    def padded(self, x: Tensor) -> Tensor:
        """With zeros for the virtual nodes."""
        return torch.cat([x, x.new_zeros(self.size - self.real, *x.shape[1:])])

    def forward_walk(self) -> CompressedMatrix:
        """X[u, v] = Δ(v) / Γ(u): each step is as likely as the weight of the links it leads to."""
        return self._walk(self.matrix, self._left, self._right)

    def backward_walk(self) -> CompressedMatrix:
        """The same against the links: the paper's Λ(u) / Φ(v)."""
        return self._walk(self.matrix.T, self._right, self._left)

    def components(self) -> tuple[Tensor, Tensor]:
        """For each node as a hub, and as an authority, the component that its links put it in."""
        sources, targets = self.edges.row, self.edges.col
        reached = self._reach(self.matrix.T, self._left).numpy()[sources] > 0
        leading = self._reach(self.matrix, self._right).numpy()[targets] > 0
        targets = np.where(targets < self.real, targets + self.size, targets)
        live = reached & leading
        edges = np.ones(live.sum(), bool), (sources[live], targets[live])
        graph = sp.coo_array(edges, shape=(self.size + self.real,) * 2)
        labels = torch.from_numpy(connected_components(graph, directed=False)[1]).long()
        return labels[: self.real], labels[self.size :]

    def _walk(self, edges: CompressedMatrix, starts: Tensor, ends: Tensor) -> CompressedMatrix:
        reach = self._reach(edges, ends)
        shares = inverse(edges @ reach)
        shares[: self.real] *= starts > 0
        return edges.scale(shares, reach)

    def _reach(self, edges: CompressedMatrix, ends: Tensor) -> Tensor:
        """Δ: a real node's own weight, or that of the real nodes that a virtual one leads to."""
        reach = self.padded(ends)
        while True:  # virtual nodes form no cycle, so each round settles one more level of them
            further = edges @ reach
            further[: self.real] = ends
            if torch.equal(further, reach):
                return reach
            reach = further


def _links(plan: Plan) -> sp.coo_array:
    indptr, terms, parent = plan.arrays
    parents = np.unique(parent[parent != NO_PARENT])
    size = plan.rows + plan.sums + len(parents)

    # A parent hands its links to a virtual node, which it shares with its children.
    holder = np.arange(plan.rows)
    holder[parents] = plan.rows + plan.sums + np.arange(len(parents))
    children = np.flatnonzero(parent != NO_PARENT)
    owners = np.repeat(np.append(plan.rows + np.arange(plan.sums), holder), np.diff(indptr))
    sources = np.concatenate([owners, holder[children], parents])
    targets = np.concatenate([terms, holder[parent[children]], holder[parents]])
    return sp.coo_array((np.ones(len(sources), np.int64), (sources, targets)), shape=(size, size))
