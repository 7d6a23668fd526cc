"""Any layer whose message is the neighbour's features, perhaps times a number for each edge.

PyG gathers `x_j`, hands it to the layer's `message`, and scatters the result. The gather is
answered with a deferred tensor, which notes multiplications, and answers the scatter with one
product. All of the layer's own code really runs; if it does anything else with the
messages, those are made after all.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cbm_torch._compat import checkpoints, pyg_frames, subclasses
from cbm_torch._compat.checks import DEFERRING
from cbm_torch._compat.modes import is_dense
from cbm_torch._core.types import DTYPES, OptTensor
from cbm_torch._substitute import scope, thresholds
from cbm_torch._substitute.backoff import Backoff, backoff_of
from cbm_torch._substitute.deferred import materialize, size_of_features
from cbm_torch._substitute.messages import RULES, Gather, Messages, Sender, is_in_range
from cbm_torch._substitute.scope import Answer, Handler

_REDUCTIONS = {"sum": "sum", "amax": "max", "amin": "min"}


def gather(
    source: object = None, dim: object = None, index: object = None, *_: object, **__: object
) -> Answer | None:
    layer = _sender(_size(source, dim, index))
    if layer is None or not (isinstance(dim, int) and isinstance(index, Tensor)):
        return None
    source, index = materialize(source), subclasses.unwrapped(index)
    if not is_dense(source):
        return None
    if source.dtype not in DTYPES or source.dim() < 2 or not -source.dim() <= dim < source.dim():
        return None
    dim %= source.dim()
    # Stock raises for an index out of range, and must do so here.
    if dim == source.dim() - 1 or not is_in_range(index, source.shape[dim]):
        return None
    return Answer(Messages.of(Gather(source, dim, index), layer), "")


def _size(source: object = None, dim: object = None, index: object = None, *_: object) -> int:
    size = size_of_features(source)
    if not (size and isinstance(source, Tensor) and isinstance(index, Tensor) and type(dim) is int):
        return 0
    if source.is_nested or not -source.dim() <= dim < source.dim():
        return 0
    edges = thresholds.elements(subclasses.unwrapped(index))
    return thresholds.MESSAGES.measure(edges, size // source.shape[dim])


def _sender(size: int) -> Sender | None:
    """The layer whose messages the caller gathers, if those may be deferred."""
    frame, reason = scope.caller(), None
    if pyg_frames.is_torch_sparses_spmm(frame):
        name, backoff = "torch_sparse.spmm", Backoff()
    elif (layer := pyg_frames.gathering_layer(frame)) is not None:
        name, backoff = type(layer).__name__, backoff_of(layer, Messages)
        # A hook may keep the messages, to ask for their gradient.
        if pyg_frames.has_hooks_on_messages(layer):
            reason = "it has hooks on its messages"
        elif checkpoints.saving_hook() is None and backoff.skips(size):
            reason = "its messages had to be made in earlier calls"
    else:
        return None
    if reason := reason if DEFERRING.passes() else DEFERRING.failure:
        scope.note(name, reason, answered=False)
    return None if reason else Sender(name, backoff, size)


# Each rule takes the messages, and then the arguments of the call that they are among.


def _multiply(messages: Messages, *factors: object, **options: object) -> OptTensor:
    if options or len(factors) != 2:
        return None
    return messages.times(factors[1] if factors[0] is messages else factors[0])


def _divide(messages: Messages, *terms: object, **options: object) -> OptTensor:
    if options or len(terms) != 2 or terms[0] is not messages:
        return None
    return messages.times(terms[1], divides=True)


def _reshape(messages: Messages, tensor: Tensor, *sizes: Any, **options: object) -> OptTensor:
    """Features may be split into heads, or joined, as long as the edges stay the first axis."""
    source, dim, index, weights, _ = messages.origin
    shape = list(sizes[0] if len(sizes) == 1 and isinstance(sizes[0], tuple | list) else sizes)
    if (
        options
        or tensor is not messages
        or dim != 0
        or len(shape) < 2
        or shape[0] not in (-1, len(index))
    ):
        return None
    features = shape[1:]
    if not all(type(size) is int and size > 0 for size in features):
        return None
    if torch.Size(features).numel() != source.shape[1:].numel():
        return None
    if weights is not None:
        if weights.shape[1:].numel() != 1:
            return messages.viewed_as(messages.origin._replace(features=tuple(features)))
        weights = weights.view(-1, *[1] * len(features))
    return messages.viewed_as(Gather(source.reshape(-1, *features), 0, index, weights))


def _expand_as(messages: Messages, tensor: Tensor, other: object = None) -> OptTensor:
    return None if tensor is messages else tensor.expand(messages.shape)


def _new_ones(messages: Messages, _: Tensor, *args: Any, **options: Any) -> Tensor:
    return messages.origin.source.new_ones(*args, **options)


def _new_zeros(messages: Messages, _: Tensor, *args: Any, **options: Any) -> Tensor:
    source = messages.origin.source
    if pyg_frames.scatters_at_once(scope.caller()) and isinstance(args[0], tuple):
        # It scatters into these at once and keeps only the result, so they need no memory.
        return source.new_zeros(()).expand(args[0])
    return source.new_zeros(*args, **options)


def _scatter_rule(name: str) -> Callable[..., OptTensor]:
    """For a method that takes a target, an axis, an index and the messages."""

    def rule(messages: Messages, *args: Any, **options: Any) -> OptTensor:
        if len(args) != 4 or args[3] is not messages or not is_dense(args[0]):
            return None
        target, dim, index, _ = args
        is_blank = not any(target.stride()) and pyg_frames.scatters_at_once(scope.caller())
        reduce = None if options else "sum"
        if name == "scatter_reduce_":
            overwrites = is_blank and options.get("include_self") is False
            reduce = _REDUCTIONS.get(options.get("reduce", "")) if overwrites else None
        rows = index if name.startswith("index_add") else _along_edges(index, messages)
        out = None
        if (
            reduce
            and isinstance(rows, Tensor)
            and target.dtype == messages.dtype
            and name != "scatter_"
        ):
            out = messages.reduced(dim, subclasses.unwrapped(rows), target.shape, reduce)
        if is_blank and out is None:
            real = materialize(messages, name)
            return getattr(real.new_zeros(target.shape), name)(dim, index, real, **options)
        if is_blank or out is None:
            return out
        return target.add_(out) if name.endswith("_") else target + out

    return rule


def _along_edges(index: object, messages: Messages) -> OptTensor:
    """The vector that a scatter's index was expanded from."""
    if not (is_dense(index) and index.shape == messages.shape and index.dtype == torch.int64):
        return None
    dim, strides = messages.origin.dim, index.stride()
    if any(strides[axis] and size > 1 for axis, size in enumerate(index.shape) if axis != dim):
        return None
    return index.as_strided((index.shape[dim],), (strides[dim],)) if index.numel() else None


SUBSTITUTIONS = {Tensor.index_select: Handler("index_select", gather, thresholds.MESSAGES, _size)}
RULES.update(dict.fromkeys([torch.mul, Tensor.mul, Tensor.__mul__, Tensor.__rmul__], _multiply))
RULES.update(dict.fromkeys([torch.div, Tensor.div, Tensor.__truediv__], _divide))
RULES.update(dict.fromkeys([Tensor.view, Tensor.reshape], _reshape))
RULES.update({Tensor.new_zeros: _new_zeros, Tensor.new_ones: _new_ones})
RULES.update({Tensor.expand_as: _expand_as, Tensor.neg: lambda messages, _: messages.times(-1)})
for _name in ("scatter_add", "index_add"):
    RULES[getattr(torch, _name)] = RULES[getattr(Tensor, _name)] = _scatter_rule(_name)
for _name in ("scatter_add_", "index_add_", "scatter_reduce_", "scatter_"):
    RULES[getattr(Tensor, _name)] = _scatter_rule(_name)
