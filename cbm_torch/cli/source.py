"""The graph that a command was given."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cbm_torch.cli import say
from cbm_torch.construct import compress
from cbm_torch.io import saved
from cbm_torch.io.read import read_graph
from cbm_torch.matrix import CompressedMatrix

_READING = (
    "format",
    "num_nodes",
    "weights",
    "undirected",
    "header",
    "names",
    "delimiter",
    "encoding",
)


class Source(NamedTuple):
    matrix: sp.csr_array | saved.Saveable
    ids: np.ndarray

    def to_scipy(self) -> sp.csr_array:
        return self.matrix if sp.issparse(self.matrix) else self.matrix.to_scipy()

    def compressed(self, method: str, subtract: bool | None = None) -> CompressedMatrix:
        if method != "none":
            say("compressing")
        matrix = self.matrix if isinstance(self.matrix, CompressedMatrix) else self.to_scipy()
        return compress(matrix, method, subtract=subtract)


def open_source(args: argparse.Namespace) -> Source:
    path, options = Path(args.file), {name: getattr(args, name) for name in _READING}
    output = getattr(args, "output", None) or getattr(args, "plot", None)
    if output and Path(output).exists() and path.exists() and path.samefile(output):
        raise ValueError(f"{output} is the input; choose another output")
    if output and not Path(output).resolve().parent.is_dir():
        raise ValueError(f"there is no folder for {output}")
    if options["delimiter"] in ("\\t", "tab"):
        options["delimiter"] = "\t"
    if not saved.is_saved(path):
        graph = read_graph(path, comments=args.comments, **options)
        if graph.column_ids is not graph.ids and args.command in ("pagerank", "partition"):
            raise ValueError(f"{path} is bipartite: its rows and columns are different nodes")
        source = Source(graph.matrix, graph.ids)
    elif any(value is not None for value in options.values()):
        raise ValueError(f"{path} is a saved file, so the options for reading do not apply")
    else:
        matrix, extras = saved.read(path)
        source = Source(matrix, extras.get("ids", np.arange(matrix.shape[0])))
    say(f"read {len(source.ids):,} nodes from {path}")
    return source
