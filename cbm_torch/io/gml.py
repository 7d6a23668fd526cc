"""GML, Himsolt's Graph Modelling Language.

A file is a list of keys, each with a value: a number, a string in quotes, or another such list in
brackets. Its `graph` holds a `node` for each node and an `edge` for each edge, and is undirected
unless it says `directed 1`. Gephi also writes bare words as values, and directs single edges.
"""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from cbm_torch.io.declared import Declared, weight_names, weight_of
from cbm_torch.io.faults import CutShort, shown
from cbm_torch.io.graph import Graph
from cbm_torch.io.options import Options
from cbm_torch.io.text import Text, decoded

_TOKEN = re.compile(r'"[^"]*"|#[^\r\n]*|[^\s\[\]"]+|\S', re.ASCII)
_START = re.compile(rb'(?i)(^|[\r\n"\d])[ \t]{0,9}graph\s*\[\s*([\]#]|[a-z_]\w*[\s\[])')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_WANTED = {("graph",), ("graph", "node"), ("graph", "edge")}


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
    return bool(_START.search(text.head[: 2**16]))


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


def _lists(source: str) -> Iterator[_List]:
    """Each graph, and the nodes and edges directly inside it, as they end."""
    inside, key = [_List("", 1, {})], None
    line, counted = 1, 0  # lines are counted only as far as they are needed
    for match in _TOKEN.finditer(source):
        token = match[0]
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(inside) > 1:
            if tuple(item.key for item in inside[1:4]) in _WANTED:
                yield inside[-1]
            inside.pop()
        elif key is None and _KEY.fullmatch(token):
            key = token.lower()
        elif key is None or token in ("]", '"'):
            line += source.count("\n", counted, match.start())
            raise ValueError(f"line {line}: {shown(token)} is no {'value' if key else 'key'}")
        elif token == "[":
            line, counted = line + source.count("\n", counted, match.start()), match.start()
            inside.append(_List(key, line, {}))
            key = None
        else:
            inside[-1].values.setdefault(key, []).append(token)
            key = None
    if len(inside) > 1 or key:
        raise CutShort("the text ends inside a list or after a key; is the file cut short?")
