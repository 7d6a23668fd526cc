"""NumPy's .npz archives: SciPy's sparse matrices, and the graphs of GNN data sets.

Only the arrays that make up the graph are loaded. Features, labels and pickles are passed over.
"""

import math
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from cbm_torch._core import csr
from cbm_torch.io import npy
from cbm_torch.io.compression import check_expansion
from cbm_torch.io.edges import Edges
from cbm_torch.io.graph import Graph, check_claim
from cbm_torch.io.options import Options

MAGIC = b"PK\3\4", b"PK\5\6"  # the second starts an empty archive
_BEST_DEFLATION = 1032
_EDGES = ("edge_index", "edges")
_WEIGHTS = ("edge_weight", "edge_weights")
_CSR_PREFIXES = ("adj_", "adj_matrix.")
_DENSE = ("adj", "adjacency", "adj_matrix")
_FOR_EACH_NODE = ("x", "features", "node_features", "node_feat", "node_labels", "node_label")
_LABELS = ("y", "labels")  # of nodes, of edges or of graphs


def read(path: Path, options: Options) -> Graph:
    with npy.as_damage(), zipfile.ZipFile(path) as file:
        archive = _Archive(file, path.stat().st_size, options)
        if {"format", "shape", "data"} <= archive.names:
            return npy.matrix_graph(_scipy_matrix(archive, path), options)
        for prefix in _CSR_PREFIXES:
            if {f"{prefix}indices", f"{prefix}indptr"} <= archive.names:
                return npy.matrix_graph(_csr_matrix(archive, prefix), options)
        if name := archive.first_of(_EDGES):
            return _edge_graph(archive, name, options)
        if name := archive.first_of(_DENSE):
            return npy.matrix_graph(archive.load(name), options)
        raise ValueError(_what_else(file.namelist()))


class _Archive:
    def __init__(self, file: zipfile.ZipFile, size: int, options: Options) -> None:
        self.file, self.size, self.limit = file, size, options.max_expansion
        self.names = {name[:-4] for name in file.namelist() if name.endswith(".npy")}

    def first_of(self, names: tuple[str, ...]) -> str | None:
        return next((name for name in names if name in self.names), None)

    def shape(self, name: str) -> tuple[int, ...]:
        room = self._room(name)
        with self.file.open(f"{name}.npy") as member:
            return npy.read_header(member, room)[0]

    def check(self, name: str) -> None:
        """Refuses an array that would take more memory than the file accounts for."""
        self.shape(name)
        check_expansion(self.size, self._room(name), self.limit)

    def load(self, name: str) -> np.ndarray:
        self.check(name)
        with self.file.open(f"{name}.npy") as member:
            return npy.load(member, self._room(name), name)

    def integers(self, name: str) -> np.ndarray:
        return npy.whole_numbers(self.load(name), name)

    def _room(self, name: str) -> int:
        member = self.file.getinfo(f"{name}.npy")
        # zipfile unpacks the other methods without a bound on the memory.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed in a way that NumPy never writes")
        return min(member.file_size, _BEST_DEFLATION * self.size)


def _scipy_matrix(archive: _Archive, path: Path) -> sp.sparray:
    for name in archive.names:
        archive.check(name)
    if len(archive.names) < len(archive.file.namelist()):
        raise ValueError("the archive holds more than scipy.sparse.save_npz writes")
    entries = math.prod(archive.shape("data"))
    check_claim(int(archive.integers("shape").max()), entries, entries)
    return sp.load_npz(path)


def _csr_matrix(archive: _Archive, prefix: str) -> sp.csr_array:
    indices, indptr = archive.integers(f"{prefix}indices"), archive.integers(f"{prefix}indptr")
    has_values, has_shape = (prefix + part in archive.names for part in ("data", "shape"))
    values = archive.load(f"{prefix}data") if has_values else np.ones(len(indices), np.int32)
    shape = archive.integers(f"{prefix}shape").tolist() if has_shape else [len(indptr) - 1] * 2
    check_claim(max(shape), len(indices), len(indices))
    csr.check_pointers(indptr, shape[0], len(indices))  # SciPy would drop the entries past the last
    return sp.csr_array((values, indices, indptr), shape=tuple(shape))


def _edge_graph(archive: _Archive, name: str, options: Options) -> Graph:
    chosen = (options.weights,) if isinstance(options.weights, str) else _WEIGHTS
    title = archive.first_of(chosen)
    edges = npy.edges_in(archive.load(name), name, options, has_weights=bool(title))
    count = len(edges.sources)
    if title and options.weights is not False and edges.weights is None:
        if archive.shape(title) not in ((count,), (count, 1)):
            raise ValueError(f"{title} has not one number for each of the {count:,} edges")
        edges = replace(edges, weights=npy.real_numbers(archive.load(title), title).ravel())
    return npy.edge_graph(edges, _node_count(archive, edges), options)


def _node_count(archive: _Archive, edges: Edges) -> int | None:
    """The last nodes may have no edge, and then show only in a stated count or in other arrays."""
    if name := archive.first_of(("num_nodes", "num_nodes_list")):
        counts = archive.integers(name)
        if counts.size != 1:
            raise ValueError(f"{name} speaks of {counts.size:,} graphs, but a file must hold one")
        return int(counts.item())
    highest = max(int(end.max(initial=-1)) for end in (edges.sources, edges.targets))
    for name in (name for name in (*_FOR_EACH_NODE, *_LABELS) if name in archive.names):
        length = (*archive.shape(name), 0)[0]
        if length > highest and not (name in _LABELS and length == len(edges.sources)):
            return length
    return None


def _what_else(members: list[str]) -> str:
    if any(name.endswith("/data.pkl") for name in members):
        return "torch.save wrote this file; open it with torch.load()"
    if "xl/workbook.xml" in members or "content.xml" in members:
        return "it is a spreadsheet's workbook; save the sheet of edges as CSV"
    if not members or not all(name.endswith(".npy") for name in members):
        return f"it is a ZIP archive of {members!s:.200}; unpack it, and read the graph's file"
    return (
        f"none of the arrays {[name[:-4] for name in members]!s:.200} is known to hold a graph, "
        "as edge_index, edges, adj and adj_indices with adj_indptr are"
    )
