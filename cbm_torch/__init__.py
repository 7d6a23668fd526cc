"""Fast graph neural networks on CPUs, through compressed adjacency matrices.

The public API is what `__all__` lists, here and in `nn`, `transforms` and `distributed`.
Every other name is private.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any


def _runs_the_command() -> bool:
    program = os.path.basename(sys.argv[0]) if sys.argv else ""
    # While `python -m NAME` imports its package, NAME is the last word before its own arguments.
    module = sys.orig_argv[-len(sys.argv)] if program == "-m" else None
    return program == "cbm-torch" or module in ("cbm_torch", "-mcbm_torch")


# The command imports what it needs by itself, so that its help need not wait for torch.
if TYPE_CHECKING or not _runs_the_command():
    from cbm_torch import (
        adj_t,  # noqa: F401 (lets torch.load open what ToCBM made)
        distributed,
    )
    from cbm_torch._compat import forking  # noqa: F401
    from cbm_torch._substitute.memory import empty_cache
    from cbm_torch.analysis.common import ConvergenceError
    from cbm_torch.analysis.hubs import hits, salsa
    from cbm_torch.analysis.local_pagerank import local_pagerank
    from cbm_torch.analysis.pagerank import pagerank
    from cbm_torch.analysis.spectral import eigenvectors, laplacian_eigenvectors, singular_vectors
    from cbm_torch.analysis.walks import neighbourhood_sizes, random_walk
    from cbm_torch.construct import bicliques, compress, from_edge_index
    from cbm_torch.io.read import read_graph
    from cbm_torch.io.saved import load, save
    from cbm_torch.matrix import CompressedMatrix, matmul
    from cbm_torch.succinct.kache_tree import KacheTree
    from cbm_torch.succinct.multigraph import PackedMultigraph

__version__ = "0.1.0"
__all__ = [
    "CompressedMatrix",
    "ConvergenceError",
    "KacheTree",
    "PackedMultigraph",
    "accelerate",
    "bicliques",
    "compress",
    "conversion_report",
    "distributed",
    "eigenvectors",
    "empty_cache",
    "from_edge_index",
    "hits",
    "laplacian_eigenvectors",
    "load",
    "local_pagerank",
    "matmul",
    "neighbourhood_sizes",
    "nn",
    "pagerank",
    "random_walk",
    "read_graph",
    "salsa",
    "save",
    "singular_vectors",
    "transforms",
]


def __getattr__(name: str) -> Any:
    # These load PyG, which takes seconds, so they wait until they are used.
    if name in ("accelerate", "conversion_report"):
        return getattr(importlib.import_module("cbm_torch.nn._accelerate"), name)
    if name in ("nn", "transforms"):
        return importlib.import_module(f"cbm_torch.{name}")
    raise AttributeError(f"module 'cbm_torch' has no attribute {name!r}")
