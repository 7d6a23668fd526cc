"""Edge lists: SNAP, KONECT, Gephi, CSV and TSV. Each row names a source and a target."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import torch

from cbm_torch._compat.native import MAX_SIZE, ops
from cbm_torch._core import csr
from cbm_torch.io import text
from cbm_torch.io.dialect import ABSENT, SAMPLE_BYTES, Dialect, Options, sniff
from cbm_torch.io.graph import Graph
from cbm_torch.io.rows import BLANKS

_LONGEST_ROW = 2**24


def read(chunks: Iterator[bytes], options: Options) -> Graph:
    head, second = next(chunks, b""), next(chunks, b"")
    dialect = sniff(head, not second, options)
    skipped = sum(map(len, head[:SAMPLE_BYTES].splitlines(True)[: dialect.skipped_lines]))
    sources, targets, weights, mirrored, names = _parse(
        itertools.chain([head[skipped:], second], chunks), dialect, options
    )

    if names is not None and dialect.end_titles and options.header is None:
        _refuse_second_header(sources, targets, names, dialect.end_titles)
    if options.num_nodes is not None:
        ids = column_ids = np.arange(options.num_nodes)
    elif dialect.symmetry == "bip":  # KONECT numbers each side from 1
        ids, (sources,) = _renumbered([sources], names)
        column_ids, (targets,) = _renumbered([targets], names)
    else:
        ids, (sources, targets) = _renumbered([sources, targets], names)
        column_ids = ids
    shape = csr.check_shape((len(ids), len(column_ids)), "the number of nodes")

    def matrix_of(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> sp.csr_array:
        if dialect.weight == ABSENT:
            return csr.from_edges(rows, columns, shape)
        return sp.coo_array((values, (rows, columns)), shape=shape).tocsr()

    matrix = matrix_of(sources, targets, weights)
    undirected = options.undirected
    if undirected is None and dialect.type == ABSENT:
        # Some of SNAP's undirected files already list each edge both ways.
        listed_once = dialect.symmetry == "undirected" and (matrix != matrix.T).nnz > 0
        undirected = dialect.symmetry == "sym" or listed_once
    if undirected is not False:
        if column_ids is not ids:
            raise ValueError("a bipartite graph cannot be made undirected; use its transpose")
        back = (sources != targets) & (undirected or mirrored.astype(bool))
        matrix = matrix + matrix_of(
            targets[back], sources[back], weights[back] if len(weights) else weights
        )
    return Graph(matrix, ids, column_ids)


def _parse(
    chunks: Iterator[bytes], dialect: Dialect, options: Options
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, list[str] | None]:
    """Sources, targets, weights, whether each edge is undirected, and the names that ids index."""
    columns = dialect.fields, dialect.source, dialect.target, dialect.weight, dialect.type
    limit = -1 if options.num_nodes is None else options.num_nodes
    delimiter = 0 if dialect.delimiter == BLANKS else ord(dialect.delimiter)
    settings = [delimiter, *columns, int(dialect.names), int(options.comments), limit]
    pieces, rest, line = [], b"", dialect.skipped_lines + 1
    places: dict[bytes, int] = {}
    for chunk in itertools.chain(chunks, [None]):
        rest += chunk or b""
        *arrays, names, consumed, line = ops.read_edges(
            text.as_tensor(rest), line, chunk is None, settings
        )
        piece, rest = [array.numpy() for array in arrays], rest[consumed:]
        if len(rest) > _LONGEST_ROW:
            raise ValueError(f"line {line}: the row runs on for megabytes; is a quote missing?")
        if dialect.names:
            found = [
                name.replace(b'""', b'"') for name in names.numpy().tobytes().split(b"\0")[:-1]
            ]
            place = np.array([places.setdefault(name, len(places)) for name in found], np.int64)
            piece[:2] = place[piece[0]], place[piece[1]]
        for k in range(2):
            if piece[k].min(initial=0) >= -(2**31) and piece[k].max(initial=0) < 2**31:
                piece[k] = piece[k].astype(np.int32)
        pieces.append(piece)
    sources, targets, weights, mirrored = map(np.concatenate, zip(*pieces, strict=True))
    if not dialect.names:
        return sources, targets, weights, mirrored, None
    distinct: dict[str, int] = {}
    same = np.array(
        [distinct.setdefault(n, len(distinct)) for n in text.decode_names([*places])], np.int32
    )
    return same[sources], same[targets], weights, mirrored, list(distinct)


def _refuse_second_header(
    sources: np.ndarray, targets: np.ndarray, names: list[str], titles: list[str]
) -> None:
    """Files that were joined end to end repeat their header, which among names reads as an edge."""
    plain = np.array([name.lower().lstrip("\ufeff") for name in names], object)
    repeats = (plain == titles[0])[sources] & (plain == titles[1])[targets]
    if repeats.any():
        raise ValueError(f"edge {repeats.argmax() + 1} repeats the header; remove that line")


def _renumbered(
    ends: list[np.ndarray], names: list[str] | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The ids that occur, sorted, and each end as an index into them."""
    low, high = min(int(e.min(initial=0)) for e in ends), max(int(e.max(initial=0)) for e in ends)
    if low < 0 or high > min(4 * len(ends[0]) + 2**20, MAX_SIZE - 1):
        ids, places = np.unique(np.concatenate(ends), return_inverse=True)
        return ids.astype(np.int64), np.split(places, len(ends))
    if names is None:
        tensors = [torch.from_numpy(end) for end in (*ends, ends[0][:0])]
        return ops.renumber(tensors[0], tensors[1], high + 1).numpy(), ends
    used = np.unique(np.concatenate(ends)) if len(ends) == 1 else np.arange(len(names))
    digits = all(re.fullmatch("[0-9]+", name) for name in names)
    width = max(map(len, names), default=0) if digits else 0  # so that long codes sort as numbers
    order = np.array(sorted(used.tolist(), key=lambda i: (names[i].zfill(width), names[i])), int)
    place = np.zeros(len(names), np.int32)
    place[order] = np.arange(len(order))
    return np.array(names, object)[order], [place[end] for end in ends]
