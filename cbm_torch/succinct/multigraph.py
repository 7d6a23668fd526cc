"""Packed multigraphs. csrc/succinct/packed.h describes the codecs and their costs."""

from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._compat.native import ops
from cbm_torch._core import csr
from cbm_torch._core.format_version import FIRST_VERSION, check_version
from cbm_torch._core.progress import interruptible
from cbm_torch._core.types import MatrixLike
from cbm_torch._matrices.state import State
from cbm_torch.matrix import CompressedMatrix
from cbm_torch.succinct.base import Indices, SuccinctMatrix

_Index = TypeVar("_Index", int, np.ndarray)
_CODECS = ("base", "fixed", "variable")


class PackedMultigraph(SuccinctMatrix):
    """The number of parallel edges between each pair of nodes, packed into bits.

    An undirected graph keeps its lower triangle, diagonal included. The "dense" layout packs every
    cell of that, and the "sparse" one only the pairs that occur, beside their packed positions.

    Make one with `from_scipy`, `from_edge_index` or `from_compressed`.

    Attributes:
        shape: (sources, targets).
        directed: whether both triangles are kept.

    >>> graph = cbm.PackedMultigraph.from_scipy(np.array([[0, 900], [900, 1]]))
    >>> graph[0, 1], graph.directed, (graph @ torch.ones(2)).tolist()
    (900, False, [900.0, 901.0])
    """

    def __init__(self, shape: tuple[int, int], directed: bool, arrays: dict[str, Tensor]) -> None:
        self.shape = shape
        self.directed = directed
        self._arrays = arrays

    @classmethod
    def from_scipy(
        cls,
        matrix: MatrixLike,
        codec: str = "variable",
        *,
        directed: bool | None = None,
        layout: str = "auto",
    ) -> "PackedMultigraph":
        """Packs a matrix of whole numbers from 0 to 2⁶³ − 1, in any form that `compress` takes.

        Args:
            matrix: of any shape; [i, j] counts the edges i → j.
            codec: "base" (digits of one base), "fixed" (one width in bits) or "variable" (each
                count's own width).
            directed: by default, whether the matrix differs from its transpose.
            layout: "dense", "sparse", or "auto" for the smaller.

        >>> cbm.PackedMultigraph.from_scipy(np.array([[0, 5], [2, 0]]), "fixed")[0, 1]
        5
        """
        if codec not in _CODECS:
            raise ValueError(f"codec must be one of {', '.join(_CODECS)}, not {codec!r}")
        if layout not in ("auto", "dense", "sparse"):
            raise ValueError(f"layout must be auto, dense or sparse, not {layout!r}")
        counts = _checked_counts(matrix)
        shape = counts.shape
        symmetric = shape[0] == shape[1] and (counts != counts.T).nnz == 0
        directed = not symmetric if directed is None else bool(directed)
        if not (directed or symmetric):
            raise ValueError("an undirected graph needs a symmetric matrix; pass directed=True")
        counts = counts if directed else sp.tril(counts, format="csr")

        options = []
        if layout != "dense":
            arrays = {
                "indptr": _pack("fixed", counts.indptr),
                "indices": _pack("fixed", counts.indices),
            }
            options.append(cls(shape, directed, arrays | {"counts": _pack(codec, counts.data)}))
        cells = _place(shape, directed, shape[0], 0)
        # A cell takes at least a bit, so the dense layout is tried only where it may be smaller.
        if layout == "dense" or (layout == "auto" and cells < 8 * options[0].nbytes):
            coo = counts.tocoo()
            places = _place(shape, directed, coo.row.astype(np.int64), coo.col)
            options.append(cls(shape, directed, {"counts": _pack(codec, coo.data, places, cells)}))
        return min(options, key=lambda option: option.nbytes)

    @property
    def codec(self) -> str:
        """How the counts are packed: "base", "fixed" or "variable"."""
        return _CODECS[self._arrays["counts"][0]]

    @property
    def layout(self) -> str:
        """Which cells are packed: "dense" for all, or "sparse" for those that occur."""
        return "sparse" if "indptr" in self._arrays else "dense"

    @property
    def nbytes(self) -> int:
        """The packed counts and positions."""
        return sum(array.nbytes for array in self._arrays.values())

    def __getitem__(self, key: tuple[Indices, Indices]) -> int | Tensor:
        """The number of edges i → j. Arrays of rows and columns give a tensor of them."""
        rows, columns = self._cells(key)
        i, j = rows.ravel(), columns.ravel()
        if not self.directed:
            i, j = np.maximum(i, j), np.minimum(i, j)
        if self.layout == "dense":
            places = torch.from_numpy(_place(self.shape, self.directed, i, j))
        else:
            lists = self._arrays["indptr"], self._arrays["indices"]
            places = ops.packed_find(*lists, torch.from_numpy(i), torch.from_numpy(j))
        counts = ops.packed_read(self._arrays["counts"], places)
        return counts.view(rows.shape) if rows.ndim else int(counts)

    def __matmul__(self, x: Tensor) -> Tensor:
        """Multiplies through a compressed matrix, which is built at first need and kept."""
        return self._compressed @ x

    def __repr__(self) -> str:
        kind = f"directed={self.directed}, codec={self.codec!r}, layout={self.layout!r}"
        return f"PackedMultigraph(shape={self.shape}, {kind}, nbytes={self.nbytes})"

    def __getstate__(self) -> State:
        return {
            "version": FIRST_VERSION,
            "shape": list(self.shape),
            "directed": self.directed,
            **self._arrays,
        }

    def __setstate__(self, state: State) -> None:
        check_version(state["version"])
        self.shape, self.directed = csr.check_shape(state["shape"]), bool(state["directed"])
        names = ("indptr", "indices", "counts") if "indptr" in state else ("counts",)
        self._arrays = {name: state[name] for name in names}
        self._stored_cells()  # which raises if anything is amiss

    @cached_property
    def _compressed(self) -> CompressedMatrix:
        return self.to_compressed()

    def _to_coo(self) -> sp.coo_array:
        rows, columns, counts = self._stored_cells()
        if not self.directed:
            off = rows != columns
            rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
            counts = np.append(counts, counts[off])
        return sp.coo_array((counts, (rows, columns)), shape=self.shape)

    def _stored_cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        places, counts, size = _unpack(self._arrays["counts"])
        _require(self.directed or self.shape[0] == self.shape[1])
        if self.layout == "sparse":
            indptr, indices = (_unpack_all(self._arrays[name]) for name in ("indptr", "indices"))
            _require(len(indptr) == self.shape[0] + 1)
            _require(indptr[0] == 0 and (np.diff(indptr) >= 0).all())
            _require(indptr[-1] == len(indices) == size == len(counts))
            rows, columns = np.repeat(np.arange(self.shape[0]), np.diff(indptr)), indices
            _require(((np.diff(columns) > 0) | (np.diff(rows) > 0)).all())
            _require((columns < (self.shape[1] if self.directed else rows + 1)).all())
            return rows, columns, counts
        _require(size == _place(self.shape, self.directed, self.shape[0], 0))
        if self.directed:
            return *np.divmod(places, max(1, self.shape[1])), counts
        starts = _place(self.shape, False, np.arange(self.shape[0]), 0)
        rows = np.searchsorted(starts, places, "right") - 1
        return rows, places - starts[rows], counts


