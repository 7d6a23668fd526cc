"""What lies between two products: a bias or a sum, a normalisation, an activation, a log-softmax.

Each is answered only on a tensor so large that memory, not the call, takes the time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeGuard

import torch
from torch import Tensor
from torch.nn import functional

from cbm_torch._compat.modes import is_dense, may_overwrite, varies
from cbm_torch._core.types import FULL_DTYPES
from cbm_torch._ops import masks, pooled
from cbm_torch._ops.log_softmax import LogSoftmax
from cbm_torch._ops.norms import BatchNorm, LayerNorm, Statistics
from cbm_torch._substitute.scope import Answer, Known
from cbm_torch._substitute.thresholds import LAYER_NORM, LOG_SOFTMAX, ONE_PASS, elements

# torch's log-softmax is slow on rows that do not fill one of its vectors.
_LANES = 16 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 8
_POOLED = "torch's kernel, on pooled memory"


def relu(
    input: object = None, inplace: object = False, *rest: object, **options: object
) -> Answer | None:
    if rest or options or not _is_plain(input):
        return None
    if inplace and not may_overwrite(input):
        return None
    return Answer(masks.relu(input, bool(inplace)), "ReLU that keeps one bit an element")


def activation(
    make: Callable[..., pooled.Activation],
    name: str,
    default: object,
    x: object = None,
    *rest: object,
    **options: object,
) -> Answer | None:
    """For one that has a single parameter, which is given by this name."""
    value = options.pop(name, default)
    if rest or options.pop("inplace", False) or options or type(value) is not type(default):
        return None
    return Answer(make(value)(x), _POOLED) if _is_plain(x) else None


def add(a: object = None, b: object = None, *rest: object, **options: object) -> Answer | None:
    if rest or options or not (_is_plain(a) and a.dim() == 2 and is_dense(b)):
        return None
    fits = b.dtype == a.dtype and b.shape in (a.shape, a.shape[1:]) and b.is_contiguous()
    return Answer(pooled.add(a, b), _POOLED) if fits else None


def batch_norm(
    x: object,
    mean: Any,
    variance: Any,
    weight: Any = None,
    bias: Any = None,
    training: bool = False,
    momentum: object = 0.1,
    eps: object = 1e-5,
    *rest: object,
    **options: object,
) -> Answer | None:
    if rest or options:
        return None
    if not (_is_plain(x) and x.dim() == 2 and len(x) > 1 and _fit(x, mean, variance, weight, bias)):
        return None
    running = [vector for vector in (mean, variance) if vector is not None]
    if len(running) != 2 and (running or not training):
        return None
    if training and not all(map(may_overwrite, running)):
        return None
    if (
        not (isinstance(momentum, float) and isinstance(eps, float) and eps > 0)
        or varies(mean)
        or varies(variance)
    ):
        return None
    statistics = Statistics(mean, variance, bool(training), momentum, eps)
    return Answer(BatchNorm.call(x, weight, bias, statistics), "a batch norm in two passes")


def layer_norm(
    x: object,
    shape: object,
    weight: Any = None,
    bias: Any = None,
    eps: object = 1e-5,
    *rest: object,
    **options: object,
) -> Answer | None:
    if rest or options:
        return None
    if not (_is_plain(x) and x.dim() == 2 and _fit(x, weight, bias) and isinstance(eps, float)):
        return None
    if not (isinstance(shape, tuple | list) and tuple(shape) == x.shape[1:]):
        return None
    return Answer(LayerNorm.call(x, weight, bias, eps), "a layer norm in one pass")


def _fit(x: Tensor, *vectors: object) -> bool:
    """Whether each is absent, or has a number for each column."""
    expected = x.shape[1:], x.dtype, True
    return all(
        v is None or (is_dense(v) and (v.shape, v.dtype, v.is_contiguous()) == expected)
        for v in vectors
    )


def log_softmax(
    x: object = None, dim: object = None, *rest: object, dtype: object = None, **options: object
) -> Answer | None:
    if rest or dtype is not None or options.keys() - {"_stacklevel"}:
        return None
    if not (_is_plain(x) and x.dim() == 2 and type(dim) is int and dim in (1, -1)):
        return None
    return Answer(LogSoftmax.call(x), "a log-softmax for short rows")


def _short_rows(x: Any = None, *_: object) -> int:
    size = elements(x)
    is_short = size and not x.is_nested and x.dim() and size < _LANES * len(x)
    return size - len(x) if is_short else 0


def _is_plain(x: object) -> TypeGuard[Tensor]:
    return is_dense(x) and x.dtype in FULL_DTYPES and x.is_contiguous() and x.numel() > 0


def _only_x(
    substitution: Callable[..., Answer | None], **fixed: object
) -> Callable[..., Answer | None]:
    return lambda *args, **options: (
        substitution(*args, **fixed) if len(args) == 1 and not options else None
    )


def _activation(make: Callable[..., pooled.Activation], parameter: str, default: object) -> Known:
    return Known(make.__name__, partial(activation, make, parameter, default), ONE_PASS)


SUBSTITUTIONS: dict[object, Known] = {
    functional.relu: Known("relu", relu, ONE_PASS),
    **dict.fromkeys([torch.relu, Tensor.relu], Known("relu", _only_x(relu), ONE_PASS)),
    **dict.fromkeys(
        [torch.relu_, Tensor.relu_], Known("relu", _only_x(relu, inplace=True), ONE_PASS)
    ),
    functional.leaky_relu: _activation(pooled.leaky_relu, "negative_slope", 0.01),
    functional.elu: _activation(pooled.elu, "alpha", 1.0),
    functional.gelu: _activation(pooled.gelu, "approximate", "none"),
    **dict.fromkeys([torch.add, Tensor.add, Tensor.__add__], Known("add", add, ONE_PASS)),
    functional.batch_norm: Known("batch_norm", batch_norm, ONE_PASS),
    functional.layer_norm: Known("layer_norm", layer_norm, LAYER_NORM),
    **dict.fromkeys(
        [functional.log_softmax, torch.log_softmax, Tensor.log_softmax],
        Known("log_softmax", log_softmax, LOG_SOFTMAX, _short_rows),
    ),
}
