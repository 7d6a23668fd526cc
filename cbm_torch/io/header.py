"""Tells an edge list's header, and any title above it, from its edges.

Taking one for the other loses or gains an edge, so a row that could be either is an error.
"""

import re
from collections import Counter

from cbm_torch.io.rows import NUMBER, Row, mostly_text, usual_width

_TITLE_ROWS = 20
_FILLER = r"node|vertex|user|name|index|id"
# Titles of an edge's two ends, once fillers and punctuation are gone.
_CLEAR_PAIR = r"(source|src).*|from|origin|sender", r"(target|tgt|dst|dest).*|to|receiver|recipient"
_NUMBERED_PAIRS = [("1", "2"), ("0", "1"), ("a", "b")]
_LEADING_PAIRS = [("u", "v"), ("start", "end")]
_NO_VALUE = ("", "na", "n/a", "nan", "null", "none", "inf", "-inf", "-", "?")
_EITHER = "may be a header or an edge; say which with the option `header`"


def named_ends(titles: list[str]) -> tuple[int, int] | None:
    """The columns of source and target, if the titles say."""
    words = [re.sub(f"{_FILLER}|[^a-z0-9]", "", title.lower()) for title in titles]
    for k in range(len(titles) - 1):  # id1 and id2, or node_a and node_b
        if re.search(_FILLER, titles[k].lower()) and tuple(words[k : k + 2]) in _NUMBERED_PAIRS:
            return k, k + 1
    source, target = (
        [k for k, word in enumerate(words) if re.fullmatch(end, word)] for end in _CLEAR_PAIR
    )
    if source and target:
        return min(source, key=lambda k: len(words[k])), min(target, key=lambda k: len(words[k]))
    return (0, 1) if tuple(words[:2]) in _LEADING_PAIRS else None


def find_header(
    rows: list[Row], stated: bool | None, names: bool | None
) -> tuple[Row | None, list[Row]]:
    """The last row above the edges, if there is one, and the edges."""
    if stated is False or not rows:
        return None, rows
    below = rows[min(len(rows) // 2, _TITLE_ROWS) :]
    if names or mostly_text(below, 0, 1):
        count = _rows_above_names(rows, stated)
    else:
        count = _rows_above_numbers(rows, stated)
    return rows[count - 1] if count else None, rows[count:]


def _rows_above_numbers(rows: list[Row], stated: bool | None) -> int:
    """Edges start at the first pair of numbers. No row above that may resemble an edge."""
    top, width = rows[:_TITLE_ROWS], usual_width(rows)
    count = next((k for k, row in enumerate(top) if row.has_numbers(0, 1)), len(top))
    if stated and (count == 0 or not _is_full(top[count - 1], width)):
        count += 1  # the header itself is made of numbers
    for k, row in enumerate(top[:count]):
        is_last = k == count - 1
        if is_last and (stated or named_ends(row.fields)):
            continue
        full = len(row.fields) == width
        numbered = row.has_numbers(0) or row.has_numbers(1)
        looks_like_edge = re.match(r"\W*\d+[\s,;|\"]+\d+\b", row.text) or (
            row.has_numbers(0) and len(row.fields) > 1
        )
        unexplained = (
            full and not is_last and not named_ends(top[count - 1].fields) and _is_full(row, width)
        )
        if (full and numbered) or looks_like_edge or unexplained:
            raise row.error(
                "may be a broken edge or a title; mend it, or give the option `header` or `names`"
            )
    return count


def _rows_above_names(rows: list[Row], stated: bool | None) -> int:
    """Among names, a header shows by known titles, an empty first cell or a word above numbers."""
    top, width = rows[:_TITLE_ROWS], usual_width(rows)
    first = next(
        (k for k, row in enumerate(top) if _is_full(row, width) or named_ends(row.fields)), 0
    )
    named = next((k for k, row in enumerate(top) if named_ends(row.fields)), None)
    if named is not None and not _recurs(rows[named], rows[named + 1 :]) and named <= first + 1:
        # A full row above the titles is a caption only if nothing suggests that it is an edge.
        doubtful = _recurs(rows[first], rows[named + 1 :]) or not _is_plainly_header(rows[named])
        if named > first and doubtful and not stated:
            raise rows[named].error(_EITHER)
        return named + 1
    if top[first].fields[0] == "" or stated:
        return first + 1
    row, rest = rows[first], rows[first + 1 :]
    if named == first or _heads_numbers(row, rest):
        if _recurs(row, rest):
            raise row.error(_EITHER)
        return first + 1
    seen = Counter(name for other in rows[first:] for name in other.fields[:2])
    alone = [all(seen[name] == 1 for name in other.fields[:2]) for other in rows[first:]]
    if alone[0] and sum(alone) == 1 and len(alone) >= 5:
        raise row.error(f"has names that recur nowhere nearby, so it {_EITHER}")
    if first > 0:
        raise top[0].error("may be a title or a broken edge; remove it, or start it with '# '")
    return 0


def _is_plainly_header(row: Row) -> bool:
    return any(re.match("source|src|from", field.lower()) for field in row.fields)


def _is_full(row: Row, width: int) -> bool:
    return (
        len(row.fields) >= max(2, width - 1)
        and all(row.fields[1:2])
        and (len(row.fields) > 2 or all(row.fields))
    )


def _recurs(row: Row, rest: list[Row]) -> bool:
    """Whether its ends are ids further down. A copy of the whole row does not count."""
    ends = named_ends(row.fields) or (0, 1)
    own = {row.fields[k] for k in ends if k < len(row.fields)}
    others = (other.fields for other in rest if other.fields != row.fields)
    return any(fields[k] in own for fields in others for k in ends if k < len(fields))


def _heads_numbers(row: Row, rest: list[Row]) -> bool:
    """Whether it has a word above a column of numbers."""
    return bool(rest) and any(
        field.lower() not in _NO_VALUE
        and not row.has_numbers(column, pattern=NUMBER)
        and all(other.has_numbers(column, pattern=NUMBER) for other in rest)
        for column, field in enumerate(row.fields)
    )
