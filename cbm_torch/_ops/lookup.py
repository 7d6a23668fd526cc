"""x[index], whose gradient is a product along edges. torch adds it up on one thread."""

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context
from cbm_torch._core import pool
from cbm_torch._core.edges import Edges
from cbm_torch._ops.function import Gradients, Needs, Operator
from cbm_torch._ops.weighted import weighted_product


class Lookup(Operator):
    """For a matrix x, and a vector of indices that are in range and not negative."""

    @staticmethod
    def forward(ctx: Context, x: Tensor, index: Tensor) -> Tensor:
        ctx.save_for_backward(index)
        ctx.rows = x.shape[0]
        return torch.index_select(x, 0, index, out=pool.empty(x, (index.shape[0], x.shape[1])))

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        (index,) = ctx.saved_tensors
        edges = Edges.of(index, torch.arange(len(index), device="cpu"), (ctx.rows, len(index)))
        return [weighted_product(edges, None, grad)]
