"""The classic level-order k²-tree: the kache-tree's baseline. See csrc/succinct/level_order.h."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._compat.native import ops
from cbm_torch.succinct.kache_tree import height_for


class ClassicTree(NamedTuple):
    """A square matrix. Operands must have the same size."""

    words: Tensor
    size: int

    @staticmethod
    def of(matrix: sp.csr_array) -> "ClassicTree":
        rows, columns = (torch.from_numpy(array.astype(np.int32)) for array in matrix.nonzero())
        return ClassicTree(
            ops.classic_build(rows, columns, height_for(matrix.shape)), matrix.shape[0]
        )

    def sum(self, other: "ClassicTree") -> "ClassicTree":
        return self._replace(words=ops.classic_combine(self.words, other.words, self.height, False))

    def product(self, other: "ClassicTree") -> "ClassicTree":
        return self._replace(words=ops.classic_combine(self.words, other.words, self.height, True))

    def to_scipy(self) -> sp.csr_array:
        cells = ops.classic_cells(self.words, self.height).view(-1, 2).T.numpy()
        return sp.csr_array((np.ones(cells.shape[1], bool), tuple(cells)), shape=(self.size,) * 2)

    @property
    def height(self) -> int:
        return height_for((self.size, self.size))
