"""A matrix that one process holds whole, as a plan of its counts."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._compat.modes import varies
from cbm_torch._core.plan import Plan
from cbm_torch._core.recipe import Recipe
from cbm_torch._core.structure import Structure, Variant, is_symmetric
from cbm_torch._core.types import DTYPES, REDUCTIONS, OptTensor, Shape
from cbm_torch._core.weights import Factors
from cbm_torch._matrices.base import Storage, check_operand
from cbm_torch._ops import extrema, kernel
from cbm_torch._ops.product import product, row_sums

_BACKENDS = ("auto", "simd", "mkl")


class LocalStorage(Storage):
    def __init__(
        self,
        structure: Structure,
        variant: Variant,
        left: OptTensor = None,
        right: OptTensor = None,
    ) -> None:
        self.structure, self.variant, self.left, self.right = structure, variant, left, right

    @staticmethod
    def compressed(
        factors: Factors, recipe: Recipe, progress: bool | None = None
    ) -> "LocalStorage":
        if factors.uneven:
            recipe = recipe._replace(subtract=False)
        plan = recipe.apply(factors.counts, progress)
        structure = Structure.described(plan, recipe, is_symmetric(factors.counts))
        return LocalStorage(structure, Variant(), factors.left, factors.right)

    @property
    def shape(self) -> Shape:
        return self.structure.shape(self.variant)

    @property
    def plan(self) -> Plan:
        """The plan that a product runs, which may first have to be derived."""
        return self.structure.plan_for(self.variant)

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

    def to_scipy(self) -> sp.csr_array:
        matrix = self.counts()
        matrix.data = matrix.data.astype(np.float64 if self.is_scaled else np.int64)
        if self.left is not None:
            matrix.data *= np.repeat(self.left.double().numpy(force=True), np.diff(matrix.indptr))
        if self.right is not None:
            matrix.data *= self.right.double().numpy(force=True)[matrix.indices]
        return matrix

    def multiply(
        self, x: Tensor, reduce: str = "sum", backend: str = "auto", bias: Tensor | None = None
    ) -> Tensor:
        check_operand(x, self.shape)
        _check_choices(x, reduce, backend)
        if x.is_sparse:
            return self._multiply_sparse(x, reduce, backend)
        structure, variant = self.structure, self.variant
        if reduce in ("max", "min"):
            out = extrema.extremum(structure, variant, x, self.left, self.right, reduce == "max")
            return out if bias is None else out + bias
        left = self.mean_scale() if reduce == "mean" else self.left
        return product(structure, variant, backend, x, left, self.right, bias)

    def _multiply_sparse(self, x: Tensor, reduce: str, backend: str) -> Tensor:
        needs_gradient = any(map(varies, (x, self.left, self.right)))
        if reduce != "sum" or backend == "mkl" or needs_gradient:
            raise ValueError(
                "a sparse x takes only a plain sum, without gradients; call .to_dense()"
            )
        indices, values = x._indices()[0], x._values().double()
        if len(indices) and not 0 <= indices.min() <= indices.max() < len(x):
            raise ValueError(f"an index of x is out of range for size {len(x)}")
        if self.right is not None:
            values = values * self.right[indices]
        indices, values = kernel.push(self.structure, self.variant, indices, values)
        if self.left is not None:
            values = values * self.left[indices]
        return torch.sparse_coo_tensor(
            indices[None],
            values.to(x.dtype),
            self.shape[:1],
            is_coalesced=True,
            check_invariants=False,
        )


def _check_choices(x: Tensor, reduce: str, backend: str) -> None:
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
