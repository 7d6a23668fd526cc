"""A matrix of real weights. Each entry counts once in a mean, and has one weight in a maximum.

It is held in one of two ways: as a plain plan with a value for each term, or, where the weights
allow it, as compressed counts with a diagonal apart, which sums faster.
"""

from functools import cached_property
from typing import NoReturn
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._compat.modes import is_traced, outside_autograd
from cbm_torch._core.plan import NO_PARENT, Plan
from cbm_torch._core.structure import Structure, Variant
from cbm_torch._core.types import OptTensor
from cbm_torch._matrices.base import check_operand
from cbm_torch._matrices.listed import ListedStorage
from cbm_torch._matrices.local import LocalStorage, check_choices
from cbm_torch._ops.product import Unscaled, operator_arguments, restore, summed_dtype, with_loops
from cbm_torch._ops.weighted import traced_product


class Weights:
    """What a structure's matrix is without its scales, shared by its transposes and scalings."""

    def __init__(self, structure: Structure, values: OptTensor, loops: OptTensor) -> None:
        self.structure, self.values, self.loops = structure, values, loops
        self._typed: dict[torch.dtype, Tensor] = {}
        self._scipy: dict[bool, sp.csr_array] = {}

    def expanded(self) -> tuple[Plan, Tensor]:
        """A plain plan, and the value of each of its terms."""
        if self.values is not None:
            return self.structure.plan, self.values
        cells = self.structure.counts(Variant()).astype(np.float64)
        with outside_autograd():
            if self.loops is not None:
                cells = (cells + sp.diags_array(self.loops.numpy())).tocsr()
            no_parents = np.full(cells.shape[0], NO_PARENT)
            plan = Plan.from_arrays(cells.indptr, cells.indices, no_parents, cells.shape[1])
            return plan, torch.from_numpy(cells.data)

    @cached_property
    def entries(self) -> tuple[Plan, Tensor]:
        """`expanded`, kept. That undoes the saving in memory, so sums and means do without it."""
        return self.expanded()

    @cached_property
    def lengths(self) -> tuple[Tensor, Tensor]:
        """The number of entries in each row, and in each column."""
        plan, _ = self.expanded()
        indptr, terms, _ = plan.arrays
        by_row, by_column = np.diff(indptr), np.bincount(terms, minlength=plan.columns)
        with outside_autograd():
            return torch.from_numpy(by_row).double(), torch.from_numpy(by_column).double()

    @cached_property
    def loop_weights(self) -> Tensor:
        """Two rows, as `Storage.loop_weights` says."""
        plan, values = self.expanded()
        indptr, terms, _ = plan.arrays
        places = np.flatnonzero(terms == np.repeat(np.arange(plan.rows), np.diff(indptr)))
        with outside_autograd():
            nodes, weights = terms[places], values.numpy()[places]
            last = np.full(plan.rows, np.nan)
            last[nodes] = weights
            return torch.from_numpy(np.stack([np.bincount(nodes, weights, plan.rows), last]))

    def typed(self, dtype: torch.dtype) -> Tensor:
        if dtype not in self._typed:
            with outside_autograd():
                self._typed[dtype] = self.entries[1].to(dtype)
        return self._typed[dtype]

    def scipy(self, transposed: bool) -> sp.csr_array:
        """In float64, with repeated entries summed."""
        plan, values = self.expanded()
        indptr, terms, _ = plan.arrays
        with outside_autograd():
            lists = values.double().numpy(), terms, indptr
        matrix = sp.csr_array(lists, shape=(plan.rows, plan.columns), copy=True)
        matrix.sum_duplicates()
        return matrix.T.tocsr() if transposed else matrix

    def kept_scipy(self, transposed: bool) -> sp.csr_array:
        if transposed not in self._scipy:
            self._scipy[transposed] = self.scipy(transposed)
        return self._scipy[transposed]


