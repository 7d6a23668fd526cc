"""What is in force in this thread, and how a substitution tells it what happened."""

import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat.ties import Ties
from cbm_torch._core.types import FULL_DTYPES
from cbm_torch._substitute.record import Record

Compression = tuple[str, bool | None]  # the method, and whether it may subtract
DEFAULT: Compression = ("auto", None)
_PLUMBING = ("cbm_torch.", "torch.")
_LIBRARIES = (*_PLUMBING, "torch_geometric.", "torch_sparse.", "torch_scatter.", "contextlib.")


class Decline(Exception):
    """Its message is the reason, for the record."""


def require(*needs: Ties) -> None:
    for ties in needs:
        if ties.fault:
            raise Decline(ties.fault)


def require_full_precision(x: Tensor) -> None:
    if x.dtype not in FULL_DTYPES or torch.is_autocast_enabled("cpu"):
        raise Decline("it is not in float32 or float64")


@contextmanager
def declining_bad_graphs() -> Iterator[None]:
    """Around our own reading of a graph. Stock has errors of its own for a bad one."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise Decline(str(error)) from None


class Answer(NamedTuple):
    value: object
    by: str  # what answered, or nothing if that is still open


Substitution = Callable[..., Answer | None]


class Known(NamedTuple):
    """A function that a substitution may answer."""

    name: str  # in the record
    substitution: Substitution
    least: int = 0  # elements in a dense first argument, below which it is not even asked


class Scope:
    """One entry into `accelerated()` or a converted model."""

    def __init__(
        self, compression: Compression, records: tuple[Record, ...], hooks: object
    ) -> None:
        self.compression, self.records = compression, records
        self.hooks = hooks  # on saved tensors, as they were on entry
        self.pending: dict[int, weakref.ref[Tensor]] = {}  # see deferred.py


class _Current(threading.local):
    scope: Scope | None = None


current = _Current()


def compression() -> Compression:
    return DEFAULT if current.scope is None else current.scope.compression


def note(operation: str, outcome: str, answered: bool, to: tuple[Record, ...] = ()) -> None:
    """Counts a call at the nearest place in the user's own code."""
    records = to if current.scope is None else current.scope.records
    if not records:
        return
    frame = caller(_LIBRARIES)
    for record in records:
        record.count(f"{frame.f_code.co_filename}:{frame.f_lineno}", operation, outcome, answered)


def caller(outside: tuple[str, ...] = _PLUMBING) -> FrameType:
    """The nearest frame that is not of these packages."""
    frame = sys._getframe(1)
    while frame.f_back is not None and f"{frame.f_globals.get('__name__')}.".startswith(outside):
        frame = frame.f_back
    return frame
