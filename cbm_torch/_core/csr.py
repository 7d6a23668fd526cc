"""Turns whatever holds a matrix into checked, canonical SciPy CSR.

SciPy's compiled routines trust their indices, so everything is checked before it reaches one.
The caller's arrays are never written to.
"""

import operator

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._compat.modes import outside_autograd, outside_torch_func
from cbm_torch._compat.native import MAX_SIZE, ops
from cbm_torch._compat.subclasses import coo_parts
from cbm_torch._core.types import EdgeList, MatrixLike, NodeCount, Shape


def to_csr(matrix: MatrixLike) -> sp.csr_array:
    """The matrix with sorted columns, repeated entries summed, and zeros dropped."""
    if isinstance(matrix, Tensor):
        return _from_tensor(matrix)
    if sp.issparse(matrix):
        return _from_scipy(matrix)
    if isinstance(matrix, np.ndarray):
        check_shape(matrix.shape)
        return sp.csr_array(_real(np.asarray(matrix)))
    raise TypeError(
        "matrix must be a SciPy sparse matrix, a torch tensor or a NumPy array, "
        f"not {type(matrix).__name__}"
    )


def to_coo(matrix: MatrixLike) -> sp.coo_array:
    """The entries that are not zero, perhaps repeated. A vast shape needs no row pointers here."""
    if not (isinstance(matrix, sp.coo_array | sp.coo_matrix) and (_real(matrix.data) > 0).all()):
        return to_csr(matrix).tocoo()
    shape = check_shape(matrix.shape)
    _check_range(matrix.row, shape[0], "matrix's row indices")
    _check_range(matrix.col, shape[1], "matrix's column indices")
    return matrix


def from_lists(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, columns: int
) -> sp.csr_array:
    """Wraps the lists that native code made, which need no check."""
    if len(indices) <= MAX_SIZE:
        indptr = indptr.astype(np.int32)  # or SciPy widens the indices to match
    return sp.csr_array((values, indices, indptr), shape=(len(indptr) - 1, columns))


def sort_edges(rows: np.ndarray, columns: np.ndarray, height: int) -> tuple[Tensor, Tensor]:
    """Row pointers and sorted columns, in which a repeated pair stays repeated."""
    with outside_autograd():
        pairs = (torch.from_numpy(np.require(a, np.int32, ["C", "W"])) for a in (rows, columns))
        return ops.sort_edges(*pairs, height)


def from_edges(rows: np.ndarray, columns: np.ndarray, shape: Shape) -> sp.csr_array:
    """The matrix that counts the pairs, which are known to be in range."""
    indptr, indices = (to_numpy(lists, "edges") for lists in sort_edges(rows, columns, shape[0]))
    kind = np.int32 if len(rows) <= MAX_SIZE else np.int64
    matrix = from_lists(indptr, indices, np.ones(len(rows), kind), shape[1])
    matrix.sum_duplicates()
    return matrix


def to_edge_index(sources: np.ndarray, targets: np.ndarray, counts: np.ndarray) -> Tensor:
    """Each pair as often as it counts."""
    pairs = np.stack([sources, targets], dtype=np.int64)
    return torch.from_numpy(np.repeat(pairs, counts.astype(np.int64), axis=1))


def check_edges(edge_index: EdgeList, num_nodes: NodeCount) -> tuple[np.ndarray, Shape]:
    """`edge_index` as an array, and its numbers of sources and of targets."""
    if not isinstance(edge_index, Tensor | np.ndarray):
        raise TypeError(f"edge_index must be a tensor, not {type(edge_index).__name__}")
    if isinstance(edge_index, Tensor) and edge_index.layout != torch.strided:
        raise TypeError("edge_index is a sparse tensor; pass a matrix to compress() instead")
    edges = to_numpy(edge_index, "edge_index") if isinstance(edge_index, Tensor) else edge_index
    if edges.dtype.kind not in "iu":
        raise TypeError(f"edge_index must hold integers, not {edge_index.dtype}")
    if edges.ndim != 2 or len(edges) != 2:
        raise ValueError(f"edge_index must have shape [2, edges], not {list(edges.shape)}")
    if num_nodes is None:
        num_nodes = max(0, int(edges.max()) + 1) if edges.size else 0
    try:
        pair = num_nodes if isinstance(num_nodes, tuple | list) else (num_nodes, num_nodes)
        sources, targets = map(operator.index, pair)
    except (TypeError, ValueError):
        raise TypeError(f"num_nodes must be an integer or a pair, not {num_nodes!r}") from None
    check_shape((sources, targets), "num_nodes")
    if edges.size and not 0 <= edges.min() <= edges.max() < min(sources, targets):
        _check_range(edges[0], sources, "edge_index[0]")
        _check_range(edges[1], targets, "edge_index[1]")
    return edges, (sources, targets)


def holds_counts(matrix: sp.csr_array) -> bool:
    values = matrix.data
    if values.dtype == bool or len(values) == 0:
        return True
    return bool(values.min() > 0 and values.max() < 2**63 and (values % 1 == 0).all())


def with_diagonal(matrix: sp.csr_array, diagonal: np.ndarray | int) -> sp.csr_array:
    """The square matrix of counts with its diagonal replaced."""
    change = (diagonal - matrix.diagonal()).astype(np.int64)
    if not change.any():
        return matrix
    if max(matrix.data.max(initial=0), np.max(diagonal)) <= MAX_SIZE:
        matrix, change = matrix.astype(np.int32, copy=False), change.astype(np.int32)
    index = np.arange(len(change) + 1, dtype=np.int32)
    return matrix + sp.csr_array((change, index[:-1], index), shape=matrix.shape)


