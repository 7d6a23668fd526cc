"""GML, Himsolt's Graph Modelling Language.

A file is a list of keys, each with a value: a number, a string in quotes, or another such list in
brackets. Its `graph` holds a `node` for each node and an `edge` for each edge, and is undirected
unless it says `directed 1`. Gephi also writes bare words as values, and directs single edges.
"""

import html
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from cbm_torch.io.declared import Declared, weight_names, weight_of
from cbm_torch.io.faults import CutShort, shown
from cbm_torch.io.graph import Graph
from cbm_torch.io.options import Options
from cbm_torch.io.text import Text, decoded

_TOKEN = re.compile(r'"[^"]*"|#[^\r\n]*|[^\s\[\]"]+|\S|\n', re.ASCII)
_KEY = re.compile(r"[^\W\d][\w.-]*")


class _List(NamedTuple):
    key: str
    line: int
    values: dict[str, list[str]]  # by key, without the lists inside

    def get(self, key: str) -> str | None:
        found = self.values.get(key, [])
        if len(found) > 1:
            raise ValueError(f"line {self.line}: the {self.key} has more than one {key}")
        return html.unescape(found[0].strip('"')) if found else None

    def required(self, key: str) -> str:
        if (value := self.get(key)) is None:
            raise ValueError(f"line {self.line}: the {self.key} has no {key}")
        return value

    def is_directed(self) -> bool | None:
        if (value := self.get("directed")) not in (None, "0", "1"):
            raise ValueError(f"line {self.line}: `directed` must be 0 or 1, not {shown(value)}")
        return None if value is None else value == "1"


def is_in(text: Text) -> bool:
    tokens = (token for token, _ in _tokens(text.head[: 2**16].decode("latin-1")))
    for key, value in itertools.islice(zip(tokens, tokens, strict=False), 20):
        if value == "[" or not _KEY.fullmatch(key):
            return (key.lower(), value) == ("graph", "[")
    return False


def read(text: Text, options: Options) -> Graph:
    options.allow("GML", "weights", "names")
    found, graphs = Declared(options), []
    weight_keys = weight_names(options, "weight", "value")
    for item in _lists(decoded(text.whole())):
        if item.key == "node":
            found.add_node(item.required("id"), item.get("label") or item.get("name"))
        elif item.key == "edge":
            key = next((key for key in weight_keys if key in item.values), None)
            weight = None if key is None else weight_of(item.required(key), item.line)
            ends = item.required("source"), item.required("target")
            found.add_edge(*ends, weight, item.is_directed())
        else:
            graphs.append(item)
    if len(graphs) != 1:
        raise ValueError(f"a GML file should hold one `graph [ ... ]`, not {len(graphs)}")
    return found.graph(directed=bool(graphs[0].is_directed()))


def _tokens(source: str) -> Iterator[tuple[str, int]]:
    """Each with its line."""
    line = 1
    for match in _TOKEN.finditer(source):
        token = match[0]
        if token[0] not in "\n#":
            yield token, line
        line += token.count("\n")


def _lists(source: str) -> Iterator[_List]:
    """Each graph, and the nodes and edges directly inside it, as they end."""
    tokens, inside = _tokens(source), [_List("", 1, {})]
    for key, line in tokens:
        if key == "]" and len(inside) > 1:
            item = inside.pop()
            path = [outer.key for outer in inside[1:3]]
            if [*path, item.key] in (["graph"], ["graph", "node"], ["graph", "edge"]):
                yield item
            continue
        value, _ = next(tokens, ("[", line))
        if not _KEY.fullmatch(key) or value in ("]", '"'):
            raise ValueError(f"line {line}: {shown(f'{key} {value}')} is no key with a value")
        if value == "[":
            inside.append(_List(key.lower(), line, {}))
        else:
            inside[-1].values.setdefault(key.lower(), []).append(value)
    if len(inside) > 1:
        raise CutShort(f"line {inside[-1].line}: a list is never closed; is the file cut short?")
