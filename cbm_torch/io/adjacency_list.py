"""Adjacency lists, as NetworkX, Gephi and recommenders write them: a node, then its neighbours."""

import re

from cbm_torch.io.graph import Graph
from cbm_torch.io.options import Options
from cbm_torch.io.tables import body
from cbm_torch.io.tables.rows import (
    BLANKS,
    MARKS,
    NUMBER,
    WHOLE_NUMBER,
    Row,
    Top,
    is_code,
    is_ragged,
    split,
    trimmed,
    usual_width,
)
from cbm_torch.io.text import Line, Text

# A colon or an arrow after the node, brackets around the list, or attributes within it.
_NOTATION = re.compile(r'^\s*[^\s,;|"]+\s?:(\s|$)|\s-+>\s|[\s,;|]([{]|\[\S*[,\]](\s|$))')


def is_in(text: Text) -> bool:
    """NetworkX starts one with its command and the time, as it once did edge lists too."""
    if ".adjlist" in text.suffixes:
        return True
    if not re.match(rb"#[^\r\n]*\s+# GMT \w{3} \w{3} ", text.head[:4096]):
        return False
    data = Top.of(text.top, comments=True).data
    rows = trimmed(split(data, _delimiter(data)))
    sources = {row.fields[0] for row in rows}
    # Each neighbour has a row of its own, which a weight in a third column has only by chance.
    is_regular = usual_width(rows) > 2 and all(sources.issuperset(row.fields) for row in rows)
    return len(sources) == len(rows) and (is_ragged(rows) or is_regular)


def read(text: Text, options: Options) -> Graph:
    others = "bipartite", "num_nodes", "undirected", "header", "names", "delimiter", "comments"
    options.allow("an adjacency list", *others)
    top = Top.of(text.top, options.comments)
    lines = [(number, line) for number, line in top.data if line.strip()]
    skipped = top.skipped_lines
    if options.header and lines:
        skipped = lines.pop(0)[0]
    if not lines and options.num_nodes is None:
        raise ValueError("the file is empty but for comments or titles: it holds no node")
    delimiter = options.delimiter or top.stated_delimiter or _delimiter(lines)
    rows = split([(number, _without_remark(line, delimiter)) for number, line in lines], delimiter)
    if options.delimiter is None:
        _check_notation(rows)

    names = options.names
    if names is None:
        ids = [field for row in rows for field in row.fields if field]
        numbers = sum(bool(WHOLE_NUMBER.fullmatch(field)) for field in ids)
        are_sources_text = 2 * sum(row.has_numbers(0) for row in rows) < len(rows)
        names = are_sources_text or 2 * numbers <= len(ids) or any(map(is_code, ids))
    layout = body.Layout(
        delimiter,
        lists=True,
        names=names and options.num_nodes is None,
        comments=options.comments,
        id_limit=options.num_nodes,
    )
    return body.parse(text.chunks(skipped), layout, skipped + 1).graph(options)


def _without_remark(line: str, delimiter: str) -> str:
    return re.split(r"\s#", line)[0] if delimiter == BLANKS else line


def _delimiter(lines: list[Line]) -> str:
    """Most rows may be a node alone, so the commonest mark counts however rare it is."""
    bare = [re.sub(r'"[^"]*"', "0", _without_remark(line, BLANKS)) for _, line in lines]
    uses = {mark: sum(mark in line for line in bare) for mark in (*MARKS, "::")}
    are_numbers = all(re.fullmatch(r"[\s0-9]*", line) for line in bare)
    return max(uses, key=uses.__getitem__) if any(uses.values()) and not are_numbers else BLANKS


def _check_notation(rows: list[Row]) -> None:
    """Refuses lists whose punctuation would otherwise become part of the names."""
    sources = {row.fields[0] for row in rows}

    def is_node_or_number(word: str) -> bool:
        return word in sources or bool(NUMBER.fullmatch(word))

    for row in rows:
        parts = (re.split(r"[\s,;|:]+", field) for field in row.fields if field not in sources)
        is_mixed = any(len(words) > 1 and all(map(is_node_or_number, words)) for words in parts)
        if is_mixed or _NOTATION.search(row.text) or re.fullmatch(r"\d+[\s:]+\d+", row.fields[0]):
            raise row.error(
                "should be a node and its neighbours with one kind of delimiter between them; "
                "if its punctuation belongs to the names, give the option `delimiter`"
            )
