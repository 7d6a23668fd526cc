import os

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import METHODS, assert_product, clustered, run_python, scattered

import cbm_torch as cbm
from cbm_torch._ops import kernel

# Half types are summed in float32, so only the last rounding shows.
TOLERANCE = {
    torch.float32: 1e-5,
    torch.float64: 1e-13,
    torch.bfloat16: 2**-8,
    torch.float16: 2**-10,
}


def scaled(matrix, left, right):
    return sp.diags_array(left.double().numpy()) @ matrix @ sp.diags_array(right.double().numpy())


@pytest.mark.parametrize("dtype", TOLERANCE)
def test_every_width_dtype_and_instruction_set(dtype, target, layout, rng):
    matrix = clustered(rng)
    left, right = torch.rand(60) + 0.1, torch.rand(50)
    A = cbm.compress(matrix, "cbm").scale(left, right)
    for width in [*range(36), 47, 64, 65, 100, 128, 129, 144, 250, 300]:
        x = torch.rand(50, width).to(dtype)
        out = A @ x
        assert out.dtype == dtype
        assert_product(out, scaled(matrix, left, right), x, TOLERANCE[dtype])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scales_on_either_side(method, dtype, backend, rng):
    matrix = clustered(rng, 300, 700)
    A, x = cbm.compress(matrix, method), torch.rand(700, 20, dtype=dtype)
    left, right = torch.rand(300), torch.rand(700)
    left[::3] = right[::4] = 0
    for B, expected in [
        (A, matrix),
        (A.scale(right=right), scaled(matrix, torch.ones(300), right)),
        (A.scale(left.numpy()), scaled(matrix, left, torch.ones(700))),
        (A.scale(left, right).scale(left), scaled(matrix, left.double() ** 2, right)),
        (A.T.scale(right, left).T, scaled(matrix, left, right)),
    ]:
        assert_product(cbm.matmul(B, x, backend=backend), expected, x, TOLERANCE[dtype])
        assert abs(B.to_scipy() - expected).max() < 1e-15


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.rand(50),
        lambda: torch.rand(100)[::2],
        lambda: torch.rand(24, 50).t(),
        lambda: torch.rand(50, 48)[:, ::2],
        lambda: torch.rand(51, 67)[1:, 3:],
        lambda: torch.rand(1, 40).expand(50, 40),
        lambda: torch.rand(()).expand(50, 40),
        lambda: torch.rand(50, 3)[:, 1:2],
    ],
)
def test_strides(make, backend, layout, rng):
    matrix, x = clustered(rng), make()
    assert_product(cbm.matmul(cbm.compress(matrix, "cbm"), x, backend=backend), matrix, x)


def test_batch_dimensions(backend, rng):
    matrix = clustered(rng)
    A, dense = cbm.compress(matrix, "cbm"), torch.from_numpy(matrix.toarray()).float()
    for x in (
        torch.rand(2, 3, 50, 9),
        torch.rand(50, 3, 2, 9).permute(2, 1, 0, 3),
        torch.rand(0, 50, 9),
    ):
        torch.testing.assert_close(cbm.matmul(A, x, backend=backend), dense @ x)


def test_mean(backend, rng):
    matrix, x = clustered(rng) * 2, torch.rand(50, 7)
    mean = sp.diags_array(1 / np.maximum(matrix.sum(1), 1)) @ matrix
    assert_product(cbm.matmul(cbm.compress(matrix), x, "mean", backend), mean, x)


@pytest.mark.parametrize("shape", [(0, 0), (0, 4), (4, 0), (4, 4)])
@pytest.mark.parametrize("width", [0, 1, 20])
def test_nothing_to_multiply(shape, width, backend, layout):
    out = cbm.matmul(cbm.compress(np.zeros(shape)), torch.rand(shape[1], width), backend=backend)
    assert torch.equal(out, torch.zeros(shape[0], width))