torch.serialization.add_safe_globals([PackedMultigraph])


def _place(shape: tuple[int, int], directed: bool, i: _Index, j: _Index | int) -> _Index:
    """Of cell (i, j) in the dense layout."""
    return (i * shape[1] if directed else i * (i + 1) // 2) + j


def _checked_counts(matrix: MatrixLike) -> sp.csr_array:
    counts = csr.to_csr(matrix)
    values = counts.data.astype(np.int8) if counts.dtype == bool else counts.data
    with np.errstate(invalid="ignore"):
        faults = {
            "negative": values < 0,
            "fractional": values % 1 != 0,
            "too large": values >= 2**63,
        }
    for fault, found in faults.items():
        if found.any():
            raise ValueError(
                f"counts must be whole numbers in [0, 2**63), but {values[found][0]} is {fault}"
            )
    return counts.astype(np.int64)


def _pack(
    codec: str, counts: np.ndarray, places: np.ndarray | None = None, size: int | None = None
) -> Tensor:
    places = np.arange(len(counts)) if places is None else places
    size = len(counts) if size is None else size
    arrays = (torch.from_numpy(array.astype(np.int64)) for array in (places, counts))
    return interruptible(ops.packed_build, size // 8, _CODECS.index(codec), size, *arrays)


def _unpack(words: Tensor) -> tuple[np.ndarray, np.ndarray, int]:
    places, counts, size = interruptible(ops.packed_unpack, words.numel(), words)
    return places.numpy(), counts.numpy(), size


def _unpack_all(words: Tensor) -> np.ndarray:
    places, counts, size = _unpack(words)
    values = np.zeros(size, np.int64)
    values[places] = counts
    return values


def _require(condition: bool | np.bool_) -> None:
    if not condition:
        raise ValueError("the packed multigraph's arrays do not fit each other or its shape")
