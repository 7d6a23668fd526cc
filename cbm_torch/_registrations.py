"""Imports the modules that register something with torch or the system."""

from cbm_torch import adj_t, matrix
from cbm_torch._compat import forking
from cbm_torch._substitute import forward
from cbm_torch.succinct import kache_tree, multigraph

__all__ = ["adj_t", "forking", "forward", "kache_tree", "matrix", "multigraph"]
