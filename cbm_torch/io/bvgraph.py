"""WebGraph's BVGraph: NAME.graph beside NAME.properties. csrc/formats/bvgraph.h has the format."""

import re
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from cbm_torch._compat.native import ops
from cbm_torch._core.csr import from_lists
from cbm_torch._core.progress import interruptible
from cbm_torch._matrices.build import from_references
from cbm_torch.io.compression import start_of
from cbm_torch.io.graph import Graph, check_claim, numbered
from cbm_torch.io.text import as_tensor
from cbm_torch.matrix import CompressedMatrix

_DEFAULT_CODES = {
    "OUTDEGREES_GAMMA",
    "REFERENCES_UNARY",
    "BLOCK_COUNT_GAMMA",
    "BLOCKS_GAMMA",
    "INTERVALS_GAMMA",
    "RESIDUALS_ZETA",
}
# Copies and intervals put no bound on this, but real crawls have about one arc for each bit.
_ARCS_PER_BIT, _FREE_ARCS = 64, 2**24


def _files(path: Path) -> tuple[Path, Path]:
    """The graph and its properties, from the name of either or from their common stem."""
    stem = path.with_suffix("") if path.suffix in (".graph", ".properties") else path
    return Path(f"{stem}.graph"), Path(f"{stem}.properties")


def is_at(path: Path) -> bool:
    """METIS files end in .graph too, and so does what Git LFS leaves in place of either."""
    graph, properties = _files(path)
    if not properties.is_file():
        return False
    if path == properties or not path.exists():
        return True
    if path != graph:
        return False
    start = start_of(path, 256)
    is_digits = start and not start.translate(None, b"0123456789 \t\r\n")
    return not (is_digits or start.startswith((b"% ", b"version https://git-lfs")))


def read(path: Path) -> Graph:
    return numbered(_decode(path)[0], 0)


def load(path: Path) -> CompressedMatrix:
    """The stored references become the plan.

    After Francisco et al., "Graph Compression for Adjacency-Matrix Multiplication".
    """
    return CompressedMatrix(from_references(*_decode(path)))


def _decode(path: Path) -> tuple[sp.csr_array, Tensor]:
    graph, description = _files(path)
    if not description.is_file():
        raise ValueError(f"a BVGraph needs {description.name} beside it")
    pairs = re.findall(
        r"^[ \t]*(\w+)[ \t]*[=:][ \t]*(.*?)\s*?$", description.read_text("latin-1"), re.MULTILINE
    )
    properties = {"zetak": "3", "version": "0", **dict(pairs)}

    def number(key: str) -> int:
        if not re.fullmatch(r"[0-9]{1,18}", properties.get(key, "")):
            raise ValueError(f"{description.name} must give a whole number for {key}")
        return int(properties[key])

    flags = set(re.findall(r"\w+", properties.get("compressionflags", "")))
    others = sorted(flag for flag in flags - _DEFAULT_CODES if not flag.startswith("OFFSETS"))
    if not properties.get("graphclass", "").endswith("BVGraph"):
        others.append(f"graphclass={properties.get('graphclass')}")
    if properties.get("endianness", "big") != "big" or number("version") != 0:
        others.append("little-endian bits or a later version")
    if others:
        raise ValueError(
            f"only BVGraph with its default codes can be read, not {', '.join(others)}"
        )

    nodes, arcs, bits = number("nodes"), number("arcs"), 8 * graph.stat().st_size
    if nodes > bits:
        raise ValueError(f"the properties claim {nodes:,} nodes, more than the file can hold")
    check_claim(nodes, arcs, min(nodes**2, _FREE_ARCS + _ARCS_PER_BIT * bits))
    settings = map(number, ("windowsize", "minintervallength", "zetak"))
    data = as_tensor(graph.read_bytes())
    indptr, indices, references = interruptible(
        ops.read_bvgraph, arcs, data, nodes, arcs, *settings
    )
    return from_lists(indptr.numpy(), indices.numpy(), np.ones(arcs, np.int32), nodes), references
