"""PageRank's power method on a sharded matrix. Every sum over the nodes is a sum over ranks."""

from typing import Any

import torch
from torch import Tensor

from cbm_torch.analysis import common
from cbm_torch.distributed.matrix import ShardedMatrix


@torch.no_grad()
def sharded_pagerank(
    A: ShardedMatrix,
    damping: float,
    personalization: Any,
    tol: float,
    method: str,
    start: Any,
    max_iter: int,
) -> Tensor:
    ranks, nodes = A._ranks, A._sides[0]
    with ranks.together() as facts:
        if A.shape[0] != A.shape[1]:
            raise ValueError(f"A must be square, not {A.shape[0]} × {A.shape[1]}")
        common.check_weights(A)
        common.check_damping(damping)
        common.check_limits(tol, max_iter)
        common.check_method(method, "power")
        jump = _own_weights(personalization, nodes, "personalization")
        x = jump if start is None else _own_weights(start, nodes, "start")
        if x.shape != jump.shape:
            raise ValueError(f"start must have shape {list(jump.shape)}, not {list(x.shape)}")
        facts["the number of vectors"] = jump.shape[1:].numel()
        facts["damping, tol or max_iter"] = hash((damping, tol, max_iter))
    if A.shape[0] == 0:
        return x
    totals = ranks.total(torch.stack([jump.sum(0), x.sum(0)]))
    if not totals.all():
        raise ValueError("personalization or start is all zero on all ranks")
    jump, x = jump / totals[0], x / totals[1]

    inward = A.T.scale(right=damping * common.inverse(A.degrees()))
    for _ in range(max_iter):
        previous, x = x, inward @ x
        x.addcmul_(jump, 1 - ranks.total(x.sum(0))).clamp_(min=0)
        residual = float(ranks.total((x - previous).abs_().sum(0)).max())
        if residual <= tol:
            return x
    raise common.not_converged("PageRank", residual, tol, x)


def _own_weights(weights: Any, nodes: int, name: str) -> Tensor:
    values = (
        torch.ones(nodes, dtype=torch.float64)
        if weights is None
        else common.as_float64(weights, name)
    )
    if (
        values.dim() not in (1, 2)
        or len(values) != nodes
        or not (values.isfinite() & (values >= 0)).all()
    ):
        raise ValueError(
            f"{name} must have a finite weight, not negative, for this rank's {nodes} nodes"
        )
    return values
