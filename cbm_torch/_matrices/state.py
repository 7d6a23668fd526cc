"""A matrix as the dict that pickles, saved files and exported programs hold. See docs/api.md."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cbm_torch._core.format_version import WEIGHTED_VERSION
from cbm_torch._core.structure import AS_IS, Structure, Variant
from cbm_torch._matrices.base import checked_scale
from cbm_torch._matrices.local import LocalStorage
from cbm_torch._matrices.weighted import WeightedStorage, Weights

State = dict[str, Any]
TENSORS = ("indptr", "terms", "parent", "left", "right", "values", "loops")


def of(storage: LocalStorage) -> State:
    plan = storage.structure.plan
    state = {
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
    if storage.weighted:
        state |= {"values": storage.values, "loops": storage.loops}
    return state


def restore(state: State) -> LocalStorage:
    """Checks everything, since the state may be damaged."""
    storage = _assemble(state, Structure.restore)
    (rows, columns), (transposed, diagonal, _) = storage.shape, storage.variant
    diagonals = (AS_IS, 0, 1) if rows == columns else (AS_IS,)
    if transposed not in (True, False) or diagonal not in diagonals:
        raise ValueError("the stored matrix names a variant that does not exist")
    checked_scale(storage.left, "left", rows, "row")
    checked_scale(storage.right, "right", columns, "column")
    is_new = storage.structure.version >= WEIGHTED_VERSION
    if not ("values" in state) == ("loops" in state) == is_new:
        raise ValueError("the stored matrix's fields are not those of its format version")
    if storage.weighted:
        _check_weights(storage)
    return storage


def carry(state: State) -> LocalStorage:
    """For tracers and `tree_map`, which may put anything in the tensors' place."""
    return _assemble(state, Structure.carrying)


def _assemble(state: State, make: Callable[..., Structure]) -> LocalStorage:
    structure = make(*(state[key] for key in ("indptr", "terms", "parent", "columns", "header")))
    variant = Variant(state["transposed"], state["diagonal"])
    if "values" not in state:
        return LocalStorage(structure, variant, state["left"], state["right"])
    weights = Weights(structure, state["values"], state.get("loops"))
    return WeightedStorage(weights, variant, state["left"], state["right"])


def _check_weights(storage: LocalStorage) -> None:
    plan, values, loops = storage.structure.plan, storage.values, storage.loops
    for name, part, size in (("values", values, plan.entries), ("loops", loops, plan.rows)):
        if part is not None and not _is_constant_vector(part, size):
            raise ValueError(
                f"the stored matrix's {name} are not {size} float32 or float64 numbers"
            )
    if storage.variant.diagonal != AS_IS or (loops is not None and plan.rows != plan.columns):
        raise ValueError("the stored matrix has a diagonal that does not fit it")
    if values is not None and not (plan.is_plain and loops is None):
        raise ValueError("the stored matrix has values, but its plan is compressed")


def _is_constant_vector(part: object, size: int) -> bool:
    if not (isinstance(part, Tensor) and part.is_cpu and part.layout == torch.strided):
        return False
    is_real = part.dtype in (torch.float32, torch.float64)
    return is_real and part.shape == (size,) and not part.requires_grad