def test_a_million_nodes_with_one_edge():
    A = cbm.from_edge_index(torch.tensor([[3], [999_999]]), 10**6)
    out = A @ torch.arange(10.0**6)
    assert out[3] == out.sum() == 999_999


@pytest.mark.parametrize("width", [128, 130, 500])
def test_large_results_do_not_show_what_their_memory_held(width, backend, layout, rng):
    matrix = scattered(rng, (9000, 500), 0.004) != 0
    A, x = cbm.compress(matrix), torch.rand(500, width)
    kernel.ops.empty(x, [9000, width]).fill_(torch.nan)
    first = cbm.matmul(A, x, backend=backend)
    cbm.matmul(A, x + 1, backend=backend)
    assert_product(first, matrix, x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [1, 40, 600])
def test_the_same_bits_at_any_thread_count(method, width, layout, rng):
    A, x = cbm.compress(clustered(rng, 3000, 400), method), torch.randn(400, width)
    results = []
    for threads in (1, 2, 7):
        torch.set_num_threads(threads)
        results.append(A @ x)
    assert all(torch.equal(result, results[0]) for result in results)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_every_half_value_survives(dtype, target):
    x = torch.arange(2**16).to(torch.int16).view(dtype).view(-1, 64)
    A = cbm.compress(sp.eye_array(len(x)))
    for factor in (1.0, 0.3, 1.7):
        out = A.scale(torch.full((len(x),), factor)) @ x
        torch.testing.assert_close(
            out, (x.float() * factor).to(dtype), rtol=0, atol=0, equal_nan=True
        )


@pytest.mark.skipif("CBM_TEST_HUGE" not in os.environ, reason="needs 9 GiB; set CBM_TEST_HUGE")
def test_offsets_past_32_bits():
    rows, width = 2**21 + 5, 1024
    x = torch.zeros(rows, width, dtype=torch.bfloat16)
    x[-1] = torch.rand(width)
    out = cbm.from_edge_index(torch.tensor([[rows - 2], [rows - 1]]), rows) @ x
    assert torch.equal(out[-2], x[-1])
    assert not out[-1].any()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A: A @ torch.ones(2, 4), ValueError, r"shape \[3\] or"),
        (lambda A: A @ torch.ones(()), ValueError, r"shape \[3\] or"),
        (lambda A: A @ torch.ones(3, dtype=torch.long), TypeError, "float32"),
        (lambda A: A @ torch.ones(3, device="meta"), ValueError, "CPU"),
        (lambda A: A @ torch.eye(3).to_sparse(), TypeError, "dense"),
        (lambda A: A @ np.ones(3), TypeError, "torch.Tensor"),
        (lambda A: A.scale(torch.ones(3)), ValueError, r"left must have shape \[2\]"),
        (lambda A: A.scale(right=torch.ones(3, device="meta")), ValueError, "CPU"),
        (lambda A: A.scale("wide"), TypeError, "left"),
        (lambda A: cbm.matmul(A, torch.ones(3), "median"), ValueError, "reduce"),
        (lambda A: cbm.matmul(A, torch.ones(3), backend="gpu"), ValueError, "backend"),
        (lambda A: cbm.matmul(torch.eye(3), torch.ones(3)), TypeError, "CompressedMatrix"),
    ],
)
def test_bad_operands(call, error, message):
    with pytest.raises(error, match=message):
        call(cbm.compress(np.ones((2, 3))))


def test_mkl_says_when_it_is_absent(monkeypatch):
    monkeypatch.setattr(kernel, "HAS_MKL", False)
    with pytest.raises(ValueError, match="needs MKL"):
        cbm.matmul(cbm.compress(np.eye(2)), torch.ones(2), backend="mkl")


def test_importing_loads_no_pyg_and_obeys_the_target():
    script = "import sys; from cbm_torch._ops import kernel\n"
    script += "print('torch_geometric' in sys.modules, kernel.target)"
    assert (
        run_python("-c", script, env={**os.environ, "CBM_TARGET": "baseline"}).stdout == "False 0\n"
    )
