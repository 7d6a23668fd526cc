"""Tells from the caller's frames which step of PyG's message passing a torch call is part of.

If PyG renames these steps, none is recognised, and its own code runs.
"""

from types import FrameType

from cbm_torch._compat import pyg_sources

_GATHERS = ("_index_select_safe", "_lift")
GATHERING_STEPS = (*_GATHERS, "_index_select", "_collect")
_GATHERING_FRAMES = (*GATHERING_STEPS, "collect")  # the last is in PyG's generated code


def hooks_of(*steps: str) -> list[str]:
    """The names of the tables in which a layer keeps its hooks on these steps."""
    return [f"_{step}_forward_{kind}" for step in steps for kind in ("pre_hooks", "hooks")]


_HOOKS_ON_MESSAGES = hooks_of("message", "aggregate")


def _place(frame: FrameType) -> tuple[object, str]:
    return frame.f_globals.get("__name__"), frame.f_code.co_name


def is_torch_sparses_spmm(frame: FrameType) -> bool:
    return _place(frame) == ("torch_sparse.spmm", "spmm")


def gathering_layer(frame: FrameType) -> object:
    """The layer for whose `propagate` this frame gathers, or None."""
    if frame.f_code.co_name not in _GATHERS:
        return None
    while frame.f_code.co_name in _GATHERING_FRAMES and frame.f_back is not None:
        frame = frame.f_back
    return frame.f_locals.get("self") if frame.f_code.co_name == "propagate" else None


def has_hooks_on_messages(layer: object) -> bool:
    """True also if its tables of hooks are not where we know them."""
    return any(getattr(layer, hooks, True) for hooks in _HOOKS_ON_MESSAGES)


def scatters_at_once(frame: FrameType) -> bool:
    """Whether it is PyG's `scatter`, which fills the zeros that it makes, and keeps the result."""
    is_pygs = _place(frame) == ("torch_geometric.utils._scatter", "scatter")
    return is_pygs and pyg_sources.checks_of(pyg_sources.SCATTER).passes()
