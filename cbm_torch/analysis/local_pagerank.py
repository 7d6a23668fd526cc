"""PageRank around a few nodes, by pushing weight along their links."""

from collections.abc import Mapping, Set

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from cbm_torch.analysis import common
from cbm_torch.analysis.distributions import named_weights, normalised

Seeds = Tensor | ArrayLike | Set[int] | Mapping[int, float]


def local_pagerank(
    A: common.Links, seeds: Seeds, damping: float = 0.85, tol: float = 1e-6
) -> Tensor:
    """Personalised PageRank whose work follows the part of the graph that it touches.

    This is the push of Andersen, Chung and Lang, "Local Graph Partitioning using PageRank Vectors".
    Scores are never too high, and what they lack of adding up to 1 is their L1 error.

    Args:
        A: a square matrix in which A[i, j] counts or weighs the links i → j.
        seeds: a node, a list or array of nodes, or a dict from node to weight.
        damping: the chance of following a link rather than jumping back to a seed.
        tol: a node stops pushing once it holds less than this for each of its links.

    Returns:
        A sparse float64 vector of shape [nodes].

    >>> path = cbm.from_edge_index(torch.tensor([[0, 1], [1, 2]]))
    >>> cbm.local_pagerank(path, 1, damping=0.5).to_dense()
    tensor([0.0000, 0.6667, 0.3333], dtype=torch.float64)
    """
    A = common.links(A)
    common.check_damping(damping)
    common.check_limits(tol, 1)
    if not isinstance(seeds, Mapping):
        listed = list(seeds) if isinstance(seeds, Set) else seeds
        seeds = dict.fromkeys(np.ravel(listed).tolist(), 1)
    homes, weights = named_weights(seeds, A.shape[0], "seeds")
    weights = normalised(weights, "seeds")
    counts, degrees = A.storage.row_sums(), A.storage.weighted_row_sums()

    def vector(nodes: list[Tensor], values: list[Tensor]) -> Tensor:
        parts = torch.cat(nodes)[None], torch.cat(values)
        return torch.sparse_coo_tensor(*parts, A.shape[:1], check_invariants=False).coalesce()

    waiting = vector([homes], [weights])
    settled_nodes, settled = [homes[:0]], [weights[:0]]
    while True:
        nodes, held = waiting.indices()[0], waiting.values()
        pushes = held > tol * counts[nodes].clamp(min=1)
        if not pushes.any():
            return vector(settled_nodes, settled)
        active, mass = nodes[pushes], held[pushes]
        settled_nodes.append(active)
        settled.append((1 - damping) * mass)
        moved = A.T @ vector([active], [damping * mass * common.inverse(degrees[active])])
        stuck = damping * common.column_totals(mass[degrees[active] == 0])
        waiting = vector(
            [nodes[~pushes], moved.indices()[0], homes],
            [held[~pushes], moved.values(), stuck * weights],
        )
