"""A matrix as the dict that pickles, saved files and exported programs hold. See docs/api.md."""

from collections.abc import Callable
from typing import Any

from cbm_torch._core.structure import AS_IS, Structure, Variant
from cbm_torch._matrices.base import checked_scale
from cbm_torch._matrices.local import LocalStorage

State = dict[str, Any]
TENSORS = ("indptr", "terms", "parent", "left", "right")


def of(storage: LocalStorage) -> State:
    plan = storage.structure.plan
    return {
        "header": storage.structure.header,
        "indptr": plan.indptr,
        "terms": plan.terms,
        "parent": plan.parent,
        "columns": plan.columns,
        "transposed": storage.variant.transposed,
        "diagonal": storage.variant.diagonal,
        "left": storage.left,
        "right": storage.right,
    }


def restore(state: State) -> LocalStorage:
    """Checks everything, since the state may be damaged."""
    storage = _assemble(state, Structure.restore)
    (rows, columns), (transposed, diagonal, _) = storage.shape, storage.variant
    diagonals = (AS_IS, 0, 1) if rows == columns else (AS_IS,)
    if transposed not in (True, False) or diagonal not in diagonals:
        raise ValueError("the stored matrix names a variant that does not exist")
    checked_scale(storage.left, "left", rows, "row")
    checked_scale(storage.right, "right", columns, "column")
    return storage


def carry(state: State) -> LocalStorage:
    """For tracers and `tree_map`, which may put anything in the tensors' place."""
    return _assemble(state, Structure.carrying)


def _assemble(state: State, make: Callable[..., Structure]) -> LocalStorage:
    structure = make(*(state[key] for key in ("indptr", "terms", "parent", "columns", "header")))
    variant = Variant(state["transposed"], state["diagonal"])
    return LocalStorage(structure, variant, state["left"], state["right"])