class WeightedStorage(LocalStorage):
    weighted = True

    def __init__(
        self, weights: Weights, variant: Variant, left: OptTensor = None, right: OptTensor = None
    ) -> None:
        super().__init__(weights.structure, variant, left, right)
        self.weights, self.values, self.loops = weights, weights.values, weights.loops

    @property
    def plan(self) -> Plan:
        return super().plan if self.values is None else self.structure.plan

    @property
    def nbytes(self) -> int:
        extras = self.values, self.loops
        return super().nbytes + sum(part.nbytes for part in extras if part is not None)

    @property
    def T(self) -> "WeightedStorage":
        return WeightedStorage(self.weights, self.variant.flipped(), self.right, self.left)

    def with_scales(self, left: OptTensor, right: OptTensor) -> "WeightedStorage":
        return WeightedStorage(self.weights, self.variant, left, right)

    def with_diagonal(self, count: int) -> NoReturn:
        raise NotImplementedError("a weighted matrix has no counts")

    def counts(self) -> NoReturn:
        raise NotImplementedError("a weighted matrix has no counts")

    def real_parts(self) -> list[Tensor]:
        return super().real_parts() + [p for p in (self.values, self.loops) if p is not None]

    def row_sums(self) -> Tensor:
        return self._facts()[0] if is_traced() else self.weights.lengths[self.variant.transposed]

    def adding(self) -> "WeightedStorage":
        variant = Variant(self.variant.transposed, self.variant.diagonal, add_only=True)
        return WeightedStorage(self.weights, variant, self.left, self.right)

    def loop_weights(self) -> tuple[Tensor, Tensor]:
        total, last = self._facts()[1:] if is_traced() else self.weights.loop_weights
        left, right = self.scale_vectors()
        has_loop = ~last.isnan()
        scale = torch.where(has_loop, left * right, 0)
        return total * scale, torch.where(has_loop, last.nan_to_num() * scale, torch.nan)

    def unscaled_scipy(self) -> sp.csr_array:
        return self.weights.scipy(self.variant.transposed)

    def edge_list(self) -> tuple[Tensor, OptTensor]:
        plan, values = self.weights.expanded()
        ends = [plan.terms.long(), torch.repeat_interleave(plan.indptr.diff())]
        edge_index = torch.stack(ends[::-1] if self.variant.transposed else ends)
        return self._scaled_edges(edge_index, values)

    def multiply(
        self, x: Tensor, reduce: str = "sum", backend: str = "auto", bias: OptTensor = None
    ) -> Tensor:
        check_operand(x, self.shape)
        check_choices(x, reduce, backend)
        if x.is_sparse:
            return self._multiply_sparse(x, reduce, backend)
        if reduce == "mean":
            return self.with_scales(self.mean_scale(), self.right).multiply(x, "sum", backend, bias)
        if reduce == "sum" and self.values is None:
            return self._multiply_counts(x, backend, bias)
        if backend == "mkl":
            raise ValueError('backend "mkl" takes no weight for each entry; use "simd"')
        if not is_traced():
            return self._listed(summed_dtype(x)).multiply(x, reduce, bias=bias)
        if reduce != "sum":
            raise ValueError(f"a {reduce} over real weights cannot be traced; pass edge_index")
        matrix = operator_arguments(self.structure, self.variant)
        bare = Unscaled(
            lambda x: traced_product(x, self.values, *matrix), self.row_sums, self.T.row_sums
        )
        return bare.scaled_outside(x, self.left, self.right, bias)

    def _multiply_counts(self, x: Tensor, backend: str, bias: OptTensor) -> Tensor:
        counts = LocalStorage(self.structure, self.variant, self.left, self.right)
        if (loops := self.loops) is None:
            return counts.multiply(x, "sum", backend, bias)
        (left, right), wide = self.scale_vectors(), x.to(summed_dtype(x))
        weights = torch.where(loops != 0, left * right, 0) * loops
        out = with_loops(counts.multiply(wide, "sum", backend, bias), weights, wide, loops != 0)
        return out.to(x.dtype)

    def _listed(self, dtype: torch.dtype) -> ListedStorage:
        edges = self.weights.entries[0].edges
        edges = edges.T if self.variant.transposed else edges
        return ListedStorage(edges, self.weights.typed(dtype), self.left, self.right)

    def _push(self, indices: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        met = self.weights.kept_scipy(not self.variant.transposed)[indices.numpy()]
        rows, places = np.unique(met.indices, return_inverse=True)
        terms = met.data * np.repeat(values.numpy(), np.diff(met.indptr))
        sums = np.bincount(places, terms, len(rows)).astype(np.float64)
        return torch.from_numpy(rows).long(), torch.from_numpy(sums)

    def _facts(self) -> Tensor:
        matrix = operator_arguments(self.structure, self.variant)
        return _traced_facts(self.values, self.loops, *matrix)


# A traced program asks at each call. The values or loops are kept, so that their address is theirs.
_KNOWN_FACTS: "WeakKeyDictionary[Structure, dict[bool, tuple[OptTensor, Tensor]]]" = (
    WeakKeyDictionary()
)


# Exported programs store calls to this operator, so its signature may only gain defaults.
@torch.library.custom_op("cbm_torch::weighted_rows", mutates_args=(), device_types="cpu")
def _traced_facts(
    values: OptTensor,
    loops: OptTensor,
    indptr: Tensor,
    terms: Tensor,
    parent: Tensor,
    columns: int,
    header: str,
    variant: list[int],
) -> Tensor:
    """Three rows: `row_sums`, and for a square matrix the two `loop_weights`."""
    structure, oriented = restore(indptr, terms, parent, columns, header, variant)
    known, own = _KNOWN_FACTS.setdefault(structure, {}), loops if values is None else values
    source, facts = known.get(oriented.transposed, (None, None))
    if facts is None or _address(source) != _address(own):
        weights = Weights(structure, values, loops)
        lengths = weights.lengths[oriented.transposed][None]
        is_square = structure.plan.rows == columns
        facts = torch.cat([lengths, weights.loop_weights]) if is_square else lengths.repeat(3, 1)
        known[oriented.transposed] = None if own is None else own.detach(), facts
    return facts.clone()


def _address(tensor: OptTensor) -> int | None:
    return None if tensor is None else tensor.data_ptr()


@_traced_facts.register_fake
def _traced_shape(
    values: OptTensor,
    loops: OptTensor,
    indptr: Tensor,
    terms: Tensor,
    parent: Tensor,
    columns: int,
    header: str,
    variant: list[int],
) -> Tensor:
    return indptr.new_empty(3, columns if variant[0] else parent.shape[0], dtype=torch.float64)
