"""A matrix that one process holds whole, as a plan of its counts."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._compat.modes import is_differentiated_or_batched, is_unobserved
from cbm_torch._compat.subclasses import coo_parts
from cbm_torch._core.csr import to_edge_index
from cbm_torch._core.plan import Plan
from cbm_torch._core.structure import Structure, Variant
from cbm_torch._core.types import DTYPES, REDUCTIONS, OptTensor, Shape
from cbm_torch._matrices.base import Storage, check_operand
from cbm_torch._ops import extrema, kernel
from cbm_torch._ops.product import product, row_sums

_BACKENDS = ("auto", "simd", "mkl")


class LocalStorage(Storage):
    # A weighted matrix may have one of these, and its plan alone is then not the matrix.
    values: OptTensor = None
    loops: OptTensor = None

    def __init__(
        self,
        structure: Structure,
        variant: Variant,
        left: OptTensor = None,
        right: OptTensor = None,
    ) -> None:
        self.structure, self.variant, self.left, self.right = structure, variant, left, right

    @property
    def shape(self) -> Shape:
        return self.structure.shape(self.variant)

    @property
    def plan(self) -> Plan:
        """The plan that a product runs, which may first have to be derived."""
        return self.structure.plan_for(self.variant)

    @property
    def method(self) -> str:
        return self.structure.recipe.method if self.values is None else "none"

    @property
    def nbytes(self) -> int:
        scales = {id(s): s.nbytes for s in (self.left, self.right) if s is not None}
        return self.plan.nbytes + sum(scales.values())

    @property
    def T(self) -> "LocalStorage":
        return LocalStorage(self.structure, self.variant.flipped(), self.right, self.left)

    def with_scales(self, left: OptTensor, right: OptTensor) -> "LocalStorage":
        return LocalStorage(self.structure, self.variant, left, right)

    def with_diagonal(self, count: int) -> "LocalStorage":
        variant = Variant(self.variant.transposed, count)
        return LocalStorage(self.structure, variant, self.left, self.right)

    def row_sums(self) -> Tensor:
        return row_sums(self.structure, self.variant)

    def counts(self) -> sp.csr_array:
        return self.structure.counts(self.variant)

    def unscaled_scipy(self) -> sp.csr_array:
        return self.counts()

    def edge_list(self) -> tuple[Tensor, OptTensor]:
        """The entries as `edge_index` (columns, then rows), and their weights unless all are 1."""
        cells = self.counts().tocoo()
        return self._scaled_edges(to_edge_index(cells.col, cells.row, cells.data), None)

    def _scaled_edges(self, edge_index: Tensor, weights: OptTensor) -> tuple[Tensor, OptTensor]:
        if not self.is_scaled:
            return edge_index, weights
        left, right = self.scale_vectors()
        scales = right[edge_index[0]] * left[edge_index[1]]
        return edge_index, scales if weights is None else scales * weights

    def to_scipy(self) -> sp.csr_array:
        matrix = self.unscaled_scipy()
        matrix.data = matrix.data.astype(np.float64 if self.has_weights else np.int64)
        if self.left is not None:
            matrix.data *= np.repeat(self.left.double().numpy(force=True), np.diff(matrix.indptr))
        if self.right is not None:
            matrix.data *= self.right.double().numpy(force=True)[matrix.indices]
        return matrix

    def multiply(
        self, x: Tensor, reduce: str = "sum", backend: str = "auto", bias: Tensor | None = None
    ) -> Tensor:
        structure, variant = self.structure, self.variant
        is_usual = reduce == "sum" and backend == "auto" and is_unobserved()
        if is_usual and type(x) is Tensor and not x.is_sparse:
            out = kernel.run_directly(structure, variant, x, self.left, self.right, bias)
            if out is not None:
                return out
        check_operand(x, self.shape)
        check_choices(x, reduce, backend)
        if x.is_sparse:
            return self._multiply_sparse(x, reduce, backend)
        if reduce in ("max", "min"):
            out = extrema.extremum(structure, variant, x, self.left, self.right, reduce == "max")
            return out if bias is None else out + bias
        left = self.mean_scale() if reduce == "mean" else self.left
        return product(structure, variant, backend, x, left, self.right, bias)

    def _push(self, indices: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        return kernel.push(self.structure, self.variant, indices, values)

    def _multiply_sparse(self, x: Tensor, reduce: str, backend: str) -> Tensor:
        needs_gradient = any(map(is_differentiated_or_batched, (x, self.left, self.right)))
        if reduce != "sum" or backend == "mkl" or needs_gradient:
            raise ValueError(
                "a sparse x takes only a plain sum, without gradients; call .to_dense()"
            )
        (indices,), values = coo_parts(x)
        values = values.double()
        if len(indices) and not 0 <= indices.min() <= indices.max() < len(x):
            raise ValueError(f"an index of x is out of range for size {len(x)}")
        if self.right is not None:
            values = values * self.right[indices]
        indices, values = self._push(indices, values)
        if self.left is not None:
            values = values * self.left[indices]
        return torch.sparse_coo_tensor(
            indices[None],
            values.to(x.dtype),
            self.shape[:1],
            is_coalesced=True,
            check_invariants=False,
        )


def check_choices(x: Tensor, reduce: str, backend: str) -> None:
    if reduce not in REDUCTIONS:
        raise ValueError(f"reduce must be one of {', '.join(REDUCTIONS)}, not {reduce!r}")
    if backend not in _BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(_BACKENDS)}, not {backend!r}")
    if backend == "mkl" and not kernel.HAS_MKL:
        raise ValueError('backend "mkl" needs MKL, which this build of torch lacks; use "simd"')
    if backend == "mkl" and reduce in ("max", "min"):
        raise ValueError(f'backend "mkl" can only sum, so it cannot find a {reduce}; use "simd"')
    if backend == "mkl" and x.dtype not in DTYPES[:2]:
        raise TypeError(f'backend "mkl" takes float32 and float64, not {x.dtype}; use "simd"')
