"""What the first rows show of each column, and how far two columns look like the same nodes."""

import re
from dataclasses import dataclass
from enum import Enum, auto

from cbm_torch.io.tables.rows import LOCAL_NUMBER, NO_VALUE, WHOLE_NUMBER, Row, is_code, usual_width
from cbm_torch.io.tables.titles import is_measure

_MOST_COLUMNS = 32
_DATE = re.compile(r"(\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})([ T].*)?|\d\d?:\d\d(:\d\d)?")
# Unix times from 1995 to 2040, in seconds and in milliseconds.
_TIMES = (8e8, 2.2e9), (8e11, 2.2e12)


class Kind(Enum):
    INTEGERS = auto()
    WHOLE_REALS = auto()  # 7.0, which is an id only where the other ids are written so too
    NAMES = auto()
    DATES = auto()
    MEASURES = auto()


@dataclass(frozen=True)
class Profile:
    kind: Kind
    values: frozenset[str]
    span: tuple[float, float] | None = None  # of whole numbers
    rises: bool = False  # from each row to the next, as row numbers do

    @property
    def may_be_ids(self) -> bool:
        return self.kind not in (Kind.DATES, Kind.MEASURES)

    def likeness(self, other: "Profile") -> float:
        """From 0 to 1. A sample's numbers may lie far apart, so their spans stand for them."""
        if self.kind != other.kind:
            return 0
        if self.span and other.span:
            return overlap(self.span, other.span)
        return self.shared(other)

    def shared(self, other: "Profile") -> float:
        return len(self.values & other.values) / max(1, len(self.values | other.values))


def overlap(a: tuple[float, float], b: tuple[float, float]) -> float:
    """The share of the integers in either span that lie in both."""
    return max(0, min(a[1], b[1]) - max(a[0], b[0]) + 1) / (max(a[1], b[1]) - min(a[0], b[0]) + 1)


def profiles(rows: list[Row], titles: list[str]) -> list[Profile]:
    width = min(max(usual_width(rows), 2), _MOST_COLUMNS)
    return [
        _profile([row.cell(k) for row in rows], titles[k] if k < len(titles) else "")
        for k in range(width)
    ]


def _profile(cells: list[str], title: str) -> Profile:
    cells = [cell for cell in cells if cell.lower() not in NO_VALUE]
    values = frozenset(cells)
    if values and all(map(_DATE.fullmatch, values)):
        return Profile(Kind.DATES, values)
    if any(map(is_code, values)) or not all(map(LOCAL_NUMBER.fullmatch, values)):
        return Profile(Kind.MEASURES if is_measure(title) else Kind.NAMES, values)
    if not values or not all(map(WHOLE_NUMBER.fullmatch, values)):
        return Profile(Kind.MEASURES, values)
    numbers = [*map(float, cells)]
    span = min(numbers), max(numbers)
    if is_measure(title) or any(low < span[0] and span[1] < high for low, high in _TIMES):
        return Profile(Kind.MEASURES, values)
    kind = Kind.INTEGERS if all(v.lstrip("+-").isdigit() for v in values) else Kind.WHOLE_REALS
    return Profile(kind, values, span, len(values) == len(cells) and numbers == sorted(numbers))
