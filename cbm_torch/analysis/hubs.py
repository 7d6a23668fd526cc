"""Hubs and authorities.

HITS is from Kleinberg, "Authoritative Sources in a Hyperlinked Environment", and SALSA from Lempel
and Moran, "The Stochastic Approach for Link-Structure Analysis (SALSA) and the TKC Effect".
"""

from contextlib import suppress

import numpy as np
import torch
from scipy.sparse.linalg import ArpackError, eigsh
from torch import Tensor

from cbm_torch.analysis import common
from cbm_torch.analysis.common import inverse
from cbm_torch.analysis.virtual_graph import VirtualGraph

Scores = tuple[Tensor, Tensor]
# The chance of standing still, without which a walk between hubs and authorities is periodic.
_LAZINESS = 0.25


def hits(A: common.Links, tol: float = 1e-10, *, max_iter: int = 1000) -> Scores:
    """(hubs, authorities): the top singular vectors of A, in float64, each adding up to 1.

    A graph without links gives zeros.

    Args:
        A: a square matrix in which A[i, j] counts or weighs the links i → j.
        tol: bounds the L1 change of the last step.
        max_iter: after this many steps, ConvergenceError is raised.

    Returns:
        Two vectors of shape [nodes].

    >>> star = cbm.from_edge_index(torch.tensor([[0, 0], [1, 2]]))
    >>> [scores.tolist() for scores in cbm.hits(star)]
    [[1.0, 0.0, 0.0], [0.0, 0.5, 0.5]]
    """
    A, _ = common.moderated(common.links(A))
    common.check_limits(tol, max_iter)
    x = A.T.storage.weighted_row_sums().clone()
    if not x.any():
        return x, x.clone()

    def settle(start: Tensor) -> tuple[Tensor, float]:
        return common.iterate(lambda a: _unit(A.T @ (A @ a)), _unit(start), tol, max_iter)

    # Power steps come first: where the top singular value is repeated, they define the answer.
    authorities, residual = settle(x)
    if not residual <= tol and len(x) > 2:
        with suppress(ArpackError):
            operator, start = A.to_linear_operator(), authorities.numpy()
            top = eigsh(operator.T @ operator, 1, v0=start, maxiter=max_iter, tol=tol / 100)[1]
            authorities, residual = settle(torch.from_numpy(np.abs(top[:, 0])))
    scores = _unit(A @ authorities), authorities
    if not residual <= tol:
        raise common.not_converged("HITS", residual, tol, scores)
    return scores


def salsa(
    A: common.Links, tol: float = 1e-10, method: str = "direct", *, max_iter: int = 100_000
) -> Scores:
    """(hubs, authorities): where a walk settles that follows links forwards and back in turn.

    Each adds up to 1. A component's share is its share of all hubs, or of all authorities.

    Args:
        A: a square matrix in which A[i, j] counts or weighs the links i → j.
        tol: bounds the L1 change of the last step.
        method: "direct" uses the known limit, a node's share of its component's links. "power"
            runs the walk, and "markov" runs it on the graph of virtual nodes. Both are slow on
            graphs that mix slowly.
        max_iter: after this many steps, ConvergenceError is raised.

    Returns:
        Two float64 vectors of shape [nodes].

    >>> star = cbm.from_edge_index(torch.tensor([[0, 0], [1, 2]]))
    >>> [scores.tolist() for scores in cbm.salsa(star)]
    [[1.0, 0.0, 0.0], [0.0, 0.5, 0.5]]
    """
    A, _ = common.moderated(common.links(A))
    common.check_limits(tol, max_iter)
    common.check_method(method, "direct", "power", "markov")
    degrees = A.storage.weighted_row_sums(), A.T.storage.weighted_row_sums()
    if not degrees[0].any():
        return degrees[0].clone(), degrees[1].clone()
    graph = VirtualGraph(A)
    start = _unit((degrees[1] > 0).double())
    if method == "direct":
        found, residual = degrees, 0.0
    elif method == "power":
        forward, back = A.T.scale(right=inverse(degrees[0])), A.scale(right=inverse(degrees[1]))
        last, residual = common.iterate(lambda a: forward @ (back @ a), start, tol, max_iter)
        found = back @ last, last
    else:
        found, residual = _walk_virtual_nodes(graph, start, tol, max_iter)
    hubs, authorities = map(_share_by_component, found, degrees, graph.components())
    if not residual <= tol:
        raise common.not_converged("SALSA", residual, tol, (hubs, authorities))
    return hubs, authorities


def _walk_virtual_nodes(
    graph: VirtualGraph, start: Tensor, tol: float, max_iter: int
) -> tuple[Scores, float]:
    """Definition 4.5 of Karande et al.: a score changes its kind only on reaching a real node."""
    forward, back, real = graph.forward_walk().T, graph.backward_walk().T, graph.real

    def step(state: Tensor) -> Tensor:
        hubs, authorities = state.view(2, -1)
        ahead, behind = forward @ hubs, back @ authorities
        moved = torch.cat([behind[:real], ahead[real:], ahead[:real], behind[real:]])
        return moved.lerp_(state, _LAZINESS)

    state = torch.cat([torch.zeros(graph.size, dtype=torch.float64), graph.padded(start)])
    state, residual = common.iterate(step, state, tol, max_iter)
    return (state[:real], state[graph.size :][:real]), residual


def _share_by_component(scores: Tensor, degrees: Tensor, component: Tensor) -> Tensor:
    takes_part = (degrees > 0).double()
    scores = scores.clamp(min=0) * takes_part
    members, totals = (component.bincount(weights)[component] for weights in (takes_part, scores))
    return scores * inverse(totals) * members / takes_part.sum()


def _unit(x: Tensor) -> Tensor:
    x = x.clamp(min=0)  # a plan that subtracts can leave -1e-20 where the score is 0
    return x / common.column_totals(x)
