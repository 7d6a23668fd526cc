"""The graph that a command was given."""

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cbm_torch.cli import say
from cbm_torch.construct import compress
from cbm_torch.io import bvgraph, saved
from cbm_torch.io.options import Options
from cbm_torch.io.read import read_graph
from cbm_torch.matrix import CompressedMatrix


class Source(NamedTuple):
    matrix: sp.csr_array | saved.Saveable
    ids: np.ndarray
    column_ids: np.ndarray | None  # only if the columns are other nodes than the rows
    has_references: bool = False  # whether the matrix runs on those of a BVGraph

    def extras(self) -> dict[str, np.ndarray]:
        """What a saved file keeps beside the matrix."""
        sides = {"ids": self.ids, "column_ids": self.column_ids}
        return {name: ids for name, ids in sides.items() if ids is not None}

    def to_scipy(self) -> sp.csr_array:
        return self.matrix if sp.issparse(self.matrix) else self.matrix.to_scipy()

    def compressed(self, method: str | None, subtract: bool | None) -> CompressedMatrix:
        matrix = self.matrix if isinstance(self.matrix, CompressedMatrix) else self.to_scipy()
        if self.has_references and method is None and subtract is not False:
            say("keeping the file's references, which subtract; --add-only compresses anew")
            return matrix
        if method != "none":
            say("compressing")
        return compress(matrix, method or "auto", subtract=subtract)


def open_source(args: argparse.Namespace) -> Source:
    path = Path(args.file)
    options = {field.name: getattr(args, field.name) for field in fields(Options)}
    options = {name: value for name, value in options.items() if value is not None}
    output = getattr(args, "output", None) or getattr(args, "plot", None)
    if output and Path(output).exists() and path.exists() and path.samefile(output):
        raise ValueError(f"{output} is the input; choose another output")
    if output and not Path(output).resolve().parent.is_dir():
        raise ValueError(f"there is no folder for {output}")
    if options.get("delimiter") in ("\\t", "tab"):
        options["delimiter"] = "\t"
    if saved.is_saved(path):
        source = _saved(path, Options(**options))
    elif bvgraph.is_at(path) and Options(**options) in (Options(), Options("bvgraph")):
        matrix = saved.load(path)
        source = Source(matrix, np.arange(matrix.shape[0]), None, has_references=True)
    else:
        graph = read_graph(path, **options)
        is_square = graph.column_ids is graph.ids
        source = Source(graph.matrix, graph.ids, None if is_square else graph.column_ids)
    if source.column_ids is None:
        say(f"read {len(source.ids):,} nodes from {path}")
    elif args.command == "partition" or (args.command == "pagerank" and not args.bipartite):
        advice = "; --bipartite ranks both kinds" if args.command == "pagerank" else ""
        raise ValueError(f"{path} is bipartite: its rows and columns are different nodes{advice}")
    else:
        say(f"read {len(source.ids):,} row and {len(source.column_ids):,} column nodes from {path}")
    return source


def _saved(path: Path, options: Options) -> Source:
    if replace(options, bipartite=None, comments=True) != Options():
        raise ValueError(f"{path} is a saved file, so the options for reading do not apply")
    matrix, extras = saved.read(path)
    rows, columns = matrix.shape
    column_ids = extras.get("column_ids", None if rows == columns else np.arange(columns))
    if options.bipartite and column_ids is None:
        raise ValueError(f"{path} was saved with one kind of node; compress it with --bipartite")
    return Source(matrix, extras.get("ids", np.arange(rows)), column_ids)
