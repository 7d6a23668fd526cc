"""Compressors turn the rows of a 0/1 matrix into a plan.

Each is a function from `Rows`, `subtract` and its own keyword options to a `Plan`. To add one,
write its file and name it in METHODS.
"""

from collections.abc import Callable

from cbm_torch._core.compressors.auto import auto
from cbm_torch._core.compressors.biclique import biclique
from cbm_torch._core.compressors.hybrid import hybrid
from cbm_torch._core.compressors.none import none
from cbm_torch._core.compressors.tree import tree
from cbm_torch._core.compressors.virtual import virtual
from cbm_torch._core.compressors.window import window
from cbm_torch._core.plan import Plan

METHODS: dict[str, Callable[..., Plan]] = {
    "auto": auto,
    "none": none,
    "cbm": tree,
    "window": window,
    "biclique": biclique,
    "virtual": virtual,
    "hybrid": hybrid,
}
# The papers define these by differences, so they subtract unless they are told not to.
BY_DIFFERENCES = ("cbm", "window", "hybrid")
