"""The product with a sparse matrix that needs a gradient.

torch.sparse's functions give the matrix a gradient at its entries. torch's own give it a dense
one, of which its constructor reads only the entries. So only those are computed, unless somebody
else may be shown the gradient.
"""

import torch
from torch import Tensor

from cbm_torch._compat.autograd import is_read_only_at_its_entries
from cbm_torch._compat.modes import Context
from cbm_torch._core.edges import Edges
from cbm_torch._ops.function import Gradients, Needs, Operator, is_first_order
from cbm_torch._ops.weighted import sddmm, weighted_product


def learned_product(
    edges: Edges, matrix: Tensor, values: Tensor, x: Tensor, masks_gradient: bool
) -> Tensor:
    """For a COO or CSR matrix. The edges and their values are those of its coalesced form."""
    return _Product.call(matrix, x, values, edges, masks_gradient)


def _with_values(matrix: Tensor, values: Tensor) -> Tensor:
    if matrix.is_sparse:
        cells = matrix.coalesce().indices(), values, matrix.shape
        return torch.sparse_coo_tensor(*cells, is_coalesced=True, check_invariants=False)
    lists = matrix.crow_indices(), matrix.col_indices(), values, matrix.shape
    return torch.sparse_csr_tensor(*lists, check_invariants=False)


class _Product(Operator):
    @staticmethod
    def forward(
        ctx: Context, matrix: Tensor, x: Tensor, values: Tensor, edges: Edges, masks_gradient: bool
    ) -> Tensor:
        ctx.save_for_backward(x, values)
        ctx.problem = matrix, edges, masks_gradient  # a saved tensor may lose its hooks
        return weighted_product(edges, values, x)

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        (x, values), (matrix, edges, masks_gradient) = ctx.saved_tensors, ctx.problem
        by_kernel, x_grad = is_first_order(grad), None
        if needs[1]:
            x_grad = weighted_product(edges.T, values, grad) if by_kernel else matrix.t().mm(grad)
        if not needs[0]:
            return None, x_grad
        if by_kernel and (masks_gradient or is_read_only_at_its_entries(matrix)):
            return _with_values(matrix, sddmm(edges, grad[:, None], x[:, None])[:, 0]), x_grad
        dense = grad.mm(x.t())
        entries = matrix.detach().coalesce() if matrix.is_sparse else matrix.detach()
        return dense.sparse_mask(entries) if masks_gradient else dense, x_grad
