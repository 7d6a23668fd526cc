"""PageRank (Brin and Page, "The Anatomy of a Large-Scale Hypertextual Web Search Engine")."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from cbm_torch._compat.native import ops
from cbm_torch._core.types import OptTensor
from cbm_torch._matrices.public import Matrix
from cbm_torch._ops import kernel
from cbm_torch.analysis import common, gauss_seidel
from cbm_torch.analysis.common import column_totals
from cbm_torch.analysis.distributions import Weights, node_weights, normalised
from cbm_torch.analysis.virtual_graph import VirtualGraph
from cbm_torch.matrix import CompressedMatrix

# Native steps run in bursts, between which Python can see Ctrl-C.
_BURST_ENTRIES = 2**27
_LEAST_BURST = 10  # the steps from one extrapolation to the next


class _DeadEnds(NamedTuple):
    """Where the surfer goes from a node without links, if not where it jumps."""

    nodes: Tensor
    damping: float
    landing: Tensor


def pagerank(
    A: Matrix | common.SciPyMatrix,
    damping: float = 0.85,
    personalization: Weights | None = None,
    tol: float = 1e-10,
    method: str = "power",
    *,
    dangling: Weights | None = None,
    start: Weights | None = None,
    max_iter: int = 10_000,
) -> Tensor:
    """The share of its time that a random surfer spends at each node, in float64.

    As in NetworkX, a repeated link counts each time. A's weights and scales weigh the links.

    Args:
        A: a square matrix in which A[i, j] counts or weighs the links i → j: compressed, or from
            SciPy. If it is sharded, vectors and the result are this rank's part.
        damping: the chance of following a link rather than jumping.
        personalization: where jumps land: weights of shape [nodes], a dict from node to weight, or
            [nodes, k] to solve k problems at once. By default, anywhere.
        tol: bounds the L1 change of the last step. The L1 error of "power" is then at most
            tol · damping / (1 - damping).
        method: "power", which takes Gauss–Seidel passes where those are quicker; or "markov",
            which walks the graph of virtual nodes itself.
        dangling: where the nodes without links lead, in the same forms; one vector serves all k
            problems. By default, where jumps land.
        start: a first guess, such as the scores before the graph changed.
        max_iter: after this many steps, ConvergenceError is raised.

    Returns:
        Scores of shape [nodes] or [nodes, k]. Each column adds up to 1.

    >>> cbm.pagerank(cbm.from_edge_index(torch.tensor([[0, 1], [1, 0]])))
    tensor([0.5000, 0.5000], dtype=torch.float64)
    """
    A = common.as_matrix(A, Matrix)
    holders, nodes = A.storage.holders, A.storage.sides[0]
    with holders.together() as facts:
        A = common.as_weights(A)
        common.check_damping(damping)
        common.check_limits(tol, max_iter)
        common.check_method(method, "power", "markov")
        has_dict = any(isinstance(given, Mapping) for given in (personalization, dangling, start))
        if not isinstance(A, CompressedMatrix) and (has_dict or method != "power"):
            raise ValueError('a sharded matrix takes only method "power", and weights as arrays')
        jump = node_weights(personalization, nodes, "personalization")
        landing = None if dangling is None else node_weights(dangling, nodes, "dangling")
        if landing is not None:
            if jump.dim() < landing.dim():
                jump = jump[:, None].expand_as(landing)
            landing = _like(jump, landing, "dangling")
        x = jump if start is None else _like(jump, node_weights(start, nodes, "start"), "start")
        damping, tol = float(damping), float(tol)
        facts["the number of vectors"] = jump.shape[1:].numel()
        facts["whether dangling is given"] = dangling is not None
        facts["damping, tol or max_iter"] = hash((damping, tol, max_iter))
    if A.shape[0] == 0 or 0 in x.shape[1:]:
        return x.clone()
    jump, x = normalised(jump, "personalization", holders), normalised(x, "start", holders)
    uneven = None if personalization is None else jump
    is_simple = method == "power" and x.dim() == 1 and landing is None
    # Quicker ways than plain power steps promise less, so they get only the steps that those spare.
    needed = _most_power_steps(damping, tol)
    spare = min(needed, max_iter - needed)
    if is_simple and spare > 0 and gauss_seidel.solve(A, damping, uneven, x, tol, spare):
        return x.div_(column_totals(x))

    degrees, dead_ends = A.storage.weighted_row_sums(), None
    with holders.together():
        shares = damping * common.inverse(degrees)
    if landing is not None:
        landing = normalised(landing, "dangling", holders)
        dead_ends = _DeadEnds((degrees <= 0).nonzero()[:, 0], damping, landing)

    if method == "markov" and isinstance(A, CompressedMatrix):
        x, residual = _markov(A, damping, jump, dead_ends, x, tol, max_iter)
    else:
        inward = A.T.scale(right=shares)
        if is_simple and _is_only_a_plan(inward):
            residual = _surf_in_place(inward, damping, uneven, x, tol, max_iter, spare)
        else:
            x, residual = _surf(inward, jump, dead_ends, x, tol, max_iter)
    x.clamp_(min=0)  # a plan that subtracts can leave -1e-20 where the score is 0
    x /= holders.total(column_totals(x))
    if not residual <= tol:
        raise common.not_converged("PageRank", residual, tol, x)
    return x


def _most_power_steps(damping: float, tol: float) -> int:
    """Each step changes x by at most `damping` times as much as the one before it."""
    if damping == 0:
        return 2
    return 2 + math.ceil(math.log(min(tol, 1), damping) - math.log(2, damping))


def _like(jump: Tensor, weights: Tensor, name: str) -> Tensor:
    """With a column for each problem."""
    if weights.dim() < jump.dim():
        weights = weights[:, None].expand_as(jump)
    if weights.shape != jump.shape:
        raise ValueError(f"{name} must have shape {list(jump.shape)}, not {list(weights.shape)}")
    return weights


def _is_only_a_plan(A: Matrix) -> TypeGuard[CompressedMatrix]:
    """Besides its scales. The native loop knows nothing else."""
    return isinstance(A, CompressedMatrix) and A.storage.values is None and A.storage.loops is None


def _surf_in_place(
    inward: CompressedMatrix,
    damping: float,
    jump: OptTensor,
    x: Tensor,
    tol: float,
    max_iter: int,
    spare: int,
) -> float:
    """`_surf` for one vector, in native code. Without `jump`, all nodes are jumped to alike.

    It extrapolates during the first `spare` steps.
    """
    plan = inward.storage.plan
    left = None if inward.storage.left is None else inward.storage.left.contiguous()
    problem = x, left, inward.storage.right, jump, damping
    burst = _LEAST_BURST * (1 + _BURST_ENTRIES // (_LEAST_BURST * (plan.entries + plan.rows)))
    residual = float("inf")
    while max_iter > 0 and not residual <= tol:
        steps = min(burst, spare if spare > 0 else max_iter)
        residual = ops.pagerank(plan.sweep, *problem, spare > 0, tol, steps, kernel.target)
        max_iter, spare = max_iter - steps, spare - steps
    return residual


def _markov(
    A: CompressedMatrix,
    damping: float,
    jump: Tensor,
    dead_ends: _DeadEnds | None,
    x: Tensor,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, float]:
    """Algorithm 3 of Karande et al. Only real nodes jump, and only they are jumped to."""
    graph = VirtualGraph(A)
    follows = torch.ones(graph.size, dtype=torch.float64)
    follows[: graph.real] = damping
    inward = graph.forward_walk().scale(follows).T
    if dead_ends is not None:
        dead_ends = dead_ends._replace(landing=graph.padded(dead_ends.landing))
    jump, x = graph.padded(jump), graph.padded(x)
    x, residual = _surf(inward, jump, dead_ends, x, tol, max_iter, graph.real)
    return x[: graph.real], residual


def _surf(
    inward: Matrix,
    jump: Tensor,
    dead_ends: _DeadEnds | None,
    x: Tensor,
    tol: float,
    max_iter: int,
    real: int = 0,
) -> tuple[Tensor, float]:
    """Whatever `inward` does not carry along a link jumps. The first `real` nodes add up to 1."""

    def step(x: Tensor) -> Tensor:
        moved = inward @ x
        if dead_ends is not None:
            stranded = inward.storage.holders.total(column_totals(x[dead_ends.nodes]))
            moved.addcmul_(dead_ends.landing, stranded, value=dead_ends.damping)
        jumping = column_totals(x) - column_totals(moved)
        moved.addcmul_(jump, inward.storage.holders.total(jumping))
        # A chain whose links all pass through virtual nodes is nearly periodic, unless it is lazy.
        return moved.lerp_(x, 0.25).div_(column_totals(moved[:real])) if real else moved

    return common.iterate(step, x, tol, max_iter, inward.storage.holders)
