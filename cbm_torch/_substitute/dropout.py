"""Dropout. That of features which are mostly zeros is deferred, for the product that follows."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from cbm_torch._compat import subclasses
from cbm_torch._compat.checks import DEFERRING, DROPOUT_MASKS
from cbm_torch._compat.modes import is_dense, may_overwrite
from cbm_torch._core.types import DTYPES, FULL_DTYPES
from cbm_torch._ops import dropout as operator
from cbm_torch._ops.sparse_features import Nonzeros
from cbm_torch._substitute import density
from cbm_torch._substitute.deferred import Deferred, materialize, size_of_features
from cbm_torch._substitute.scope import Answer, Decline, Handler, require
from cbm_torch._substitute.thresholds import DROPOUT


class DroppedFeatures(Deferred):
    nonzeros: Nonzeros

    def compute(self, cause: str) -> Tensor:
        return self.nonzeros.to_dense()


def dropout(
    input: object = None,
    p: object = 0.5,
    training: object = True,
    inplace: object = False,
    *rest: object,
    **options: object,
) -> Answer | None:
    if rest or options or training is not True or not (type(p) is float and 0 < p < 1):
        return None
    x = materialize(input, "dropout")
    if not is_dense(x) or x.dtype not in DTYPES or not x.numel():
        return None
    if inplace and not may_overwrite(x):
        raise Decline("it writes to a tensor that torch may refuse to change")
    require(DROPOUT_MASKS)
    may_wait = not (inplace or x.requires_grad) and x.dtype in FULL_DTYPES
    if not (may_wait and density.suits_dropout(x) and DEFERRING.passes()):
        return Answer(operator.dropout(x, p, bool(inplace)), "vectorised dropout")
    dropped = subclasses.make_wrapper_subclass(DroppedFeatures, x.shape, x.dtype)
    dropped.nonzeros = Nonzeros(*operator.nonzero_after_dropout(x, p), (x.shape[0], x.shape[1]))
    dropped.start_pending()
    return Answer(dropped, "dropout of the non-zero features")


def _builtin(inplace: bool) -> Callable[..., Answer | None]:
    def substitution(
        input: object = None,
        p: object = None,
        train: object = None,
        *rest: object,
        **options: object,
    ) -> Answer | None:
        return dropout(input, p, train, inplace, *rest, **options)

    return substitution


SUBSTITUTIONS = {
    functional.dropout: Handler("dropout", dropout, DROPOUT, size_of_features),
    torch.dropout: Handler("dropout", _builtin(inplace=False), DROPOUT, size_of_features),
    torch.dropout_: Handler("dropout", _builtin(inplace=True), DROPOUT, size_of_features),
}
