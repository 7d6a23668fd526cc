"""Rows of learned features picked by index, as a link predictor or a recommender does."""

import torch
from torch import Tensor

from cbm_torch._compat.modes import is_dense, varies
from cbm_torch._core.types import FULL_DTYPES
from cbm_torch._ops.lookup import Lookup
from cbm_torch._substitute.messages import is_in_range
from cbm_torch._substitute.scope import Answer, Known

_LEAST_ELEMENTS = 2**16  # of the result


def getitem(x: Tensor, index: object) -> Answer | None:
    if not (is_dense(index) and index.dtype == torch.int64 and is_dense(x) and x.dim() == 2):
        return None
    if x.dtype not in FULL_DTYPES or index.numel() * x.shape[1] < _LEAST_ELEMENTS or not varies(x):
        return None
    flat = index.flatten()
    # With a single number for its index, stock gives a view of x.
    if index.dim() == 0 or index.is_inference() or not is_in_range(flat, len(x)):
        return None
    out = Lookup.apply(x, flat)
    return Answer(
        out if flat is index else out.view(*index.shape, -1), "a lookup with a parallel gradient"
    )


SUBSTITUTIONS = {Tensor.__getitem__: Known("indexing", getitem, least=2**12)}
