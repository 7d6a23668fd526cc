"""Autograd for tensors that have not been computed.

A lazy tensor has a `grad_fn` from the start, chained to its operands', which differentiates the
operation's reference. It seldom runs. A materialised tensor gets stock's graph instead, and a
kernel has a backward pass of its own. It is there for C++ code, which takes a tensor without
asking, and for users who want the gradient of a tensor that a kernel bypassed.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from cbm_torch._compat.autograd import requested_gradients
from cbm_torch._compat.modes import Context, autograd_state, outside_modes, quick_apply
from cbm_torch._core.types import OptTensor
from cbm_torch._ops.function import Gradients, Needs, Operator, reference_backward
from cbm_torch._substitute.expression.node import Index, Node, Value, materialized
from cbm_torch._substitute.expression.table import GATHER


class History:
    """A node's place in autograd's graph.

    `placeholder` is an ordinary tensor without memory, to which the histories of later nodes link.
    The graph refers to the node weakly, so that it does not keep a kernel's inputs alive.
    """

    def __init__(self, node: Node, inputs: list[OptTensor]) -> None:
        self.node, self.inputs = node, inputs

    def start(self, make_lazy: Callable[[], Tensor] | None = None) -> Any:
        """Adds the node to the graph. Returns the lazy tensor, which shares the `grad_fn`."""
        self.placeholder, lazy = _apply(self.node, make_lazy, *self.inputs)
        self._grad_fn: Any = self.placeholder.grad_fn
        return lazy

    def retain(self) -> None:
        """Keeps the node, and all that it is computed from, for as long as the graph lives."""
        self._grad_fn.retained = self.node

    def copy_sources(self, written: int | None = None) -> None:
        """Copies the tensors that its pending gathers read: all, or those at this address.

        Stock saves the gathered rows, so the user may write to their source before `backward`.
        """
        for value in self._values_below():
            if value.node and value.node.operation is GATHER:
                source = value.node.values[0]
                if type(source) is Value and written in (None, source.address):
                    with outside_modes(), autograd_state(inference=False, grad=True):
                        source.copy_once()

    def materialize_readers(self, written: int) -> None:
        """Those of its pending operands that still need the memory at this address."""
        for value in list(self._values_below()):
            if value.node and any(not v.node and v.address == written for v in value.node.values):
                value.materialize("a change in place")

    def _values_below(self) -> Iterator[Value]:
        return (one for operand in self.node.values for one in operand.walk())


def inputs_of(node: Node) -> list[OptTensor]:
    return [one.autograd_input() if isinstance(one, Value) else None for one in node.operands]


def bypass(result: Tensor, history: History, is_observed: Callable[[], bool]) -> Tensor:
    """A kernel's result, whose gradient goes through the history instead if `is_observed`."""
    return _Bypass.call(result, history.placeholder, is_observed)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context, node: Node, make_lazy: Callable[[], Tensor] | None, *_: OptTensor
    ) -> tuple[Tensor, OptTensor]:
        ctx.set_materialize_grads(False)
        ctx.node = weakref.ref(node)
        shape, dtype, _row_dim = node.meta
        placeholder = torch.empty_strided(shape, (0,) * len(shape), dtype=dtype, device="cpu")
        return placeholder, None if make_lazy is None else make_lazy()

    @staticmethod
    def backward(ctx: Context, first: OptTensor, second: OptTensor) -> tuple[OptTensor, ...]:
        grad = first if second is None else second if first is None else first + second
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        if (node := ctx.node()) is None:
            raise RuntimeError(
                "native code took a tensor that cbm_torch had deferred, and its gradient is lost; "
                "run that code in `with cbm_torch.accelerated(enabled=False)`"
            )
        with outside_modes():
            return None, None, *_differentiate(node, requested_gradients(ctx)[2:], grad)


_apply: Callable[..., Any] = quick_apply(_Step)


def _differentiate(node: Node, needs: Needs, grad: Tensor) -> Gradients:
    def tensor_of(operand: Value | float, need: bool) -> object:
        is_unread = node.operation.is_linear or (
            node.operation.is_bilinear and need and sum(needs) == 1
        )
        if is_unread and isinstance(operand, Value) and type(operand) is not Index:
            shape, dtype, _ = operand.meta  # any values will do, and the real ones may have changed
            zero = torch.zeros((), dtype=dtype, device="cpu")
            return zero.expand(shape).requires_grad_(dtype.is_floating_point)
        return materialized(operand)

    backward = reference_backward(lambda *own: node.operation.reference(*own, *node.options))
    return backward(needs, grad, *map(tensor_of, node.operands, needs))


class _Bypass(Operator):
    takes_sparse_gradient = True

    @staticmethod
    def forward(ctx: Context, result: Tensor, _: Tensor, is_observed: Callable[[], bool]) -> Tensor:
        ctx.is_observed = is_observed
        return result.detach()

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        return (None, grad) if ctx.is_observed() else (grad, None)
