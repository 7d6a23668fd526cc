"""Dropout gives stock's bits, and leaves the generator where stock does."""

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import cbm_torch as cbm
from cbm_torch._compat.ties import DRAWING

LAYOUTS = {
    "plain": lambda x: x,
    "flat": lambda x: x.flatten()[3:],
    "transposed": lambda x: x.flatten(1).T,
    "strided": lambda x: x[:, :, ::2],
    "permuted": lambda x: x.permute(2, 0, 1)[1:],
    "expanded": lambda x: x[:, :1].expand_as(x),
    "channels last": lambda x: x[None].contiguous(memory_format=torch.channels_last),
}


def both(function, seed=0, words=0):
    """With so many words drawn first. Returns the record."""
    found = []
    for context in (torch.enable_grad(), cbm.accelerated()):
        torch.manual_seed(seed)
        torch.rand(words)
        with context as run:
            found.append((function(), torch.get_rng_state(), torch.rand(3)))
    assert_close(*found, rtol=0, atol=0, equal_nan=True, check_stride=True)
    return str(run)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("inplace", [False, True])
def test_any_layout_and_dtype(inplace, layout, dtype):
    x, upstream = torch.randn(2, 31, 20, 17).to(dtype)
    x[0, :9, 0], upstream[1, :9, 0] = torch.nan, torch.inf

    def run():
        leaf = x.clone().requires_grad_()
        own = LAYOUTS[layout](leaf)
        out = functional.dropout(own * 1 if inplace else own, 0.3, inplace=inplace)
        return out, torch.autograd.grad(out, leaf, LAYOUTS[layout](upstream))[0].contiguous()

    assert "1 by vectorised dropout" in both(run)


@pytest.mark.parametrize("p", [1e-9, 0.1, 0.5, 0.6, 0.999])
def test_the_stream_from_any_place_for_any_length(p, target, rng):
    lengths = [4096, 312 * 14, 312 * 20, 312 * 20 + 1, 70_001, *rng.integers(4096, 9000, 5)]
    for words in (0, 1, 623, 624, 625):
        for length in lengths:
            both(lambda length=length: torch.dropout(torch.ones(length), p, True), length, words)


def test_draws_that_their_first_word_leaves_open():
    """About one in two million. This many hold some for each p, on any number of threads."""
    x = torch.ones(6_000_000)
    for threads, p in ((1, 0.3), (3, 0.7)):
        torch.set_num_threads(threads)
        both(lambda p=p: functional.dropout(x, p))


@pytest.mark.parametrize("reentrant", [False, True])
def test_under_checkpointing(reentrant):
    x = torch.randn(100, 90)

    def run():
        leaf = x.clone().requires_grad_()
        out = checkpoint(lambda x: functional.dropout(x).square(), leaf, use_reentrant=reentrant)
        out.sum().backward()
        return out, leaf.grad

    assert "vectorised dropout" in both(run)


def test_higher_and_batched_derivatives():
    x = torch.randn(5000)

    def run():
        leaf = x.clone().requires_grad_()
        out = functional.dropout(leaf)
        (first,) = torch.autograd.grad(out.square().sum(), leaf, create_graph=True)
        batched = torch.autograd.grad(
            out, leaf, torch.stack([x, -x]), retain_graph=True, is_grads_batched=True
        )
        return first, batched, torch.autograd.grad(first.sum(), leaf)

    both(run)


def test_one_bit_an_element_is_kept():
    x, kept = torch.randn(1000, 64, requires_grad=True), []
    hooks = torch.autograd.graph.saved_tensors_hooks(
        lambda t: kept.append(t.nbytes) or t, lambda t: t
    )
    with cbm.accelerated(), hooks:
        functional.dropout(x)
    assert kept == [x.numel() // 8]


def test_what_stock_skips_or_refuses():
    x = torch.randn(5000, requires_grad=True)
    with cbm.accelerated():
        assert functional.dropout(x, training=False) is functional.dropout(x, 0.0) is x
        assert not functional.dropout(x, 1.0).any()
        with pytest.raises(ValueError, match="between 0 and 1"):
            functional.dropout(x, 1.5)
        with pytest.raises(RuntimeError, match="leaf Variable"):
            functional.dropout(x, inplace=True)


def test_it_declines_if_torch_draws_otherwise(monkeypatch):
    assert "declined" not in both(lambda: functional.dropout(torch.ones(5000)))
    monkeypatch.delitem(vars(DRAWING), "fault")
    monkeypatch.setattr(torch, "dropout", lambda x, p, _: x * (torch.rand(x.shape) > p) / (1 - p))
    record = both(lambda: functional.dropout(torch.ones(5000)))
    assert "declined: the way that torch draws" in record


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_result_is_no_view(layout):
    with cbm.accelerated() as run:
        out = functional.dropout(LAYOUTS[layout](torch.ones(30, 40, 20)))
    assert "vectorised dropout" in str(run)
    assert out._base is None
