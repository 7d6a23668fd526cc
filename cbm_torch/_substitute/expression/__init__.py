"""One expression graph for gathers, row-wise operations and scatters.

    the user's calls ─► record ─► match patterns ─► lower ─► a kernel, or stock torch

A large gather returns a lazy tensor. Operations on it extend its expression, and a scatter lowers
that to one kernel. Any other use materialises it, as stock would have. Nothing here knows of PyG,
or of what the rows mean. docs/architecture.md has the map of this package.
"""
