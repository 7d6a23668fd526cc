"""The first rows of an edge list, split into fields, and the delimiter that splits them best."""

import csv
import re
from collections import Counter
from typing import NamedTuple

BLANKS = " "
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_INTEGER = re.compile(r"[+-]?\d+(\.0*)?|[+-]?\d(\.\d*)?[eE]\+?\d+")
STATED_DELIMITER = re.compile(r"sep=([,;|\t ])")  # as Excel writes it


class Row(NamedTuple):
    line: int
    text: str
    fields: list[str]

    def has_numbers(self, *columns: int, pattern: re.Pattern[str] = _INTEGER) -> bool:
        return all(c < len(self.fields) and pattern.fullmatch(self.fields[c]) for c in columns)

    def error(self, cause: str) -> ValueError:
        return ValueError(f"line {self.line}: {self.text.strip()[:60]!r} {cause}")


def split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for number, text in lines:
        line = text.replace("\t", " ") if delimiter == BLANKS else text
        try:
            found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            found = [line]
        fields = [field.strip(" \t\x1a") for field in found]
        if delimiter == BLANKS:  # a remark, NetworkX's attributes, or trailing space
            ends = (k for k in range(2, len(fields)) if fields[k][:1] in ("", "#", "%", "{"))
            fields = fields[: next(ends, None)]
        if any(fields):
            rows.append(Row(number, text, fields))
    return rows


def likeliest_delimiter(lines: list[tuple[int, str]]) -> str:
    if lines and (stated := STATED_DELIMITER.fullmatch(lines[0][1])):
        return stated[1]
    splits = {mark: split(lines[:200], mark) for mark in ("\t", ";", ",", "|", BLANKS)}

    def all_match(pattern: str) -> bool:
        return bool(splits[BLANKS]) and all(re.fullmatch(pattern, r.text) for r in splits[BLANKS])

    def merit(mark: str) -> tuple[float, bool]:
        rows = splits[mark]
        numeric = sum(row.has_numbers(0, 1) for row in rows) / max(1, len(rows))
        paired = sum(len(row.fields) >= 2 for row in rows)
        return numeric if numeric >= 0.5 else 0, 2 * paired >= len(rows) and paired > 0

    if all_match(r"[^\s,;]+ [^\s,;]+ \{.*\}\s*"):
        return BLANKS
    best = max(splits, key=merit)
    if best == "," and all_match(r"[^\s,]+ +[^\s,]+ +\d+,\d+\s*"):
        raise splits[best][0].error(
            "may be split at blanks or at commas; give the option `delimiter`"
        )
    # Two numbers around a tab may give way to spaces further down. With more, a cell may be empty.
    two_numbers = best == "\t" and merit(best)[0] and usual_width(splits[best]) == 2
    if two_numbers and splits[best] == splits[BLANKS]:
        return BLANKS
    if best == BLANKS and usual_width(splits["\t"]) > 2:
        return "\t"
    return best if any(merit(best)) else BLANKS


def usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.fields) for row in reversed(rows))
    return widths.most_common(1)[0][0] if rows else 2


def mostly_text(rows: list[Row], *columns: int) -> bool:
    return 2 * sum(row.has_numbers(*columns) for row in rows) < len(rows)
