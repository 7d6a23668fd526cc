"""Rows of learned features picked by index, as a link predictor or a recommender does."""

import torch
from torch import Tensor

from cbm_torch._compat.autograd import unsafe_view
from cbm_torch._compat.modes import is_dense, is_differentiated_or_batched
from cbm_torch._core.types import FULL_DTYPES
from cbm_torch._ops.lookup import Lookup
from cbm_torch._substitute.graphs import is_in_range
from cbm_torch._substitute.scope import Answer, Handler
from cbm_torch._substitute.thresholds import LOOKUP, LOOKUP_COLUMNS

_MOST_UNPICKED = 4  # rows of x for each index


def getitem(x: Tensor, index: object) -> Answer | None:
    if not (is_dense(index) and index.dtype == torch.int64 and is_dense(x) and x.dim() == 2):
        return None
    if (
        x.dtype not in FULL_DTYPES
        or x.shape[1] < max(1, LOOKUP_COLUMNS.size)
        or not is_differentiated_or_batched(x)
    ):
        return None
    # Stock gives a view of x for a single number, and otherwise follows its operands' strides.
    if index.dim() == 0 or not (index.is_contiguous() and x.is_contiguous()):
        return None
    flat = index.flatten()
    if index.is_inference() or not is_in_range(flat, len(x)):
        return None
    out = Lookup.call(x, flat)
    out = out if flat is index else unsafe_view(out, (*index.shape, x.shape[1]))
    return Answer(out, "a lookup with a parallel gradient")


def _size(x: Tensor, index: object) -> int:
    """The result's, if it has enough rows to repay grouping them by all the rows of x."""
    if type(index) is not Tensor or not (is_dense(x) and x.dim() == 2):
        return 0
    return index.numel() * x.shape[1] if _MOST_UNPICKED * index.numel() >= len(x) else 0


SUBSTITUTIONS = {Tensor.__getitem__: Handler("indexing", getitem, LOOKUP, _size)}
