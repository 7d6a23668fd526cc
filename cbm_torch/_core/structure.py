"""A plan, and the variants of it that products turn out to need."""

import json
import weakref
from typing import NamedTuple

import scipy.sparse as sp
import torch
from torch import Tensor
from torch.func import debug_unwrap

from cbm_torch._compat.modes import outside_autograd
from cbm_torch._compat.native import ops
from cbm_torch._core import transposes
from cbm_torch._core.compressors.cost import cost
from cbm_torch._core.csr import with_diagonal
from cbm_torch._core.format_version import FIRST_VERSION, check_version
from cbm_torch._core.plan import Plan, cut, join
from cbm_torch._core.recipe import UNCOMPRESSED, Recipe
from cbm_torch._core.rows import Rows

AS_IS = -1


class Variant(NamedTuple):
    """A matrix derived from the one that was compressed."""

    transposed: bool = False
    diagonal: int = AS_IS  # or the count that every diagonal cell is set to
    add_only: bool = False

    def flipped(self) -> "Variant":
        return Variant(not self.transposed, self.diagonal, self.add_only)

    def then(self, other: "Variant") -> "Variant":
        diagonal = self.diagonal if other.diagonal == AS_IS else other.diagonal
        return Variant(self.transposed != other.transposed, diagonal, other.add_only)


