"""The one comparison with stock torch. It fails unless a fast path ran."""

import copy
import re
from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map

import cbm_torch as cbm

ROUNDINGS = 100  # of a result's largest number
TIMES_STOCKS_ERROR = 4


def assert_as_stock(program, *inputs, by, **options):
    """Compares program(*inputs), and returns the record, which must show an answer `by` this.

    Tensors that require a gradient, and the parameters of modules, are differentiated.
    """
    return assert_all_as_stock([(program, inputs)], by=by, **options)


def assert_all_as_stock(cases, *, by, order=2, exact=False, reference=None):
    """For pairs of a program and its inputs, of which at least one must be answered.

    Values must be stock's own if `exact`. Otherwise they must be about as near as stock's to those
    in float64, or within a few roundings of those of a `reference` for the program.
    """
    records = []
    for program, inputs in cases:
        stock, _ = _observe(program, inputs, order, nullcontext())
        ours, record = _observe(program, inputs, order, cbm.accelerated())
        records.append(str(record))
        try:
            _assert_same_form(ours, stock)
            if not (exact or "error" in stock):
                wide, narrow = (
                    _observe(reference or program, inputs, order, nullcontext(), dtype)[0]
                    for dtype in (torch.float64, torch.float32)
                )
            for name in (name for name, value in stock.items() if isinstance(value, Tensor)):
                found, expected = _values(ours[name]), _values(stock[name])
                if exact or not found.is_floating_point():
                    assert_close(found, expected, rtol=0, atol=0, equal_nan=True, msg=name)
                else:
                    truth = _values(wide[name])
                    slack = 0 if reference else _stocks_error(expected, truth, narrow.get(name))
                    _assert_as_accurate(name, found, expected, truth, slack)
        except AssertionError as error:
            shown = tree_map(lambda v: _layout(v)[1:] if isinstance(v, Tensor) else v, inputs)
            raise AssertionError(f"{error}\nof {program} on {shown}\n{record}") from None
    whole = "\n".join(records)
    assert re.search(rf"\d by .*(?:{by})", whole), f"nothing was answered by {by!r}:\n{whole[:999]}"
    return whole


def _observe(program, inputs, order, context, dtype=None):
    """All that a user can see of a call, by name."""
    inputs = tree_map(lambda value: _copied(value, dtype), inputs)
    tensors = [
        tensor
        for value in tree_leaves(inputs)
        for tensor in (value.state_dict(keep_vars=True).values() if _is_module(value) else [value])
        if isinstance(tensor, Tensor)
    ]
    leaves, seen = [tensor for tensor in tensors if tensor.requires_grad], {}
    start, record = torch.get_rng_state(), None
    try:
        with context as record:
            outputs = [out for out in tree_leaves(program(*inputs)) if isinstance(out, Tensor)]
    except Exception as error:
        return {"error": type(error)}, record
    finally:
        seen["generator"] = torch.get_rng_state()
        torch.set_rng_state(start)
    for place, out in enumerate(outputs):
        seen[f"result {place}"] = out
        seen[f"aliases of result {place}"] = _aliases(out, [*tensors, *outputs[:place]])
    seen |= {f"input {place}": tensor for place, tensor in enumerate(tensors)}
    return seen | _derivatives(outputs, leaves, order), record


def _derivatives(outputs, leaves, order):
    """The first with and without a graph, as they run on different kernels; and the second."""
    seen = {}
    for name, create_graph in [("gradient", False), ("graph", True), ("second", False)]:
        outputs = [out for out in outputs if out is not None and out.requires_grad]
        if not (outputs and leaves and order > (name != "gradient")):
            break
        loss = sum(_dense(out).mul(_weights(out)).sum() for out in outputs)
        if name == "graph":  # so that a linear operator has a second derivative too
            loss = loss + sum(_dense(out).square().sum() for out in outputs)
        try:
            grads = torch.autograd.grad(loss, leaves, None, True, create_graph, allow_unused=True)
        except (RuntimeError, NotImplementedError) as error:
            return seen | {f"{name} fails": type(error)}
        seen |= {f"{name} {place}": grad for place, grad in enumerate(grads)}
        outputs = grads if create_graph else outputs
    return seen


