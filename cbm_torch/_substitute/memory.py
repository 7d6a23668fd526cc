"""Gives back what the library keeps between calls."""

import sys

from cbm_torch._core import pool


def empty_cache() -> None:
    """Frees pooled memory, and the graphs that were prepared for layers.

    Results, matrices and the graph of a layer with `cached=True` stay as they are.

    >>> cbm.empty_cache()
    """
    if graphs := sys.modules.get("cbm_torch._substitute.cache"):
        graphs.clear()
    pool.release()
