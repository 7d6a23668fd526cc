"""Tells a graph file's format from its content, and hands it to that format's reader."""

import itertools
import numbers
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbm_torch._core import csr
from cbm_torch.io import bvgraph, edge_list, matrix_market, metis, npz, saved, text
from cbm_torch.io.dialect import Options
from cbm_torch.io.graph import Graph

FORMATS = ("edgelist", "mtx", "metis", "npz", "bvgraph")


def read_graph(
    path: str | os.PathLike[str],
    format: str | None = None,
    *,
    num_nodes: int | None = None,
    weights: int | str | bool | None = None,
    undirected: bool | None = None,
    header: bool | None = None,
    names: bool | None = None,
    delimiter: str | None = None,
    comments: bool = True,
    encoding: str | None = None,
) -> Graph:
    """Reads a graph file into `.matrix`, SciPy CSR with sources as rows, and `.ids`.

    Text may be compressed by gzip, bzip2 or xz. A broken or ambiguous file raises ValueError with
    the line and the cause. Arguments left as None are worked out from the file.

    Args:
        path: of the file.
        format: "edgelist", "mtx", "metis", "npz" or "bvgraph".
        weights: False to count each edge as 1 in any format. For an edge list, also the column of
            weights: its title, its index from 0, or True for "weight" or else the third.
        encoding: of a text file.

    For edge lists only:
        num_nodes: takes ids as indices below this, rather than numbering the ids that occur.
        undirected: whether each row stands for both directions.
        header: whether a row of titles precedes the edges.
        names: whether ids are text, even where they look like numbers.
        delimiter: one character; a space means any run of spaces and tabs.
        comments: whether lines that start with #, % or // are comments.

    Returns:
        A `Graph`, whose `matrix[i, j]` counts or weighs the edges from `ids[i]` to `column_ids[j]`.

    >>> np.savetxt("links.txt", [[10, 20], [20, 30]], fmt="%d")
    >>> graph = cbm.read_graph("links.txt")
    >>> graph.ids.tolist(), graph.matrix.toarray().tolist()
    ([10, 20, 30], [[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    """
    if format is not None and format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    options = Options(num_nodes, weights, undirected, header, names, delimiter, comments)
    _check(options, encoding)
    try:
        return _read(Path(path), format, options, encoding)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def _check(options: Options, encoding: str | None) -> None:
    if options.num_nodes is not None:
        if not isinstance(options.num_nodes, numbers.Integral):
            raise TypeError(f"num_nodes must be an integer, not {options.num_nodes!r}")
        csr.check_shape((options.num_nodes, 0), "num_nodes")
    mark = options.delimiter
    if mark is not None and not (len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'):
        raise ValueError(f"delimiter must be one ASCII character, not {mark!r}")
    try:
        "a".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is no text encoding that Python knows") from None


def _read(path: Path, format: str | None, options: Options, encoding: str | None) -> Graph:
    format = format or _binary_format(path)
    if format in ("npz", "bvgraph"):
        return _whole(npz.read(path) if format == "npz" else bvgraph.read(path), options)
    if format is None and ".sif" in path.suffixes:
        raise ValueError("Cytoscape's SIF is not supported; export a table of edges instead")
    rest = text.chunks(path, encoding)
    head, second = next(rest, b""), next(rest, b"")
    chunks: Iterator[bytes] = itertools.chain([head, second], rest)
    if b"\0" in head[:4096]:
        if path.suffix == ".graph" and format is None:
            return _whole(bvgraph.read(path), options)
        raise ValueError("it is neither text nor a binary format that read_graph knows")
    if format == "mtx" or (format is None and matrix_market.is_named_in(head)):
        return _whole(matrix_market.read(b"".join(chunks)), options)
    if format == "metis":
        return _whole(metis.read(b"".join(chunks)), options)
    if format is None and _only_general(options):
        likeness = metis.resemblance(head, not second)
        if likeness == "yes" or (likeness == "maybe" and {".graph", ".metis"} & {*path.suffixes}):
            whole = b"".join(chunks)
            try:
                return _whole(metis.read(whole), options)
            except ValueError as error:
                if likeness == "yes":
                    raise ValueError(
                        f"as METIS, {error}; if it is an edge list, give `format`"
                    ) from None
                chunks = iter([whole])
    return edge_list.read(chunks, options)


def _binary_format(path: Path) -> str | None:
    graph, properties = bvgraph.files(path)
    names_it = path == properties or not path.exists() or (path == graph and not _is_digits(path))
    if names_it and properties.is_file():
        return "bvgraph"
    if not path.is_file():  # a pipe can be read only once, and is taken for text
        return None
    with path.open("rb") as file:
        if file.read(4) == b"PK\3\4":
            return "npz"
    if saved.is_saved(path):
        raise ValueError("it holds a saved object; open it with load()")
    return None


def _is_digits(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(256)
    return bool(start) and (
        start.startswith(b"% ") or not start.translate(None, b"0123456789 \t\r\n")
    )


def _only_general(options: Options) -> bool:
    return options in (Options(), Options(weights=False))


def _whole(graph: Graph, options: Options) -> Graph:
    """For the formats that describe themselves in full."""
    if not _only_general(options):
        raise ValueError("it is no edge list, so of the options it takes only weights=False")
    if options.weights is None:
        return graph
    ones = graph.matrix.copy()
    ones.data = np.ones(ones.nnz, np.int32)
    return replace(graph, matrix=ones)
