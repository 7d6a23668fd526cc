"""Fast graph neural networks on CPUs, through compressed adjacency matrices.

The public API is what `__all__` lists, here and in `cbm_torch.nn` and `cbm_torch.transforms`.
Every other name is private.
"""

import importlib
from typing import Any

from cbm_torch import adj_t  # noqa: F401 (lets torch.load open what ToCBM made)
from cbm_torch.analysis.common import ConvergenceError
from cbm_torch.analysis.hubs import hits, salsa
from cbm_torch.analysis.pagerank import local_pagerank, pagerank
from cbm_torch.analysis.spectral import eigenvectors, laplacian_eigenvectors, singular_vectors
from cbm_torch.analysis.walks import neighbourhood_sizes, random_walk
from cbm_torch.build import bicliques, compress, from_edge_index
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
    "eigenvectors",
    "from_edge_index",
    "hits",
    "laplacian_eigenvectors",
    "local_pagerank",
    "matmul",
    "neighbourhood_sizes",
    "nn",
    "pagerank",
    "random_walk",
    "salsa",
    "singular_vectors",
    "transforms",
]


def __getattr__(name: str) -> Any:
    # These load PyG, which takes seconds, so they wait until they are used.
    if name in ("accelerate", "conversion_report"):
        return getattr(importlib.import_module("cbm_torch.nn.accelerate"), name)
    if name in ("nn", "transforms"):
        return importlib.import_module(f"cbm_torch.{name}")
    raise AttributeError(f"module 'cbm_torch' has no attribute {name!r}")
