"""PageRank (Brin and Page, "The Anatomy of a Large-Scale Hypertextual Web Search Engine")."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from cbm_torch import kernel
from cbm_torch.analysis import common
from cbm_torch.analysis.distributions import node_weights, normalised
from cbm_torch.analysis.virtual_graph import VirtualGraph
from cbm_torch.autograd import OptTensor
from cbm_torch.matrix import CompressedMatrix
from cbm_torch.native import ops
from cbm_torch.scaled import ScaledMatrix

# Native steps run in bursts, between which Python can see Ctrl-C.
_BURST_ENTRIES = 2**27


def pagerank(
    A: ScaledMatrix,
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
    common.check_type(A, ScaledMatrix)
    holders, nodes = A._holders, A._sides[0]
    with holders.together() as facts:
        A = common.links(A, ScaledMatrix)
        common.check_damping(damping)
        common.check_limits(tol, max_iter)
        common.check_method(method, "power", "markov")
        has_dict = isinstance(personalization, Mapping) or isinstance(start, Mapping)
        if not isinstance(A, CompressedMatrix) and (has_dict or method != "power"):
            raise ValueError('a sharded matrix takes only method "power", and weights as arrays')
        jump = node_weights(personalization, nodes, "personalization")
        x = jump if start is None else node_weights(start, nodes, "start")
        if x.dim() == 1 and jump.dim() == 2:
            x = x[:, None].expand_as(jump)
        if x.shape != jump.shape:
            raise ValueError(f"start must have shape {list(jump.shape)}, not {list(x.shape)}")
        damping, tol = float(damping), float(tol)
        facts["the number of vectors"] = jump.shape[1:].numel()
        facts["damping, tol or max_iter"] = hash((damping, tol, max_iter))
    if A.shape[0] == 0 or 0 in x.shape[1:]:
        return x.clone()
    jump, x = normalised(jump, "personalization", holders), normalised(x, "start", holders)

    if method == "markov" and isinstance(A, CompressedMatrix):
        x, residual = _markov(A, damping, jump, x, tol, max_iter)
    else:
        inward = A.T.scale(right=damping * common.inverse(A._weighted_row_sums()))
        if x.dim() == 1 and isinstance(inward, CompressedMatrix):
            uneven = None if personalization is None else jump
            residual = _surf_in_place(inward, damping, uneven, x, tol, max_iter)
        else:
            x, residual = _surf(inward, jump, x, tol, max_iter)
    x.clamp_(min=0)  # a plan that subtracts can leave -1e-20 where the score is 0
    x /= holders.total(x.sum(0))
    if not residual <= tol:
        raise common.not_converged("PageRank", residual, tol, x)
    return x


def _surf_in_place(
    inward: CompressedMatrix, damping: float, jump: OptTensor, x: Tensor, tol: float, max_iter: int
) -> float:
    """`_surf` for one vector, in native code. Without `jump`, all nodes are jumped to alike."""
    plan = inward._structure.plan_for(inward._variant)
    left = None if inward._left is None else inward._left.contiguous()
    problem = x, left, inward._right, jump, damping
    burst = 1 + _BURST_ENTRIES // (plan.entries + plan.rows)
    residual = float("inf")
    while max_iter > 0 and not residual <= tol:
        steps = min(burst, max_iter)
        residual = ops.pagerank(plan.sweep, *problem, tol, steps, kernel.target)
        max_iter -= steps
    return residual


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
    inward: ScaledMatrix, jump: Tensor, x: Tensor, tol: float, max_iter: int, real: int = 0
) -> tuple[Tensor, float]:
    """Whatever `inward` does not carry along a link jumps. The first `real` nodes add up to 1."""

    def step(x: Tensor) -> Tensor:
        moved = inward @ x
        moved.addcmul_(jump, inward._holders.total(x.sum(0) - moved.sum(0)))
        # A chain whose links all pass through virtual nodes is nearly periodic, unless it is lazy.
        return moved.lerp_(x, 0.25).div_(moved[:real].sum(0)) if real else moved

    return common.iterate(step, x, tol, max_iter, inward._holders)