class Structure:
    """Derives each variant at first need, and keeps it. Scaled matrices share one structure.

    The plan and `header`, a JSON object, are all there is to store.
    """

    def __init__(self, plan: Plan, header: str) -> None:
        self.plan = plan
        self.header = header
        self._variants: dict[Variant, Plan] = {Variant(): plan}
        self._parts: list[tuple[Structure, Variant]] = []
        # For each plan that runs backwards, how much more of x it takes before it is replaced.
        self._columns_left: dict[Variant, float] = {}

    @staticmethod
    def described(
        plan: Plan, recipe: Recipe, symmetric: bool, version: int = FIRST_VERSION
    ) -> "Structure":
        header = {"version": version, "symmetric": symmetric, **recipe._asdict()}
        return Structure(plan, json.dumps(header))._register()

    @staticmethod
    def restore(
        indptr: Tensor, terms: Tensor, parent: Tensor, columns: int, header: str
    ) -> "Structure":
        """The structure that owns these tensors, or else a new one, checked."""
        known = _BY_ADDRESS.get(indptr.data_ptr())
        if known is not None and known._owns(indptr, terms, parent, columns, header):
            return known
        check_version(json.loads(header)["version"])
        with outside_autograd():
            plan = Plan(indptr.detach(), terms.detach(), parent.detach(), columns)
        structure = Structure(plan, header)
        _ = plan.row_sums, structure.recipe  # both raise if malformed
        if structure.symmetric and plan.rows != plan.columns:
            raise ValueError("a matrix that is not square cannot be symmetric")
        return structure._register()

    @staticmethod
    def carrying(
        indptr: Tensor, terms: Tensor, parent: Tensor, columns: int, header: str
    ) -> "Structure":
        """Like `restore`, but tracers and `tree_map` may put anything in the tensors' place."""
        tensors = [debug_unwrap(t) if type(t) is Tensor else t for t in (indptr, terms, parent)]
        if (
            all(type(t) is Tensor and t.is_cpu for t in tensors)
            and not torch.compiler.is_compiling()
        ):
            return Structure.restore(tensors[0], tensors[1], tensors[2], columns, header)
        return Structure(Plan(indptr, terms, parent, columns), header)

    @staticmethod
    def joined(parts: list[tuple["Structure", Variant]]) -> "Structure":
        """The matrices side by side along the diagonal, with no new compression."""
        plan = join([structure.plan_for(variant) for structure, variant in parts])
        symmetric = all(structure.symmetric for structure, _ in parts)
        # A copy in another process has lost the parts, and compresses no variant anew.
        version = max(structure.version for structure, _ in parts)
        joined = Structure.described(plan, UNCOMPRESSED, symmetric, version)
        joined._parts = parts
        return joined

    def block(self, variant: Variant, rows: range, columns: range) -> "Structure":
        """One of the matrices along the diagonal. If they were joined, nothing is compressed."""
        plan = cut(self.plan_for(variant), rows, columns)
        if plan is None:
            counts = self.counts(variant)[rows.start : rows.stop, columns.start : columns.stop]
            plan, symmetric = self.recipe.apply(counts), is_symmetric(counts)
        else:
            symmetric = self.symmetric and rows == columns
        return Structure.described(plan, self.recipe, symmetric, self.version)

    @property
    def version(self) -> int:
        return json.loads(self.header)["version"]

    @property
    def recipe(self) -> Recipe:
        header = json.loads(self.header)
        try:
            return Recipe.checked(header["method"], header["subtract"], **header["options"])
        except (TypeError, ValueError):
            # Another release's method or option. Its plan runs all the same.
            return Recipe.checked("auto", header["subtract"])

    @property
    def symmetric(self) -> bool:
        return json.loads(self.header)["symmetric"]

    @property
    def nbytes(self) -> int:
        """All its plans, each with a schedule about as large."""
        return 2 * sum(plan.nbytes for plan in set(self._variants.values()))

    def shape(self, variant: Variant) -> tuple[int, int]:
        rows, columns = self.plan.rows, self.plan.columns
        return (columns, rows) if variant.transposed else (rows, columns)

    def plan_for(self, variant: Variant) -> Plan:
        # Threads that race here build equal plans, and the first one wins.
        return self._variants.get(variant) or self._variants.setdefault(
            variant, self._derive(variant)
        )

    def count_product(self, variant: Variant, x: Tensor) -> None:
        """Compresses a transpose once the products with it have lost as much time as that takes."""
        left = self._columns_left.pop(variant, None)  # of threads that race, one gets it
        if left is None:
            return
        left -= x.numel() / self.plan.rows
        if left > 0:
            self._columns_left[variant] = left
        else:
            self._variants[variant] = min(self.plan_for(variant), self._compress(variant), key=cost)

    def counts(self, variant: Variant) -> sp.csr_array:
        counts = self.plan.to_csr()
        if variant.diagonal != AS_IS:
            counts = with_diagonal(counts, variant.diagonal)
        return counts.T.tocsr() if variant.transposed else counts

    def _derive(self, variant: Variant) -> Plan:
        if variant.transposed and self.symmetric:
            return self.plan_for(variant.flipped())
        if variant.add_only:
            usual = self.plan_for(variant._replace(add_only=False))
            if not usual.subtracts:
                return usual
        square = all(part.plan.rows == part.plan.columns for part, _ in self._parts)
        if self._parts and (square or variant.diagonal == AS_IS):
            return join([part.plan_for(own.then(variant)) for part, own in self._parts])
        if not variant.transposed:
            return self._compress(variant)
        plan, method = self.plan_for(variant.flipped()), self.recipe.method
        backwards = transposes.backwards(plan, for_speed=method == "auto")
        if backwards is None:
            return self._compress(variant)
        # Backwards, a plan from "auto" is as quick as a new one would be, and so it stays.
        may_gain = method not in ("auto", "none")
        if may_gain and (columns := transposes.columns_to_repay(plan, backwards)):
            self._columns_left[variant] = columns
        return backwards

    def _compress(self, variant: Variant) -> Plan:
        recipe = self.recipe._replace(subtract=False) if variant.add_only else self.recipe
        return recipe.apply(self.counts(variant))

    def _register(self) -> "Structure":
        _BY_ADDRESS[self.plan.indptr.data_ptr()] = self
        return self

    def _owns(
        self, indptr: Tensor, terms: Tensor, parent: Tensor, columns: int, header: str
    ) -> bool:
        pairs = zip((indptr, terms, parent), self.plan.fields[:3], strict=True)
        same_memory = all(a.data_ptr() == b.data_ptr() and a.shape == b.shape for a, b in pairs)
        return same_memory and (columns, header) == (self.plan.columns, self.header)


# A compiled graph hands over only tensors. This leads back from them to the schedules and variants.
_BY_ADDRESS: "weakref.WeakValueDictionary[int, Structure]" = weakref.WeakValueDictionary()


def is_symmetric(counts: sp.csr_array) -> bool:
    with outside_autograd():
        if not ops.is_symmetric(*Rows.of(counts).fields):
            return False
    return bool(counts.data.max(initial=1) == 1 or (counts.T.tocsr().data == counts.data).all())
