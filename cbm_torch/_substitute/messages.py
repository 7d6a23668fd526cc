"""The messages of a layer, deferred: the neighbours' features, perhaps times a weight."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from cbm_torch._compat import checkpoints, subclasses
from cbm_torch._compat.modes import (
    Context,
    address,
    is_dense,
    is_differentiated_or_batched,
    is_eager,
)
from cbm_torch._core.types import DTYPES, OptTensor
from cbm_torch._ops.function import Gradients, Needs, Operator, reference_backward
from cbm_torch._ops.product import summed_dtype
from cbm_torch._ops.weighted import spmm_heads
from cbm_torch._substitute import graphs, scope, thresholds
from cbm_torch._substitute.backoff import Backoff
from cbm_torch._substitute.deferred import Deferred, is_pending, materialize

# From a function to what answers it without the messages' values. propagate.py fills it.
RULES: dict[object, Callable[..., OptTensor]] = {}


class Gather(NamedTuple):
    """source.index_select(dim, places) · weights, which broadcast over the features."""

    source: Tensor
    dim: int
    places: Tensor
    weights: OptTensor = None  # in the type of sums, as a half type lacks the range
    features: tuple[int, ...] | None = None  # if it was reshaped after each head got its weights

    def compute(self) -> Tensor:
        gathered = self.source.index_select(self.dim, self.places)
        weighted = (
            gathered if self.weights is None else (gathered * self.weights).to(gathered.dtype)
        )
        return weighted if self.features is None else weighted.reshape(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        before, after = self.source.shape[: self.dim], self.source.shape[self.dim + 1 :]
        return *before, len(self.places), *(self.features or after)

    @property
    def tensors(self) -> list[Tensor]:
        return [part for part in (self.source, self.places, self.weights) if part is not None]


class Sender(NamedTuple):
    """The layer whose messages these are."""

    name: str
    backoff: Backoff  # which learns whether deferring them was of use
    size: int


class Messages(Deferred):
    origin: Gather
    layer: Sender
    versions: list[int]
    hook: object  # on saved tensors, when it was made
    base: Tensor | None = None  # the messages that it is a view of

    @staticmethod
    def of(gather: Gather, layer: Sender) -> "Messages":
        # Whatever takes it without asking, such as a custom Function, still finds its history.
        is_derived = is_differentiated_or_batched(gather.source) or is_differentiated_or_batched(
            gather.weights
        )
        made = cast(Messages, _History.call(*gather)) if is_derived else _hollow(gather)
        made.origin, made.layer = gather, layer
        made.versions = [subclasses.version(part) for part in gather.tensors]
        made.hook = checkpoints.saving_hook()
        made.start_pending()
        return made

    def reads(self, tensor: Tensor) -> bool:
        return address(tensor) in map(address, self.origin.tensors)

    def _require_unchanged(self) -> None:
        if self.versions != [subclasses.version(part) for part in self.origin.tensors]:
            raise RuntimeError(
                f"an input of {self.layer.name} was changed in place, unseen, while its messages "
                "were deferred; clone that tensor first, or run this layer without cbm_torch"
            )

    def compute(self, cause: str) -> Tensor:
        if self.base is not None:
            return materialize(self.base, cause).reshape(self.origin.shape)
        self._require_unchanged()
        if cause:
            scope.note(self.layer.name, f"its messages go through {cause}", answered=False)
            self.layer.backoff.failed(self.layer.size)
        with checkpoints.outside_unless(self.hook):
            return self.origin.compute()

    def without_history(self) -> Tensor:
        if self.base is None or self.value is not None:
            return super().without_history()
        base = self.base.without_history() if isinstance(self.base, Deferred) else self.base
        return base.reshape(self.origin.shape)

    def answer(self, func: object, args: Sequence[Any], kwargs: dict[str, Any]) -> object:
        rule = RULES.get(func)
        if rule is None or torch.is_grad_enabled() != self.has_history or not is_eager():
            return None
        if checkpoints.saving_hook() is not self.hook or not is_pending(self.base_or_self):
            return None
        self._require_unchanged()
        return rule(self, *args, **kwargs)

    @property
    def base_or_self(self) -> Tensor:
        return self if self.base is None else self.base

    def viewed_as(self, gather: Gather) -> "Messages":
        view = Messages.of(gather, self.layer)
        view.base = self.base_or_self
        return view

    def _bypass(self) -> None:
        for one in (self, self.base):
            if isinstance(one, Deferred):
                one.is_bypassed = self.has_history and any(
                    map(is_differentiated_or_batched, self.origin.tensors)
                )

    def times(self, factor: object, divides: bool = False) -> "Messages | None":
        source, dim, index, weights, features = self.origin
        if features is not None:
            return None
        if isinstance(factor, Messages) and factor.base_or_self is self.base_or_self:
            return None
        if isinstance(factor, Tensor):
            factor = materialize(factor, "a product with other messages")
        elif type(factor) in (int, float):
            factor = torch.tensor(factor, dtype=torch.float64, device="cpu")
        if not is_dense(factor) or factor.dim() > source.dim():
            return None
        dtype = torch.result_type(source, factor)
        sizes = [1] * (source.dim() - factor.dim()) + list(factor.shape)
        # Only the edges may vary, and the heads that follow them in [edges, heads, width].
        allowed = [1] * source.dim()
        allowed[dim] = len(index)
        if (dim, source.dim()) == (0, 3):
            allowed[1] = source.shape[1]
        if dtype not in DTYPES or any(a not in (1, b) for a, b in zip(sizes, allowed, strict=True)):
            return None
        # torch rounds a factor to the result's type first, unless it is a single number.
        wide = torch.promote_types(dtype, torch.float32)
        factor = (factor.to(dtype) if factor.dim() else factor).to(wide).view(sizes)
        factor = factor.reciprocal() if divides else factor
        is_derived = divides or weights is not None
        weights = factor if weights is None else weights * factor
        if is_derived and not weights.isfinite().all():  # where the messages may still be finite
            return None
        self._bypass()
        return Messages.of(Gather(source.to(dtype), dim, index, weights), self.layer)

    def reduced(self, dim: int, index: Tensor, shape: Sequence[int], reduce: str) -> OptTensor:
        """What scattering these messages into zeros of this shape gives."""
        source, own_dim, columns, weights, _ = self.origin
        if len(shape) != self.dim() or dim not in (own_dim, own_dim - len(shape)):
            return None
        if (*shape[:own_dim], *index.shape, *shape[own_dim + 1 :]) != self.origin.shape:
            return None
        has_heads = weights is not None and weights.numel() != weights.shape[own_dim]
        if (has_heads and reduce != "sum") or not is_index(index):
            return None
        try:
            graph = graphs.of_pairs(index, columns, (shape[own_dim], source.shape[own_dim]))
        except ValueError:  # stock has an error of its own for this
            return None
        self._bypass()
        self.layer.backoff.gained(self.layer.size)
        scope.credit(self.layer.size, thresholds.MESSAGES)
        source = graphs.clone_if_saved(source, weights, reduce)
        if weights is not None:
            weights = weights.flatten(0, own_dim).flatten(1).expand(len(index), -1)
        if weights is not None and has_heads:
            scope.note(self.layer.name, "a product for each head", answered=True)
            dtype = summed_dtype(source)
            out = spmm_heads(graph.edges, weights.to(dtype), source.to(dtype))
            return out.to(source.dtype).view(shape)
        x = source.flatten(own_dim + 1)
        vector = None if weights is None else weights.squeeze(1)
        matrix = graph.matrix(vector, graphs.width_of(x), reduce, scope.compression())
        scope.note(self.layer.name, graphs.described(matrix), answered=True)
        out = matrix.multiply(x, reduce)
        return out if x is source else out.view(shape)


class _History(Operator):
    @staticmethod
    def forward(ctx: Context, *parts: Any) -> Tensor:
        ctx.inputs = parts
        return _hollow(Gather(*parts))

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        return reference_backward(lambda *parts: Gather(*parts).compute())(needs, grad, *ctx.inputs)


def _hollow(gather: Gather) -> Messages:
    return subclasses.make_wrapper_subclass(Messages, gather.shape, gather.source.dtype)


def is_index(index: Tensor) -> bool:
    return is_dense(index) and index.dim() == 1 and index.dtype in (torch.int32, torch.int64)


def is_in_range(index: Tensor, size: int) -> bool:
    if not (is_index(index) and len(index)):
        return False
    lowest, highest = torch.aminmax(index)
    return lowest.item() >= 0 and highest.item() < size
