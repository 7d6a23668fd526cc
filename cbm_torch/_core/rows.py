"""What every compressor starts from."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._core.csr import from_lists
from cbm_torch._core.progress import Progress


class Rows(NamedTuple):
    """The rows of a 0/1 matrix, as sorted sets of columns."""

    indptr: Tensor  # int64
    indices: Tensor  # int32
    columns: int
    progress: Progress

    @staticmethod
    def of(matrix: sp.csr_array, progress: Progress | None = None) -> "Rows":
        indptr = torch.from_numpy(matrix.indptr.astype(np.int64))
        indices = torch.from_numpy(np.require(matrix.indices, np.int32, ["C", "W", "A"]))
        return Rows(indptr, indices, matrix.shape[1], progress or Progress())

    @property
    def fields(self) -> tuple[Tensor, Tensor, int]:
        """The rows as native operators take them."""
        return self.indptr, self.indices, self.columns

    def to_csr(self) -> sp.csr_array:
        ones = np.ones(len(self.indices), np.int8)
        return from_lists(self.indptr.numpy(), self.indices.numpy(), ones, self.columns)
