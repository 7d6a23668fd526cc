"""Log-softmax along short rows, where torch spends more on each row than on its numbers."""

from torch import Tensor

from cbm_torch._compat.modes import Context
from cbm_torch._compat.native import ops
from cbm_torch._core import pool
from cbm_torch._ops import kernel
from cbm_torch._ops.function import Gradients, Needs, Operator, is_first_order


class LogSoftmax(Operator):
    """For a contiguous matrix in float32 or float64."""

    @staticmethod
    def forward(ctx: Context, x: Tensor) -> Tensor:
        out = pool.empty(x, x.shape)
        ops.log_softmax(x, None, out, kernel.target)
        ctx.save_for_backward(out)
        return out

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        (result,) = ctx.saved_tensors
        if not is_first_order(grad):
            return [grad.contiguous() - result.exp() * grad.sum(1, keepdim=True)]
        out = pool.empty(result, result.shape)
        ops.log_softmax(result, pool.contiguous(grad), out, kernel.target)
        return [out]
