"""Names for the types that many modules take."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

Shape = tuple[int, int]
OptTensor = Tensor | None
MatrixLike: TypeAlias = sp.sparray | sp.spmatrix | Tensor | np.ndarray
VectorLike = Tensor | np.ndarray | Sequence[float]
EdgeList = Tensor | np.ndarray  # integers of shape [2, edges]
NodeCount = int | tuple[int, int] | None  # for a bipartite graph, sources and targets

DTYPES = (torch.float32, torch.float64, torch.bfloat16, torch.float16)
FULL_DTYPES = DTYPES[:2]
REDUCTIONS = ("sum", "mean", "max", "min")
