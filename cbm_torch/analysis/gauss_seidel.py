"""PageRank of a graph that is not compressed. csrc/analysis/gauss_seidel.h has the method."""

import math

import numpy as np
import torch
from torch import Tensor

from cbm_torch._compat.native import ops
from cbm_torch._core.progress import interruptible
from cbm_torch._core.types import OptTensor
from cbm_torch._matrices.public import Matrix
from cbm_torch.matrix import CompressedMatrix


def solve(A: Matrix, damping: float, jump: OptTensor, x: Tensor, tol: float, max_iter: int) -> bool:
    """Overwrites x with scores that are yet to be scaled, or leaves it to power steps."""
    if not (isinstance(A, CompressedMatrix) and A.storage.plan.is_plain):
        return False
    # Under a tighter limit than power steps could need, they may converge where this does not.
    steps = 2 + math.ceil(math.log(min(tol, 2) / 2, damping)) if damping > 0 else 2
    if max_iter < steps:
        return False
    if A.storage.has_weights:
        links = A.storage.to_scipy()
        inward, degrees = links.T.tocsr(), torch.from_numpy(links @ np.ones(len(x)))
        indptr, sources = map(torch.from_numpy, (inward.indptr, inward.indices))
        weights = torch.from_numpy(inward.data)
    else:
        indptr, sources, _, _ = A.storage.T.plan.fields
        weights, degrees = None, A.storage.plan.indptr.diff().double()
    graph = indptr.long(), sources.int(), weights, degrees
    work = len(sources) + len(x)
    return interruptible(ops.gauss_seidel, work, *graph, x, jump, damping, tol, steps)
