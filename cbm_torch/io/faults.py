"""How the readers say that something is, or may be, wrong with a file."""

import inspect
import warnings


class CutShort(ValueError):
    """The file holds less than it says."""


def warn(message: str) -> None:
    """Points at the caller of `read_graph`, however deep the reader is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("cbm_torch.io."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def check_count(stated: int, found: int, things: str) -> None:
    if found < stated:
        raise CutShort(
            f"the header states {stated:,} {things}, but {found:,} were found: "
            "the file is truncated (cut short), or else its header needs mending"
        )
    if found > stated:
        raise ValueError(f"the header states {stated:,} {things}, but {found:,} were found")


def counts_both_ways(stated: int, found: int) -> bool:
    """Some headers count an undirected edge twice. No long file is cut at just half by chance."""
    return stated == 2 * found and found >= 100


def shown(field: bytes | str) -> str:
    text = field.decode(errors="replace") if isinstance(field, bytes) else field
    return repr(text.strip()[:60])