def undirected(pattern: sp.csr_array) -> sp.csr_array:
    """The 0/1 matrix of a square pattern's links in both directions, without loops."""
    return with_diagonal((pattern + pattern.T != 0).astype(np.int8), 0)


def to_numpy(tensor: Tensor, name: str) -> np.ndarray:
    if not tensor.is_cpu:
        raise ValueError(f"{name} must be on the CPU, not on {tensor.device}; call .cpu() on it")
    if type(tensor) is not Tensor and hasattr(tensor, "as_tensor"):  # PyG's EdgeIndex
        tensor = tensor.as_tensor()
    with outside_torch_func():
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def _from_tensor(matrix: Tensor) -> sp.csr_array:
    def array(tensor: Tensor) -> np.ndarray:
        return to_numpy(tensor, "matrix")

    shape = check_shape(matrix.shape)
    if matrix.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "matrix requires a gradient, which its entries cannot get once compressed; "
            "detach it, or learn row and column weights through .scale()"
        )
    if matrix.layout == torch.strided:
        return to_csr(array(matrix))
    if matrix.layout not in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc):
        raise TypeError(f"matrix has layout {matrix.layout}; convert it to CSR, CSC or COO")
    if matrix.layout == torch.sparse_coo:
        if matrix.dense_dim() != 0:
            raise ValueError("matrix has dense dimensions; call .to_dense() on it")
        (rows, columns), values = map(array, coo_parts(matrix))
        return _from_coo(rows, columns, values, shape)
    values = array(matrix.values())
    if matrix.layout == torch.sparse_csr:
        return _from_rows(array(matrix.crow_indices()), array(matrix.col_indices()), values, shape)
    lists = array(matrix.ccol_indices()), array(matrix.row_indices())
    return _from_rows(*lists, values, shape[::-1]).T.tocsr()


def _from_scipy(matrix: sp.sparray | sp.spmatrix) -> sp.csr_array:
    shape = check_shape(matrix.shape)
    if matrix.format == "csr":
        return _from_rows(matrix.indptr, matrix.indices, matrix.data, shape)
    if matrix.format == "csc":
        return _from_rows(matrix.indptr, matrix.indices, matrix.data, shape[::-1]).T.tocsr()
    if matrix.format == "bsr":
        check_pointers(matrix.indptr, shape[0] // matrix.blocksize[0], len(matrix.data))
    coo = matrix.tocoo()
    return _from_coo(coo.row, coo.col, coo.data, shape)


def _from_coo(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: Shape
) -> sp.csr_array:
    _check_range(rows, shape[0], "matrix's row indices")
    _check_range(columns, shape[1], "matrix's column indices")
    matrix = sp.coo_array((_summable(_real(values)), (rows, columns)), shape=shape).tocsr()
    if values.dtype.kind in "iu" and np.abs(values, dtype=np.float64).sum() >= 2**63:
        # Whole numbers this large may have wrapped round, which a rough sum gives away.
        rough = sp.coo_array((values.astype(np.float64), (rows, columns)), shape=shape).tocsr()
        if (np.abs(rough.data - matrix.data) > 2**62).any():
            raise ValueError("matrix has repeated entries that add up to more than 64 bits hold")
    matrix.eliminate_zeros()
    return matrix


def _from_rows(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, shape: Shape
) -> sp.csr_array:
    check_pointers(indptr, shape[0], min(len(indices), len(values)))
    _check_range(indices, shape[1], "matrix's indices")
    matrix = sp.csr_array((_real(values), indices, indptr), shape=shape)
    if matrix.has_canonical_format and matrix.data.all():
        return matrix
    coo = matrix.tocoo()
    return _from_coo(coo.row, coo.col, coo.data, shape)


def _real(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise TypeError(f"matrix must hold real numbers, not {values.dtype}")
    return values.astype(np.float32) if values.dtype == np.float16 else values


def _summable(values: np.ndarray) -> np.ndarray:
    """Widens small integers, so that repeated entries add up without wrapping."""
    narrow = values.dtype.kind != "f" and values.itemsize < 8
    return values.astype(np.int64) if narrow else values


def check_shape(shape: tuple[int, ...], name: str = "matrix's shape") -> Shape:
    if len(shape) != 2:
        raise ValueError(f"matrix must have two dimensions, not shape {list(shape)}")
    if min(shape) < 0 or max(shape) > MAX_SIZE:
        raise ValueError(
            f"{name} must be from 0 to {MAX_SIZE:,}, as indices have 32 bits; got {list(shape)}"
        )
    return shape[0], shape[1]


def check_pointers(indptr: np.ndarray, rows: int, entries: int) -> None:
    if len(indptr) != rows + 1:
        raise ValueError(f"matrix needs {rows + 1} row pointers, but has {len(indptr)}")
    if indptr[0] != 0 or indptr[-1] != entries or (indptr[1:] < indptr[:-1]).any():
        raise ValueError(f"matrix's row pointers must rise from 0 to its {entries} entries")


def _check_range(indices: np.ndarray, size: int, name: str) -> None:
    for index in (indices.min(), indices.max()) if indices.size else ():
        if not 0 <= index < size:
            raise ValueError(f"index {index} in {name} is out of range for size {size}")
