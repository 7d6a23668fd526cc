"""Gives back what the library keeps between calls."""

from cbm_torch._core import pool
from cbm_torch._substitute import cache


def empty_cache() -> None:
    """Frees pooled memory, and the graphs that were prepared for models.

    Results, matrices and the graph of a layer with `cached=True` stay as they are.

    >>> cbm.empty_cache()
    """
    cache.clear()
    pool.release()
