"""How a matrix of counts becomes a plan: repeats are spelled out, and a compressor runs."""

import inspect
import numbers
from typing import NamedTuple

import scipy.sparse as sp

from cbm_torch._compat.modes import outside_autograd
from cbm_torch._compat.native import MAX_SIZE
from cbm_torch._core.compressors import BY_DIFFERENCES, METHODS
from cbm_torch._core.plan import Plan
from cbm_torch._core.progress import Progress, watch
from cbm_torch._core.repeats import StandIns
from cbm_torch._core.rows import Rows


class Recipe(NamedTuple):
    """How a matrix is to be compressed. Its transpose and other variants follow the same recipe."""

    method: str
    subtract: bool
    options: dict[str, int]

    @staticmethod
    def checked(method: str, subtract: bool | None = None, **options: int) -> "Recipe":
        if method == "auto" and "alpha" in options:
            method = "cbm"  # the paper's one parameter asks for the paper's method
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        if subtract is None:
            subtract = method in BY_DIFFERENCES
        if subtract not in (True, False):
            raise TypeError(f"subtract must be True, False or None, not {subtract!r}")
        known = inspect.getfullargspec(METHODS[method]).kwonlyargs
        for name, value in options.items():
            if name not in known:
                choice = f"; it takes {', '.join(known)}" if known else ""
                raise TypeError(f"method {method!r} has no option {name!r}{choice}")
            if not isinstance(value, numbers.Integral):
                raise TypeError(f"{name} must be an integer, not {value!r}")
            if not 0 <= int(value) <= MAX_SIZE:
                raise ValueError(f"{name} must be from 0 to {MAX_SIZE:,}, not {value}")
        return Recipe(method, bool(subtract), {name: int(value) for name, value in options.items()})

    def apply(self, counts: sp.csr_array, progress: bool | None = None) -> Plan:
        def build(watcher: Progress) -> Plan:
            with outside_autograd():
                stand_ins = StandIns(counts)
                rows = Rows.of(stand_ins.pattern, watcher)
                return stand_ins.restore(METHODS[self.method](rows, self.subtract, **self.options))

        return build(Progress()) if self.method == "none" else watch(build, counts.nnz, progress)


UNCOMPRESSED = Recipe("none", False, {})
