"""The ways in which a product may run, none of which may show in its result."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import METHODS, assert_product, clustered, random_counts, scattered
from scipy.sparse.csgraph import connected_components

import cbm_torch as cbm
from cbm_torch._ops import direct, kernel


def shuffled_communities(rng, count=150, size=60):
    blocks = [clustered(rng, size, size, noise=0.15) for _ in range(count)]
    matrix = sp.block_diag(blocks, format="csr")
    return sp.csr_array(matrix[rng.permutation(count * size)][:, rng.permutation(count * size)])


def run_on(schedule, x):
    return kernel.ops.multiply(schedule, x, None, None, None, None, 0, kernel.target, None)[0]


@pytest.mark.parametrize("method", METHODS)
def test_a_tour_gives_the_bits_of_a_walk(method, rng):
    # The chain of nested rows is one tree that is cut into several tasks.
    chain = sp.csr_array(np.tril(np.ones((1500, 40), np.int64)) * (rng.random((1500, 40)) < 0.97))
    for matrix in (sp.block_diag([shuffled_communities(rng), chain]), random_counts(rng)):
        plan, x = cbm.compress(matrix, method).storage.plan, torch.rand(matrix.shape[1], 19)
        walked = run_on(plan.walk, x)
        assert_product(walked, matrix, x)
        assert torch.equal(run_on(plan.tour, x), walked)


def test_a_tour_keeps_communities_together(rng):
    matrix = shuffled_communities(rng)
    community = connected_components(matrix.T @ matrix)[1]
    plan = cbm.compress(matrix, "none").storage.plan

    def changes(schedule):
        # After the header come the arrays, each behind its length: stages, tasks, terms.
        words, at = schedule.numpy(), 7
        for item_bytes in (4, 24):
            at += 1 + -(-words[at] * item_bytes // 8)
        inputs = words[at + 1 :].view(np.uint32)[: matrix.nnz] >> 1
        return np.count_nonzero(np.diff(community[inputs]))

    assert changes(plan.walk) > 8000
    assert changes(plan.tour) < 800


def test_only_many_wide_products_bring_a_tour_about(rng):
    matrix = shuffled_communities(rng)
    A, x = cbm.compress(matrix), torch.rand(9000, 64)
    first = A @ x
    for _ in range(30):
        A @ x[:, :8]
    assert "tour" not in vars(A.storage.plan)
    assert all(torch.equal(A @ x, first) for _ in range(20))
    assert "tour" in vars(A.storage.plan)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("threads", [1, 2, 3])
def test_a_dense_graph_works_on_a_copy_of_each_panel(dtype, threads, target, rng):
    matrix = scattered(rng, (60, 3000), 0.5)
    x = torch.rand(3000, 1100).to(dtype)[:, 3:1006]
    rtol = {torch.float32: 1e-5, torch.float64: 1e-13, torch.bfloat16: 2**-8}[dtype]
    torch.set_num_threads(threads)
    assert_product(cbm.compress(matrix) @ x, matrix, x, rtol)
    A = cbm.compress(matrix != 0, "none")
    out = A @ x
    assert_product(out, matrix != 0, x, rtol)
    assert torch.equal(out[:, :40], A @ x[:, :40])
    if dtype != torch.bfloat16:
        assert torch.equal(cbm.matmul(A, x, "max")[7], x[matrix[[7]].indices].amax(0))


def test_the_narrowest_copies_hold_the_overlapping_vector(target, rng):
    # So many columns that even two cache lines of each outgrow the caches.
    matrix = sp.csr_array(rng.random((50, 140_000)) < 0.55)
    x = torch.rand(140_000, 75)
    assert_product(cbm.compress(matrix, "none") @ x, matrix, x)


@pytest.fixture
def direct_calls(monkeypatch):
    seen, call = [], direct.multiply_directly
    monkeypatch.setattr(direct, "multiply_directly", lambda packed: seen.append(1) or call(packed))
    return seen


def test_the_usual_product_skips_the_dispatcher(direct_calls, rng):
    matrix = clustered(rng, 50, 50)
    A, x = cbm.compress(matrix).scale(torch.ones(50)), torch.rand(50, 20)
    for operand in (x, x + 1, x[:, 0].contiguous(), x[:, :1].contiguous()):
        assert_product(A @ operand, matrix, operand)
    assert len(direct_calls) == 4
    (A @ x.requires_grad_()).backward(x.detach())
    assert_product(x.grad, matrix.T, x)
    assert len(direct_calls) == 6
    with torch.profiler.profile() as profile:
        A @ x.detach()
    assert "cbm_native::multiply" in {event.name for event in profile.events()}


def test_a_ready_call_follows_its_scales(rng):
    matrix, x, scale = clustered(rng, 50, 50), torch.rand(50, 20), torch.rand(50)
    A = cbm.compress(matrix).scale(scale)
    changes = [
        lambda: None,
        lambda: scale.mul_(2),
        lambda: setattr(scale, "data", torch.rand(50)),
        lambda: setattr(scale, "data", torch.rand(100, dtype=torch.float64)[::2]),
        lambda: setattr(scale, "data", torch.rand(50)),
        scale.share_memory_,
    ]
    for change in changes * 2:
        change()
        for _ in range(2):
            assert_product(A @ x, sp.diags_array(scale.double().numpy()) @ matrix, x)
    scale.requires_grad_()
    (A @ x).sum().backward()
    assert_product(scale.grad, matrix, x.sum(1))


def test_a_ready_call_checks_each_x(rng):
    matrix, x = clustered(rng, 50, 50), torch.rand(50, 50)
    A = cbm.compress(matrix)
    A @ x
    assert_product(A @ x.T, matrix, x.T)
    assert_product(-(A @ x._neg_view()), matrix, x)
    assert_product(torch.vmap(A.__matmul__)(x[None])[0], matrix, x)
    assert_product(torch.func.jvp(A.__matmul__, (x,), (x,))[1], matrix, x)
    with pytest.raises(ValueError, match="on the CPU"):
        A @ x.to("meta")
    with pytest.raises(TypeError, match="dense"):
        A @ x.to_sparse()
    with pytest.raises(ValueError, match="must have shape"):
        A @ x[1:]


def test_no_address_is_copied_with_a_plan(rng):
    A = cbm.compress(clustered(rng))
    A @ torch.rand(50, 9)
    plan = A.storage.plan
    assert plan.calls
    assert not copy.deepcopy(plan).calls
    assert not pickle.loads(pickle.dumps(plan)).calls
