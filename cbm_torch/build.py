"""The ways to make a compressed matrix."""

from typing import Any

from cbm_torch import csr
from cbm_torch.compressors import Recipe
from cbm_torch.matrix import CompressedMatrix
from cbm_torch.structure import Structure, Variant
from cbm_torch.weights import Factors, factor


def compress(
    matrix: Any,
    method: str = "auto",
    *,
    subtract: bool = True,
    progress: bool | None = None,
    **options: int,
) -> CompressedMatrix:
    """Compresses a matrix of any shape.

    Args:
        matrix: SciPy sparse, torch sparse, or dense. Its values are counts (0, 1, 2, …), or else
            weights of the form left[i] · right[j], as in a normalised adjacency.
        method: "auto", "cbm" or "none".
        subtract: whether the plan may subtract. One that only adds is as accurate as CSR.
        progress: whether to show a progress bar. By default, long builds do on a terminal.
        options: for "cbm", `alpha`: a row takes a parent only to save more entries than this.

    >>> cbm.compress(torch.ones(100, 100), "cbm").entries
    100
    """
    recipe = Recipe.checked(method, subtract, **options)
    if isinstance(matrix, CompressedMatrix):
        counts = matrix._structure.counts(matrix._variant)
        return from_factors(Factors(counts, matrix._left, matrix._right), recipe, progress)
    factors = factor(csr.to_csr(matrix))
    if factors is None:
        raise ValueError(
            "matrix has weights that cannot be compressed: its values must be counts (0, 1, 2, …) "
            "or finite products left[i] · right[j]. Compress the pattern (matrix != 0) and call "
            ".scale(left, right), or keep torch.sparse.mm for general weights."
        )
    return from_factors(factors, recipe, progress)


def from_edge_index(
    edge_index: Any,
    num_nodes: int | tuple[int, int] | None = None,
    method: str = "auto",
    *,
    subtract: bool = True,
    progress: bool | None = None,
    **options: int,
) -> CompressedMatrix:
    """The matrix A in which A[i, j] counts the edges i → j. Layers take `A.T`, PyG's adj_t.

    Args:
        edge_index: integers of shape [2, edges]: the sources, then the targets.
        num_nodes: by default, the largest index plus one. For a bipartite graph, the numbers of
            sources and of targets.

    The other arguments are those of `compress`.
    """
    recipe = Recipe.checked(method, subtract, **options)
    edges, shape = csr.check_edges(edge_index, num_nodes)
    return from_factors(Factors(csr.from_edges(edges[0], edges[1], shape)), recipe, progress)


def from_factors(
    factors: Factors, recipe: Recipe, progress: bool | None = None
) -> CompressedMatrix:
    if factors.uneven:
        recipe = recipe._replace(subtract=False)
    structure = Structure.build(factors.counts, recipe, progress)
    return CompressedMatrix(structure, Variant(), factors.left, factors.right)
