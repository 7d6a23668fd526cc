"""Feeds the rows of a table to the native parser, a piece at a time."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cbm_torch._compat.native import MAX_SIZE, ops
from cbm_torch.io.edges import Edges
from cbm_torch.io.tables.rows import BLANKS
from cbm_torch.io.text import as_tensor, decode_names

ABSENT = -1
_LONGEST_ROW = 2**24


class Layout(NamedTuple):
    """As `Dialect` in csrc/formats/edge_list.h, which describes each member."""

    delimiter: str = BLANKS
    fields: int = MAX_SIZE
    source: int = 0
    target: int = 1
    weight: int = ABSENT
    type: int = ABSENT
    optional_weight: bool = False
    lists: bool = False
    names: bool = False
    comments: bool = True
    first_id: int = 0
    id_limit: int | None = None


def parse(chunks: Iterable[bytes], layout: Layout, line: int = 1) -> Edges:
    """`line` is the number of the line with which the chunks start."""
    delimiter = as_tensor(b"" if layout.delimiter == BLANKS else layout.delimiter.encode())
    settings = [ABSENT if value is None else int(value) for value in layout[1:]]
    pieces, rest = [], b""
    places: dict[bytes, int] = {}
    for chunk in itertools.chain(chunks, [None]):
        rest += chunk or b""
        *tensors, consumed, line = ops.read_edges(
            as_tensor(rest), line, chunk is None, delimiter, settings
        )
        *ids, weights, undirected, names = (tensor.numpy() for tensor in tensors)
        rest = rest[consumed:]
        if len(rest) > _LONGEST_ROW:
            raise ValueError(f"line {line}: the row runs on for megabytes; is a quote missing?")
        if layout.names:
            found = [name.replace(b'""', b'"') for name in names.tobytes().split(b"\0")[:-1]]
            place = np.array([places.setdefault(name, len(places)) for name in found], np.int64)
            ids = [place[some] for some in ids]
        pieces.append((*map(_narrowed, ids), undirected.view(bool), weights))

    sources, targets, lone, undirected, weights = zip(*pieces, strict=True)
    ids, names = [np.concatenate(some) for some in (sources, targets, lone)], None
    if layout.names:
        distinct: dict[str, int] = {}
        same = [distinct.setdefault(name, len(distinct)) for name in decode_names([*places])]
        ids, names = [np.array(same, np.int32)[some] for some in ids], list(distinct)
    weighted = layout.weight != ABSENT and (not layout.optional_weight or any(map(len, weights)))
    return Edges(
        ids[0],
        ids[1],
        np.concatenate([*map(_padded, weights, sources)]) if weighted else None,
        layout.type != ABSENT and np.concatenate(undirected),
        names,
        ids[2],
    )


def _narrowed(ids: np.ndarray) -> np.ndarray:
    fits = ids.min(initial=0) >= -(2**31) and ids.max(initial=0) < 2**31
    return ids.astype(np.int32) if fits else ids


def _padded(weights: np.ndarray, sources: np.ndarray) -> np.ndarray:
    missing = len(sources) - len(weights)
    return np.append(weights, np.ones(missing)) if missing else weights
