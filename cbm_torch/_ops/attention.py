"""Scores, a softmax over each node's edges, dropout and the weighted sum, for several heads.

Between the passes it keeps two numbers for each node and head, and dropout's bit for each edge.
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import leaky_relu

from cbm_torch._compat.modes import Context
from cbm_torch._compat.native import ops
from cbm_torch._core import pool
from cbm_torch._core.edges import Edges
from cbm_torch._core.types import OptTensor
from cbm_torch._ops import kernel
from cbm_torch._ops.dropout import draw_mask, scale_of
from cbm_torch._ops.function import Gradients, Needs, Operator, kernel_gradients, reference_backward
from cbm_torch._ops.masks import unpacked


class Score(IntEnum):
    """How an edge's score comes from its two ends."""

    GAT = 0  # leaky(source + target + extra[edge]), with ends of shape [nodes, heads]
    DOT = 1  # source · target, with ends shaped as the values are
    GATV2 = 2  # extra · leaky(source + target), likewise, and `extra` of shape [heads, width]


class _Problem(NamedTuple):
    edges: Edges
    score: Score
    slope: float
    kept_scale: float


def attend(
    edges: Edges,
    values: Tensor,
    score: Score,
    sources: Tensor,
    targets: Tensor,
    extra: OptTensor = None,
    *,
    slope: float = 1.0,
    dropout: float | tuple[Tensor, float] = 0.0,
) -> Tensor:
    """[targets, heads, width] from values [sources, heads, width].

    `dropout` is a probability, or a mask that was drawn before with the scale of what it keeps.
    """
    kept: OptTensor
    if isinstance(dropout, tuple):
        kept, kept_scale = dropout
    else:
        count = edges.num_edges * values.shape[1]
        kept = draw_mask(count, dropout) if dropout and count else None
        kept_scale = scale_of(dropout, values.dtype)
    problem = _Problem(edges, score, slope, kept_scale)
    extra = None if extra is None else extra.contiguous()
    ends = sources.contiguous(), targets.contiguous()
    return _Attention.call(*ends, extra, values.contiguous(), kept, problem)


def _reference(
    sources: Tensor,
    targets: Tensor,
    extra: OptTensor,
    values: Tensor,
    kept: OptTensor,
    problem: _Problem,
) -> Tensor:
    rows, columns, numbers = (part.long() for part in problem.edges.terms())
    if problem.score == Score.DOT:
        scores = (sources[columns] * targets[rows]).sum(-1)
    elif problem.score == Score.GATV2 and extra is not None:
        scores = (leaky_relu(sources[columns] + targets[rows], problem.slope) * extra).sum(-1)
    else:
        sums = sources[columns] + targets[rows] + (0 if extra is None else extra[numbers])
        scores = leaky_relu(sums, problem.slope)
    zeros, places = scores.new_zeros(len(targets), scores.shape[1]), rows[:, None].expand_as(scores)
    top = zeros.scatter_reduce(0, places, scores.detach(), "amax", include_self=False)
    shares = (scores - top[rows]).exp()
    shares = shares / zeros.index_add(0, rows, shares)[rows]
    if kept is not None:
        shares = shares * unpacked(kept, shares.shape)[numbers] * problem.kept_scale
    out = values.new_zeros(len(targets), *values.shape[1:])
    return out.index_add(0, rows, shares[..., None] * values[columns])


class _Attention(Operator):
    @staticmethod
    def forward(
        ctx: Context,
        sources: Tensor,
        targets: Tensor,
        extra: OptTensor,
        values: Tensor,
        kept: OptTensor,
        problem: _Problem,
    ) -> Tensor:
        edges, score, slope, scale = ctx.problem = problem
        pool.renew()
        softmax_stats = pool.empty(values, (len(targets), 2, values.shape[1]))
        out = pool.empty(values, (len(targets), *values.shape[1:]))
        inputs = sources, targets, extra, values, kept
        ops.attend(
            edges.lists, int(score), slope, *inputs, scale, softmax_stats, out, kernel.target
        )
        ctx.save_for_backward(*inputs, softmax_stats)
        return out

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        *inputs, softmax_stats = ctx.saved_tensors
        by_kernel = partial(_gradients, inputs, softmax_stats, ctx.problem)
        return kernel_gradients(
            by_kernel, reference_backward(_reference), (*inputs, ctx.problem), grad, needs
        )


def _gradients(
    inputs: list[Any], softmax_stats: Tensor, problem: _Problem, grad: Tensor
) -> Gradients:
    (sources, targets, extra, values, _), (edges, score, slope, scale) = inputs, problem
    values_grad = pool.empty(values, values.shape)
    scores_grad = pool.empty(values, (edges.num_edges, values.shape[1]))
    sources_grad = pool.empty(values, sources.shape)
    targets_grad = pool.empty(values, targets.shape)
    row_sums = targets_grad if score == Score.GAT else None
    lists, shares = (edges.lists, edges.T.lists), pool.empty(values, scores_grad.shape)
    rest = softmax_stats, pool.contiguous(grad), shares, values_grad, scores_grad, row_sums
    ops.attend_backward(*lists, int(score), slope, *inputs, scale, *rest, kernel.target)
    if score == Score.DOT:
        ops.spmm_heads(edges.T.lists, scores_grad, targets, sources_grad, kernel.target)
        ops.spmm_heads(edges.lists, scores_grad, sources, targets_grad, kernel.target)
        extra_grad = None
    elif score == Score.GAT:
        ops.sum_edges(edges.T.lists, scores_grad, sources_grad, kernel.target)
        extra_grad = None if extra is None else scores_grad
    else:
        shared = extra, scores_grad
        ops.gatv2_backward(
            edges.T.lists, slope, targets, sources, *shared, sources_grad, False, kernel.target
        )
        parts = ops.gatv2_backward(
            edges.lists, slope, sources, targets, *shared, targets_grad, True, kernel.target
        )
        extra_grad = parts.sum(0).view_as(extra)
    return sources_grad, targets_grad, extra_grad, values_grad
