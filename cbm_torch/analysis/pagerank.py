"""PageRank (Brin and Page, "The Anatomy of a Large-Scale Hypertextual Web Search Engine")."""

import numbers
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from cbm_torch import kernel
from cbm_torch.analysis import common
from cbm_torch.analysis.sharded import sharded_pagerank
from cbm_torch.analysis.virtual_graph import VirtualGraph
from cbm_torch.distributed.matrix import ShardedMatrix
from cbm_torch.matrix import CompressedMatrix
from cbm_torch.native import ops

# Native steps run in bursts, between which Python can see Ctrl-C.
_BURST_ENTRIES = 2**27


def pagerank(
    A: CompressedMatrix | ShardedMatrix,
    damping: float = 0.85,
    personalization: Any = None,
    tol: float = 1e-10,
    method: str = "power",
    *,
    start: Any = None,
    max_iter: int = 10_000,
) -> Tensor:
    """The share of its time that a random surfer spends at each node, in float64.

    As in NetworkX, a repeated link counts each time, and a node without links jumps as
    `personalization` says. A's scales weigh the links.

    Args:
        A: a square matrix in which A[i, j] counts the links i → j. If it is sharded, vectors
            and the result are this rank's part.
        damping: the chance of following a link rather than jumping.
        personalization: where jumps land: weights of shape [nodes], a dict from node to weight, or
            [nodes, k] to solve k problems at once. By default, anywhere.
        tol: bounds the L1 change of the last step. The L1 error of "power" is then at most
            tol · damping / (1 - damping).
        method: "power", or "markov", which walks the graph of virtual nodes itself.
        start: a first guess, such as the scores before the graph changed.
        max_iter: after this many steps, ConvergenceError is raised.

    >>> cbm.pagerank(cbm.from_edge_index(torch.tensor([[0, 1], [1, 0]])))
    tensor([0.5000, 0.5000], dtype=torch.float64)
    """
    if isinstance(A, ShardedMatrix):
        return sharded_pagerank(A, damping, personalization, tol, method, start, max_iter)
    A = common.links(A)
    common.check_damping(damping)
    common.check_limits(tol, max_iter)
    common.check_method(method, "power", "markov")
    jump = common.distribution(personalization, A.shape[0], "personalization")
    x = jump.clone() if start is None else common.distribution(start, A.shape[0], "start")
    if x.dim() == 1 and jump.dim() == 2:
        x = x[:, None].repeat(1, jump.shape[1])
    if x.shape != jump.shape:
        raise ValueError(f"start must have shape {list(jump.shape)}, not {list(x.shape)}")
    if x.numel() == 0:
        return x

    solve = _markov if method == "markov" else _one_vector if x.dim() == 1 else _many_vectors
    x, residual = solve(A, float(damping), jump, x, float(tol), max_iter)
    x.clamp_(min=0)  # a plan that subtracts can leave -1e-20 where the score is 0
    x /= x.sum(0)
    if not residual <= tol:
        raise common.not_converged("PageRank", residual, tol, x)
    return x


def _one_vector(
    A: CompressedMatrix, damping: float, jump: Tensor, x: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, float]:
    inward = A.T.scale(right=damping * common.inverse(A._weighted_row_sums()))
    plan = inward._structure.plan_for(inward._variant)
    follows = damping * (A._weighted_row_sums() > 0).double()
    left = None if inward._left is None else inward._left.contiguous()
    burst = 1 + _BURST_ENTRIES // (plan.entries + plan.rows)
    residual = float("inf")
    while max_iter > 0 and not residual <= tol:
        steps = min(burst, max_iter)
        vectors = left, inward._right, follows, jump
        residual = ops.pagerank(plan.sweep, x, *vectors, tol, steps, kernel.target)
        max_iter -= steps
    return x, residual


def _many_vectors(
    A: CompressedMatrix, damping: float, jump: Tensor, x: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, float]:
    inward = A.T.scale(right=damping * common.inverse(A._weighted_row_sums()))
    return _surf(inward, jump, x, tol, max_iter)


def _markov(
    A: CompressedMatrix, damping: float, jump: Tensor, x: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, float]:
    """Algorithm 3 of Karande et al. Only real nodes jump, and only they are jumped to."""
    graph = VirtualGraph(A)
    follows = torch.ones(graph.size, dtype=torch.float64)
    follows[: graph.real] = damping
    inward = graph.forward_walk().scale(follows).T
    x, residual = _surf(inward, graph.padded(jump), graph.padded(x), tol, max_iter, graph.real)
    return x[: graph.real], residual


def _surf(
    inward: CompressedMatrix, jump: Tensor, x: Tensor, tol: float, max_iter: int, real: int = 0
) -> tuple[Tensor, float]:
    """Whatever `inward` does not carry along a link jumps. The first `real` nodes add up to 1."""

    def step(x: Tensor) -> Tensor:
        moved = inward @ x
        moved.addcmul_(jump, x.sum(0) - moved.sum(0))
        # A chain whose links all pass through virtual nodes is nearly periodic, unless it is lazy.
        return moved.lerp_(x, 0.25).div_(moved[:real].sum(0)) if real else moved

    return common.iterate(step, x, tol, max_iter)


def local_pagerank(
    A: CompressedMatrix, personalization: Any, damping: float = 0.85, tol: float = 1e-6
) -> Tensor:
    """Personalised PageRank whose work follows the part of the graph that it touches.

    This is the push of Andersen, Chung and Lang, "Local Graph Partitioning using PageRank Vectors".
    Scores are never too high, and what they lack of adding up to 1 is their L1 error.

    Args:
        personalization: a node, a list of nodes, or a dict from node to weight.
        tol: a node stops pushing once it holds less than this for each of its links.

    Returns:
        A sparse float64 vector.
    """
    A = common.links(A)
    common.check_damping(damping)
    common.check_limits(tol, 1)
    if not isinstance(personalization, Mapping):
        one = isinstance(personalization, numbers.Integral)
        personalization = dict.fromkeys(
            [personalization] if one else torch.as_tensor(personalization).reshape(-1).tolist(), 1
        )
    seeds, weights = common.sparse_distribution(personalization, A.shape[0], "personalization")
    counts, degrees = A._row_sums(), A._weighted_row_sums()

    def vector(nodes: list[Tensor], values: list[Tensor]) -> Tensor:
        parts = torch.cat(nodes)[None], torch.cat(values)
        return torch.sparse_coo_tensor(*parts, A.shape[:1], check_invariants=False).coalesce()

    waiting = vector([seeds], [weights])
    settled_nodes, settled = [seeds[:0]], [weights[:0]]
    while True:
        nodes, held = waiting.indices()[0], waiting.values()
        pushes = held > tol * counts[nodes].clamp(min=1)
        if not pushes.any():
            return vector(settled_nodes, settled)
        active, mass = nodes[pushes], held[pushes]
        settled_nodes.append(active)
        settled.append((1 - damping) * mass)
        moved = A.T @ vector([active], [damping * mass * common.inverse(degrees[active])])
        stuck = damping * mass[degrees[active] == 0].sum()
        waiting = vector(
            [nodes[~pushes], moved.indices()[0], seeds],
            [held[~pushes], moved.values(), stuck * weights],
        )
