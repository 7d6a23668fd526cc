"""PageRank of a graph that is not compressed. csrc/analysis/gauss_seidel.h has the method."""

import numpy as np
import torch
from torch import Tensor

from cbm_torch._compat.native import ops
from cbm_torch._core.progress import interruptible
from cbm_torch._core.types import OptTensor
from cbm_torch._matrices.public import Matrix
from cbm_torch.analysis import common
from cbm_torch.matrix import CompressedMatrix


def solve(A: Matrix, damping: float, jump: OptTensor, x: Tensor, tol: float, passes: int) -> bool:
    """Overwrites x with scores that are yet to be scaled, or leaves it to power steps."""
    if not (isinstance(A, CompressedMatrix) and A.storage.plan.is_plain):
        return False
    if A.storage.has_weights:
        links = A.storage.to_scipy()
        inward, degrees = links.T.tocsr(), torch.from_numpy(links @ np.ones(len(x)))
        indptr, sources = map(torch.from_numpy, (inward.indptr, inward.indices))
        weights = torch.from_numpy(inward.data)
    else:
        flipped = A.storage.T.plan  # a plan that is plain only backwards has another here
        indptr, sources, _, _ = (
            flipped if flipped.is_plain else A.storage.plan.transposed()
        ).fields
        weights, degrees = None, A.storage.plan.indptr.diff().double()
    common.check_degrees(degrees)
    graph = indptr.long(), sources.int(), weights, degrees
    work = len(sources) + len(x)
    return interruptible(ops.gauss_seidel, work, *graph, x, jump, damping, tol, passes)
