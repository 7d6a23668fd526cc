"""Features times a weight: sparse where they are mostly zeros, and else on the quickest kernel."""

import torch
from torch import Tensor
from torch.nn import functional

from cbm_torch._compat.modes import is_dense, is_plain_tensor
from cbm_torch._core.types import FULL_DTYPES, OptTensor
from cbm_torch._ops.dense import dense_product, is_tall
from cbm_torch._ops.sparse_features import Nonzeros, is_mostly_zeros, sparse_product
from cbm_torch._substitute import spmm
from cbm_torch._substitute.deferred import plain
from cbm_torch._substitute.dropout import DroppedFeatures
from cbm_torch._substitute.scope import Answer, Decline, Known

_LEAST_ELEMENTS = 2**16  # on fewer, asking costs more than the rare answer saves


def product(x: object, weight: object, bias: object = None) -> Answer | None:
    """x [..., depth] times weight [depth, width], plus bias [width]."""
    if not (is_dense(weight) and weight.dim() == 2 and weight.dtype in FULL_DTYPES):
        return None
    depth, width = weight.shape
    if bias is not None and not (
        is_dense(bias) and (bias.shape, bias.dtype) == ((width,), weight.dtype)
    ):
        return None
    waiting = x.nonzeros if isinstance(x, DroppedFeatures) and x.value is None else None
    x = x if waiting else plain(x, "a dense product")
    if not (isinstance(x, Tensor) and (waiting or is_dense(x))) or torch.is_autocast_enabled("cpu"):
        return None
    if x.dim() < 2 or (x.shape[-1], x.dtype) != (depth, weight.dtype) or not weight.numel():
        return None
    if waiting or (not x.requires_grad and is_mostly_zeros(x)):
        return _sparse(waiting or Nonzeros.of(x), weight, bias)
    if not is_tall(x.numel() // depth, depth, width):
        return None
    return Answer(dense_product(x, weight, bias), "the dense product for tall matrices")


def _sparse(x: Nonzeros, weight: Tensor, bias: OptTensor) -> Answer:
    if not weight.detach().sum().isfinite():
        raise Decline("the weight is not finite, which even zeros must show")
    return Answer(sparse_product(x, weight, bias), "the product with the non-zero features")


def linear(
    input: object = None,
    weight: object = None,
    bias: object = None,
    *rest: object,
    **options: object,
) -> Answer | None:
    if rest or options or not (is_dense(weight) and weight.dim() == 2):
        return None
    if not (is_plain_tensor(input) and input.layout != torch.strided):
        return product(input, weight.t(), bias)
    return spmm.product(input, weight.t()) if bias is None else spmm.addmm(bias, input, weight.t())


def matmul(
    x: object = None, weight: object = None, *rest: object, **options: object
) -> Answer | None:
    return None if rest or options else product(x, weight)


def mm(x: object = None, *rest: object, **options: object) -> Answer | None:
    return matmul(x, *rest, **options) if isinstance(x, Tensor) and x.dim() == 2 else None


def addmm(
    bias: object = None, x: object = None, weight: object = None, *rest: object, **options: object
) -> Answer | None:
    is_plain = not (rest or options or bias is None) and isinstance(x, Tensor) and x.dim() == 2
    return product(x, weight, bias) if is_plain else None


SUBSTITUTIONS = {
    functional.linear: Known("linear", linear, _LEAST_ELEMENTS),
    torch.matmul: Known("matmul", matmul, _LEAST_ELEMENTS),
    Tensor.matmul: Known("matmul", matmul, _LEAST_ELEMENTS),
    Tensor.__matmul__: Known("matmul", matmul, _LEAST_ELEMENTS),
    torch.mm: Known("mm or spmm", mm, _LEAST_ELEMENTS),
    Tensor.mm: Known("mm or spmm", mm, _LEAST_ELEMENTS),
    torch.addmm: Known("addmm", addmm),
}
