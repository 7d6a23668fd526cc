"""The ways to make a compressed matrix."""

import warnings

import numpy as np
import torch

from cbm_torch._core import csr
from cbm_torch._core.compressors.biclique import find_bicliques
from cbm_torch._core.progress import watch
from cbm_torch._core.recipe import Recipe
from cbm_torch._core.rows import Rows
from cbm_torch._core.types import EdgeList, MatrixLike, NodeCount
from cbm_torch._core.weights import Factors, is_uneven
from cbm_torch._matrices import build
from cbm_torch._matrices.local import LocalStorage
from cbm_torch.matrix import CompressedMatrix


def compress(
    matrix: MatrixLike | CompressedMatrix,
    method: str = "auto",
    *,
    subtract: bool | None = None,
    progress: bool | None = None,
    **options: int,
) -> CompressedMatrix:
    """Compresses a matrix of any shape.

    Args:
        matrix: SciPy sparse, torch sparse, or dense. Its values are counts (0, 1, 2, …), or any
            real weights. Those compress if they are counts times left[i] · right[j] beside any
            diagonal, as in a normalised adjacency or a Laplacian.
        method: "auto" chooses for speed. The others are "cbm" (a tree of similar rows), "window",
            "biclique", "virtual" (shared sums), "hybrid" (a tree and sums) and "none".
        subtract: whether the plan may subtract. One that only adds is as accurate as CSR. By
            default only "cbm", "window" and "hybrid" do, which are defined by differences.
        progress: whether to show a progress bar. By default, long builds do on a terminal.
        options: `alpha` ("cbm", "hybrid"): a row takes a parent only to save more entries than
            this. `window` and `slices` ("window"): how many earlier rows are tried, in how many
            ranges of columns. `min_gain` ("biclique", "virtual", "hybrid"): the entries that a
            shared sum must save.

    Returns:
        A `CompressedMatrix` of the same shape.

    >>> cbm.compress(torch.ones(100, 100), "cbm").entries
    100
    """
    recipe = Recipe.checked(method, subtract, **options)
    if isinstance(matrix, CompressedMatrix):
        return CompressedMatrix(_anew(matrix.storage, recipe, progress))
    if _may_be_edges(matrix):
        warnings.warn(
            f"compress() takes this for a matrix of shape {list(matrix.shape)}. If it is a list of "
            "edges, call from_edge_index(edge_index), with shape [2, edges]; if it is a matrix, "
            "pass it as floats or as a sparse matrix to silence this warning.",
            stacklevel=2,
        )
    return CompressedMatrix(build.from_cells(csr.to_csr(matrix), recipe, progress))


def _anew(storage: LocalStorage, recipe: Recipe, progress: bool | None) -> LocalStorage:
    scales = storage.left, storage.right
    if storage.weighted:
        edge_index, weights = storage.unscaled().edge_list()
        (columns, rows), values = edge_index.numpy(), None if weights is None else weights.numpy()
        recipe = recipe._replace(subtract=recipe.subtract and not any(map(is_uneven, scales)))
        anew = build.from_entries(rows, columns, values, storage.shape, recipe, progress)
        return anew.scale(*scales)
    factors = Factors(storage.counts(), *scales, any(map(is_uneven, scales)))
    return build.from_factors(factors, recipe, progress)


def from_edge_index(
    edge_index: EdgeList,
    num_nodes: NodeCount = None,
    method: str = "auto",
    *,
    subtract: bool | None = None,
    progress: bool | None = None,
    **options: int,
) -> CompressedMatrix:
    """The matrix A in which A[i, j] counts the edges i → j. Layers take `A.T`, PyG's adj_t.

    Args:
        edge_index: integers of shape [2, edges]: the sources, then the targets.
        num_nodes: by default, the largest index plus one. For a bipartite graph, the numbers of
            sources and of targets.
        method, subtract, progress, options: as in `compress`.

    Returns:
        A `CompressedMatrix` of shape [sources, targets].

    >>> cbm.from_edge_index(torch.tensor([[0, 0], [1, 1]])).to_scipy().toarray().tolist()
    [[0, 2], [0, 0]]
    """
    has_weights = isinstance(num_nodes, torch.Tensor | np.ndarray) and num_nodes.ndim > 0
    if has_weights or {"edge_weight", "edge_attr", "weight", "weights"} & options.keys():
        raise TypeError(
            "from_edge_index() counts edges and takes no weights; for those, call "
            "compress(torch.sparse_coo_tensor(edge_index, edge_weight, (nodes, nodes)))"
        )
    recipe = Recipe.checked(method, subtract, **options)
    edges, shape = csr.check_edges(edge_index, num_nodes)
    factors = Factors(csr.from_edges(edges[0], edges[1], shape))
    return CompressedMatrix(build.from_factors(factors, recipe, progress))


def _may_be_edges(matrix: object) -> bool:
    """Whether it is two rows or columns of integers, which look more like ids than counts."""
    if isinstance(matrix, torch.Tensor) and matrix.layout == torch.strided and matrix.is_cpu:
        matrix = None if matrix.is_floating_point() else csr.to_numpy(matrix, "matrix")
    if not (isinstance(matrix, np.ndarray) and matrix.dtype.kind in "iu" and matrix.ndim == 2):
        return False
    return min(matrix.shape) == 2 < max(matrix.shape) and matrix.min() >= 0 and matrix.max() > 1


def bicliques(
    matrix: MatrixLike | CompressedMatrix, min_gain: int = 1
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The bicliques that `compress(matrix, "biclique")` mines, the largest first.

    Args:
        matrix: as for `compress`. Only its pattern counts.
        min_gain: the entries that a biclique must save.

    Returns:
        Pairs of sorted arrays (sources, targets) with matrix[s, t] != 0 for every source s and
        target t. No two share an entry. In a square matrix they may take missing self loops for
        granted, so that a clique shows as a biclique whose sources are its targets.

    >>> cbm.bicliques(torch.ones(2, 4))
    [(array([0, 1]), array([0, 1, 2, 3]))]
    """
    Recipe.checked("biclique", min_gain=min_gain)
    pattern = csr.to_csr(matrix.to_scipy() if isinstance(matrix, CompressedMatrix) else matrix)
    return watch(
        lambda progress: find_bicliques(Rows.of(pattern, progress), min_gain), pattern.nnz, None
    )
