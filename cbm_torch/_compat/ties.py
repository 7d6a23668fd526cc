"""Ties to the internals of torch and PyG, grouped by the fast path that needs them.

Each is tried once. If one is broken, its group has a `fault`, for which that path declines.
"""

import pkgutil
import warnings
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, TypeVar

T = TypeVar("T")
Probe = Callable[[], object]


class Ties:
    def __init__(self) -> None:
        self._probes: dict[str, Probe] = {}

    def probe(self, subject: str) -> Callable[[Callable[[], T]], Callable[[], T]]:
        """Marks a function that tells whether a tie holds. It runs when `fault` is first read."""

        def add(holds: Callable[[], T]) -> Callable[[], T]:
            self._probes[subject] = holds
            vars(self).pop("fault", None)
            return holds

        return add

    def take(self, path: str, stand_in: T, works: Callable[[Any], object]) -> T:
        """What has this dotted name, or the stand-in, for code that must run whatever happens.

        `works` runs at once, perhaps inside a transform or a tracer, and must not depend on that.
        """
        holds = _holds(lambda: works(pkgutil.resolve_name(path)))
        self.probe(path.replace(":", "."))(lambda: holds)
        return pkgutil.resolve_name(path) if holds else stand_in

    @cached_property
    def fault(self) -> str | None:
        """The reason to decline, if there is one."""
        broken = (subject for subject, probe in list(self._probes.items()) if not _holds(probe))
        subject = next(broken, None)
        return subject and f"{subject} is not as this version of cbm_torch knows it"

    def hold(self) -> bool:
        """For a fast path that is about to be taken. If it cannot be, the user is told once."""
        if self.fault:
            warn_of(self.fault)
        return not self.fault


@cache
def warn_of(fault: str) -> None:
    warnings.warn(
        f"{fault}, so code that it would speed up may run as stock does. Results are not affected; "
        "a newer cbm_torch may know this version.",
        stacklevel=2,
    )


def _holds(probe: Probe) -> bool:
    try:
        return bool(probe())
    except Exception:  # internals that have changed may fail in any way
        return False


WATCHING = Ties()  # every substitution, and the converted layers
DEFERRING = Ties()  # messages, and dropout of sparse features
DRAWING = Ties()  # dropout, also in attention
POOLING = Ties()
LAYERS = Ties()  # all that is done for PyG's layers; pyg_sources.py has more for each class
ADJ_T = Ties()  # ToCBM, which has no stock code to give way to, and raises an error
OPTIONAL = Ties()  # nothing declines for these, as their stand-ins will do