def _assert_same_form(ours, stock):
    # Where stock lacks a derivative, or refuses one after a change in place, ours may have it.
    if not any(name.endswith("fails") for name in stock):
        assert ours.keys() == stock.keys(), f"{_failures(ours)} in place of {_failures(stock)}"
    for name, expected in stock.items():
        assert name in ours or name.endswith("fails"), f"{_failures(ours)} in place of the {name}"
        found = ours.get(name, expected)
        if isinstance(expected, Tensor) and isinstance(found, Tensor):
            if name.startswith(("result", "input")):
                assert found.requires_grad == expected.requires_grad, name
            assert _layout(found) == _layout(expected), (
                f"{name}: {_layout(found)}, {_layout(expected)}"
            )
        else:
            assert type(found) is type(expected), f"{name}: {found} is not {expected}"
            assert found == expected, f"{name}: {found} is not {expected}"


def _largest(errors):
    return errors.nan_to_num(0, 0, 0).abs().max().item() if errors.numel() else 0


def _stocks_error(expected, truth, in_float32):
    """With a margin. In float64 it cannot be seen, and is estimated from that in float32."""
    if expected.dtype != torch.float64:
        return TIMES_STOCKS_ERROR * _largest(expected - truth)
    error = 0 if in_float32 is None else _largest(_values(in_float32) - truth)
    return ROUNDINGS * (error / torch.finfo(torch.float32).eps + 1) * torch.finfo(truth.dtype).eps


def _assert_as_accurate(name, found, expected, truth, slack):
    is_finite = found.isfinite() & expected.isfinite()
    rest = found.masked_fill(is_finite, 0), expected.masked_fill(is_finite, 0)
    assert_close(*rest, equal_nan=True, msg=f"{name}: NaN or infinity differs")
    error = _largest(found - truth)
    bound = ROUNDINGS * torch.finfo(found.dtype).eps * _largest(truth) + slack
    assert error <= bound, f"{name} errs by {error:.2e}, above {bound:.2e}"


def _values(tensor):
    return _dense(tensor.detach())


def _is_module(value):
    return isinstance(value, nn.Module)


def _copied(value, dtype):
    """With the same strides. Copies of sparse tensors and of tensors with holes would lose them."""
    if _is_module(value):
        return copy.deepcopy(value).to(dtype)
    if type(value) is not Tensor:
        return value
    dtype = dtype if dtype and value.is_floating_point() else value.dtype
    if value.layout != torch.strided:
        return value.detach().to(dtype, copy=True).requires_grad_(value.requires_grad)
    memory = value.new_empty(0).set_(value.untyped_storage()).to(dtype, copy=True)
    twin = memory.as_strided(value.shape, value.stride(), value.storage_offset())
    return twin.detach().requires_grad_(value.requires_grad)


def _layout(tensor):
    """The stride of an axis of size 1, or of an empty tensor, means nothing."""
    is_strided = tensor.layout == torch.strided and tensor.numel()
    steps = zip(tensor.stride(), tensor.shape, strict=True) if is_strided else ()
    strides = tuple(step for step, size in steps if size > 1)
    return type(tensor), tensor.dtype, tensor.layout, tuple(tensor.shape), strides


def _aliases(out, others):
    def memory(tensor):
        return tensor.layout == torch.strided and tensor.untyped_storage().data_ptr()

    shared = [bool(memory(out)) and memory(other) == memory(out) for other in others]
    return out._base is not None, [other is out for other in others], shared


def _dense(tensor):
    return tensor if tensor.layout == torch.strided else tensor.to_dense()


def _weights(out):
    """The same in every precision, and no draw from the global generator."""
    draws = torch.Generator().manual_seed(out.numel())
    return (torch.randint(-16, 17, out.shape, generator=draws) / 8).to(out.dtype)


def _failures(seen):
    return {name: kind for name, kind in seen.items() if isinstance(kind, type)} or "no error"
