"""Works out from the top of an edge list how it is written, and what its columns mean."""

import re
import warnings
from dataclasses import dataclass
from typing import NamedTuple

from cbm_torch.io.header import find_header, named_ends
from cbm_torch.io.rows import (
    STATED_DELIMITER,
    Row,
    likeliest_delimiter,
    mostly_text,
    split,
    usual_width,
)

ABSENT = -1
SAMPLE_BYTES, _SAMPLE_LINES = 2**20, 2000
_COMMENT = re.compile(r"[ \t]*(#(?!N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!)|%|//)")
_ARROW_OR_PAIR = re.compile(r"\s(-+>|<-+>?|--)\s|^\s*[(\[][^()\[\]]*,[^()\[\]]*[)\]],?\s*$")
_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+(unweighted|positive|dynamic|\w*weighted|\w*signed)\b")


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
    end_titles: list[str]  # of source and target, if there is a header


def sniff(head: bytes, whole: bool, options: Options) -> Dialect:
    """`head` is the start of the file, or the `whole` of it."""
    texts = [line.decode("latin-1") for line in head[:SAMPLE_BYTES].splitlines()]
    if not whole or len(head) > SAMPLE_BYTES:
        texts = texts[:-1] or texts
    lines = list(enumerate(texts[:_SAMPLE_LINES], 1))
    data = [line for line in lines if not (options.comments and _COMMENT.match(line[1]))]
    first = next((number for number, text in data if text.strip()), len(lines) + 1)
    remarks = lines[: first - 1]
    delimiter = options.delimiter or likeliest_delimiter(data or remarks)
    stated = bool(data and STATED_DELIMITER.fullmatch(data[0][1]))
    header, rows = find_header(split(data[stated:], delimiter), options.header, options.names)
    header = header or _commented_header(remarks, delimiter, rows)

    titles = _titles(header, rows)
    source, target = _ends(header, titles)
    _check_ids(rows, source, target)
    fields = max(len(titles), usual_width(rows), 2)
    cells = {field.lower() for row in rows for field in row.fields}
    has_types = "type" in titles and cells & {"directed", "undirected"}
    type_column = titles.index("type") if has_types else ABSENT
    konect = next(filter(None, (_KONECT.match(text.lower()) for _, text in remarks)), None)
    snap = any(re.match(r"#\s*undirected\b", text.lower()) for _, text in remarks)

    weight = ABSENT
    if options.weights is not None:
        weight = _chosen_column(options.weights, titles, fields)
    elif konect and konect[2] != "unweighted" and fields > 2:
        weight = 2
    elif type_column != ABSENT and "weight" in titles:
        weight = titles.index("weight")
    elif "weight" in titles:
        _warn('the column "weight" is ignored; set the option `weights` to use or to ignore it')
    if not (konect or named_ends(titles)) and _is_like_a_matrix(rows, source, target):
        _warn(
            "this looks like a dense matrix or a 2 × edges array, but is read as one edge a row, "
            f"from two of its {fields} columns"
        )

    names = options.names
    if names is None:
        names = _has_names(rows, source, target) if rows else not header
    return Dialect(
        header.line if header else data[0][0] if stated else 0,
        delimiter,
        fields,
        source,
        target,
        weight,
        type_column,
        names and options.num_nodes is None,
        konect[1] if konect else "undirected" if snap else "asym",
        [titles[source], titles[target]] if named_ends(titles) else [],
    )


def _commented_header(
    remarks: list[tuple[int, str]], delimiter: str, rows: list[Row]
) -> Row | None:
    """SNAP and NumPy write their headers as comments."""
    bare = [(number, text.lstrip("#%/ \t")) for number, text in remarks]
    found = [row for row in split(bare, delimiter) if named_ends(row.fields)]
    return found[-1] if found and len(found[-1].fields) == usual_width(rows) else None


def _titles(header: Row | None, rows: list[Row]) -> list[str]:
    if header is None or len(header.fields) < 2:
        return []
    titles = [title.lower() for title in header.fields]
    if len(titles) >= usual_width([row._replace(fields=_trimmed(row.fields)) for row in rows]):
        return titles
    numbered = all(row.fields[0] == str(number) for number, row in enumerate(rows, 1))
    if numbered and '"' in header.text:
        return ["", *titles]  # R gives its row numbers no title
    if named_ends(titles):
        raise header.error("has fewer titles than the rows below have fields")
    return []


def _trimmed(fields: list[str]) -> list[str]:
    return fields[: max(k for k, field in enumerate(fields) if field) + 1]


def _ends(header: Row | None, titles: list[str]) -> tuple[int, int]:
    if ends := named_ends(titles):
        return ends
    if header and {"source", "target"} & {*titles}:
        raise header.error("names only one end of an edge")
    # pandas and R write row numbers first, under an empty title.
    return (1, 2) if len(titles) > 2 and not titles[0] else (0, 1)


def _check_ids(rows: list[Row], source: int, target: int) -> None:
    """Refuses notations that would otherwise be read as some other graph."""
    for row in rows:
        ids = [field for k, field in enumerate(row.fields) if k in (source, target)]
        for field in ids:
            rounded = re.fullmatch(r"\d\.(\d+)[eE]\+?(\d{1,3})", field)
            if rounded and len(rounded[1]) < int(rounded[2]):
                raise row.error("has an id that a spreadsheet has rounded; save ids as text")
    if rows and all(_ARROW_OR_PAIR.search(row.text) for row in rows):
        raise rows[0].error("has arrows or brackets; a row should be just a source and a target")


def _is_like_a_matrix(rows: list[Row], source: int, target: int) -> bool:
    width = usual_width(rows)
    if len(rows) < 2 or mostly_text(rows, source, target):
        return False
    only_bits = all(field in ("0", "1") for row in rows for field in row.fields)
    return width >= max(len(rows), 5) or (only_bits and width == len(rows) > 2)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)  # the caller of read_graph


def _has_names(rows: list[Row], source: int, target: int) -> bool:
    """Codes with leading zeros, or too long for 64 bits, must stay text as well."""
    ids = [field for row in rows for k, field in enumerate(row.fields) if k in (source, target)]
    codes = (field for field in ids if field.isascii() and field.isdigit() and field != "0")
    return mostly_text(rows, source, target) or any(
        c[0] == "0" or len(c) > 19 or int(c) >= 2**63 for c in codes
    )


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
