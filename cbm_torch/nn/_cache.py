"""What a layer with `cached=True` keeps of its graph."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from cbm_torch._compat import subclasses
from cbm_torch._compat.modes import outside_autograd, unrecorded
from cbm_torch._core.types import OptTensor
from cbm_torch._matrices.public import Matrix
from cbm_torch.nn._adjacency import Adjacency, edges_of

Pair = tuple[Tensor, OptTensor]


class CachedGraph:
    """Lives where PyG keeps its edges and weights, so that what clears one clears the other.

    It reads as PyG's pair, which is made at first need.
    """

    def __init__(
        self,
        matrix: Matrix,
        loops: OptTensor,
        reverse: bool,  # whether the graph came with the flow reversed
        is_sparse: bool = False,  # whether it came as a sparse tensor
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.matrix, self.loops, self.dtype = matrix, loops, dtype
        self.reverse, self.is_sparse = reverse, is_sparse
        self._pair: Pair | None = None
        self._versions: list[int] = []

    @property
    def adjacency(self) -> Adjacency:
        return Adjacency(self.matrix.storage, self.loops)

    @property
    def is_edited(self) -> bool:
        """Whether the pair was changed in place, and so takes the matrix's place."""
        return self._pair is not None and _versions(self._pair) != self._versions

    def stored(self) -> tuple[Any, ...]:
        """A plain tuple, so that a pickled layer names no private class."""
        if self.is_edited:
            return tuple(self)
        return self.matrix, self.loops, self.reverse, self.is_sparse, self.dtype

    def for_pyg(self, dtype: torch.dtype, device: torch.device) -> Pair:
        """`edge_index` and weights, or a sparse `adj_t`. Edges are sorted, with the loops last."""
        storage = self.matrix.storage
        with unrecorded():
            edge_index, weight = edges_of(storage)
            weight = torch.ones(edge_index.shape[1]) if weight is None else weight
            if self.loops is not None:
                nodes = self.loops.nonzero()[:, 0]
                edge_index = torch.cat([edge_index, nodes.expand(2, -1)], 1)
                weight = torch.cat([weight, self.loops[nodes]])
            edge_index, weight = edge_index.to(device), weight.to(device, dtype)
            if self.is_sparse:
                cells = edge_index.flip(0), weight, storage.shape
                return torch.sparse_coo_tensor(*cells, check_invariants=False).to_sparse_csr(), None
            first, second = edge_index = edge_index.flip(0) if self.reverse else edge_index
            nodes_in_all = max(storage.shape)
            keys = (first + nodes_in_all * (first == second)) * nodes_in_all + second
            order = keys.argsort(stable=True)
            return edge_index[:, order], weight[order]

    def __getitem__(self, place: int) -> OptTensor:
        if self._pair is None:
            with outside_autograd():
                pair = self.for_pyg(self.dtype, torch.device("cpu"))
            self._versions, self._pair = _versions(pair), pair
        return self._pair[place]

    def __iter__(self) -> Iterator[Any]:
        return iter((self[0], self[1]))

    def __len__(self) -> int:
        return 2


def _versions(pair: Pair) -> list[int]:
    return [subclasses.version(part) for part in pair if part is not None]
