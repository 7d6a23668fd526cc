"""Works out from the top of an edge list how it is written, and where its edges begin."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

ABSENT = -1
BLANKS = " "
_SAMPLE_LINES, _TITLE_ROWS = 2000, 20
_COMMENT = re.compile(r"[ \t]*(#(?!N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!)|%|//)")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_INTEGER = re.compile(r"[+-]?\d+(\.0*)?|[+-]?\d(\.\d*)?[eE]\+?\d+")
_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+(unweighted|positive|dynamic|\w*weighted|\w*signed)\b")
# Words that name the two ends of an edge, alone or beside "node", "id" and the like.
_SOURCE = re.compile(r"source|src|from|start|origin|sender|u")
_TARGET = re.compile(r"target|tgt|dst|dest|destination|to|end|receiver|recipient|v")
_FILLER = re.compile(r"node|vertex|user|name|index|id|[^a-z0-9]")


@dataclass(frozen=True)
class Options:
    """What the user says of an edge list. `read_graph` describes each."""

    num_nodes: int | None = None
    weights: int | str | bool | None = None
    undirected: bool | None = None
    header: bool | None = None
    names: bool | None = None
    delimiter: str | None = None
    comments: bool = True


class Dialect(NamedTuple):
    skipped_lines: int
    delimiter: str
    fields: int
    source: int
    target: int
    weight: int
    type: int  # Gephi's column that says of each edge whether it is directed
    names: bool
    symmetry: str  # KONECT's "sym", "asym" or "bip"; or SNAP's "undirected"


class _Row(NamedTuple):
    line: int
    fields: list[str]

    def has_numbers(self, *columns: int, pattern: re.Pattern[str] = _INTEGER) -> bool:
        return all(c < len(self.fields) and pattern.fullmatch(self.fields[c]) for c in columns)


def sniff(head: bytes, whole: bool, options: Options) -> Dialect:
    """`head` is the start of the file, or the `whole` of it."""
    lines = [line.decode("latin-1") for line in head[: 2**20].splitlines()]
    lines = lines[
        : _SAMPLE_LINES
        if whole and len(head) <= 2**20
        else min(_SAMPLE_LINES, max(1, len(lines) - 1))
    ]
    is_comment = [options.comments and bool(_COMMENT.match(line)) for line in lines]
    data = [(n, line) for n, line in enumerate(lines, 1) if not is_comment[n - 1]]
    delimiter = options.delimiter or _likeliest_delimiter(data)
    rows = _split(data, delimiter)
    remarks = [line.lower() for line in lines[: rows[0].line - 1 if rows else None]]
    konect = next(filter(None, map(_KONECT.match, remarks)), None)
    snap = any(re.match(r"#\s*undirected\b", line) for line in remarks)

    header, rows = _find_header(rows, options)
    titles = [title.lower() for title in header.fields] if header else []
    if header and not _named_ends(titles) and {"source", "target"} & {*titles}:
        raise ValueError(f"line {header.line}: the header names only one end of an edge: {titles}")
    source, target = _named_ends(titles) or (0, 1)
    names = _has_names(rows, source, target) if options.names is None else options.names
    fields = max(len(titles), _usual_width(rows), 2)
    type_column = titles.index("type") if "type" in titles else ABSENT
    if type_column != ABSENT and not any(_is_direction(row, type_column) for row in rows):
        type_column = ABSENT

    weight = ABSENT
    if options.weights is not None:
        weight = _chosen_column(options.weights, titles, fields)
    elif konect and konect[2] != "unweighted" and fields > 2:
        weight = 2
    elif type_column != ABSENT and "weight" in titles:
        weight = titles.index("weight")

    # With names, a line that looks like a comment may be an edge, so the reader sees those too.
    skipped = header.line if header else _commented_header(lines, is_comment, delimiter)
    symmetry = konect[1] if konect else "undirected" if snap else "asym"
    names = names and options.num_nodes is None
    return Dialect(skipped, delimiter, fields, source, target, weight, type_column, names, symmetry)


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[_Row]:
    rows = []
    for number, line in lines:
        line = line.replace("\t", " ") if delimiter == BLANKS else line
        try:
            found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            found = [line]
        fields = [field.strip(" \t\x1a") for field in found]
        if delimiter == BLANKS:
            remark = next((k for k in range(2, len(fields)) if fields[k][:1] in tuple("#%{")), None)
            fields = fields[:remark]
        if any(fields):
            rows.append(_Row(number, fields))
    return rows


def _likeliest_delimiter(lines: list[tuple[int, str]]) -> str:
    if lines and (stated := re.fullmatch(r"sep=([,;|\t ])", lines[0][1])):  # as Excel writes it
        return stated[1]
    splits = {mark: _split(lines[:200], mark) for mark in ("\t", ";", ",", "|", BLANKS)}

    def merit(mark: str) -> tuple[float, bool]:
        rows = splits[mark]
        numeric = sum(row.has_numbers(0, 1) for row in rows) / max(1, len(rows))
        paired = sum(len(row.fields) >= 2 for row in rows)
        return numeric if numeric >= 0.5 else 0, 2 * paired >= len(rows) and paired > 0

    best = max(splits, key=merit)
    # Tabs that split as blanks do may give way to spaces further down.
    numeric_tabs = best == "\t" and merit(best)[0] and splits[best] == splits[BLANKS]
    return BLANKS if numeric_tabs or not any(merit(best)) else best


def _named_ends(titles: list[str]) -> tuple[int, int] | None:
    words = [_FILLER.sub("", title.lower()) for title in titles]
    ends = [
        next((k for k, word in enumerate(words) if end.fullmatch(word)), None)
        for end in (_SOURCE, _TARGET)
    ]
    if ends[0] is not None and ends[1] is not None:
        return ends[0], ends[1]
    for k in range(len(titles) - 1):  # id1 and id2, or node_a and node_b
        has_filler = re.search("node|vertex|user|name|id", titles[k].lower())
        if has_filler and tuple(words[k : k + 2]) in [("1", "2"), ("0", "1"), ("a", "b")]:
            return k, k + 1
    return None


def _find_header(rows: list[_Row], options: Options) -> tuple[_Row | None, list[_Row]]:
    """The last row above the edges, if any, and the edges. Rows above it are a title."""
    if options.header is False or not rows:
        return None, rows
    width = _usual_width(rows)
    numeric = not _mostly_text(rows[min(len(rows) // 2, _TITLE_ROWS) :], 0, 1)
    top = rows[:_TITLE_ROWS]
    count = next((k for k, row in enumerate(top) if row.has_numbers(0, 1)), len(top))
    named = next((k for k, row in enumerate(top[:count]) if _named_ends(row.fields)), None)
    # Among names, a row as full as the edges may be one, so no header can come after it.
    if named is not None and (numeric or not _is_full(rows[:named], width)):
        count = named + 1
    elif not numeric:
        count = next((k for k, row in enumerate(top) if _is_full([row], width)), 0)
        count = count + 1 if options.header or _heads_names(rows[count:]) else 0
    elif options.header:
        count = max(count, 1)
    for row in rows[: count if options.header is None else 0]:
        if len(row.fields) == width and (row.has_numbers(0) or row.has_numbers(1)):
            raise ValueError(
                f"line {row.line}: {' '.join(row.fields)!r:.60} may be a broken edge or a header; "
                "mend it, or give the option `header` or `names`"
            )
    return rows[count - 1] if count else None, rows[count:]


def _is_full(rows: list[_Row], width: int) -> bool:
    return any(len(row.fields) == width and all(row.fields[:2]) for row in rows)


def _heads_names(rows: list[_Row]) -> bool:
    """Whether the first of these rows of names is a header, though not with the usual words."""
    first, rest = rows[0], rows[1:]
    for column in range(len(first.fields)):
        numbers = sum(row.has_numbers(column, pattern=_NUMBER) for row in rest)
        if rest and numbers == len(rest) and not first.has_numbers(column, pattern=_NUMBER):
            return True
    seen = Counter(name for row in rows for name in row.fields[:2])
    alone = [all(seen[name] == 1 for name in row.fields[:2]) for row in rows]
    if alone[0] and sum(alone) == 1 and len(rows) >= 5:
        raise ValueError(
            f"line {first.line}: {', '.join(first.fields[:2])!r:.60} may be a header or an edge, "
            "as neither name recurs nearby; say which with the option `header`"
        )
    return False


def _mostly_text(rows: list[_Row], source: int, target: int) -> bool:
    return 2 * sum(row.has_numbers(source, target) for row in rows) < len(rows)


def _has_names(rows: list[_Row], source: int, target: int) -> bool:
    """Codes with leading zeros, or too long for 64 bits, must stay text as well."""
    ids = [field for row in rows for k, field in enumerate(row.fields) if k in (source, target)]
    codes = (field for field in ids if field.isascii() and field.isdigit() and field != "0")
    return _mostly_text(rows, source, target) or any(
        c[0] == "0" or len(c) > 19 or int(c) >= 2**63 for c in codes
    )


def _usual_width(rows: list[_Row]) -> int:
    widths = Counter(len(row.fields) for row in reversed(rows))
    return widths.most_common(1)[0][0] if rows else 2


def _is_direction(row: _Row, column: int) -> bool:
    return column < len(row.fields) and row.fields[column].lower() in ("directed", "undirected")


def _commented_header(lines: list[str], is_comment: list[bool], delimiter: str) -> int:
    for number, line in enumerate(lines, 1):
        if not is_comment[number - 1]:
            break
        if any(_named_ends(row.fields) for row in _split([(number, line)], delimiter)):
            return number
    return 0


def _chosen_column(weights: int | str | bool, titles: list[str], fields: int) -> int:
    if weights is False:
        return ABSENT
    if weights is True:
        weights = "weight" if "weight" in titles else 2
    if isinstance(weights, str):
        if weights.lower() not in titles:
            raise ValueError(f"weights={weights!r} is not among the header's columns, {titles}")
        return titles.index(weights.lower())
    if not 0 <= weights < fields:
        raise ValueError(f"weights={weights} is no column: rows have {fields}, counted from 0")
    return weights
