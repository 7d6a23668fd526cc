"""Link analysis of SciPy matrices, and the Gauss–Seidel passes that rank them."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import clustered, real_graph, scattered
from scipy.sparse.linalg import spsolve

import cbm_torch as cbm
from cbm_torch.analysis import gauss_seidel


@pytest.fixture
def solved(monkeypatch):
    seen, solve = [], gauss_seidel.solve
    monkeypatch.setattr(gauss_seidel, "solve", lambda *a: seen.append(solve(*a)) or seen[-1])
    return seen


def exact_pagerank(matrix, damping, jump):
    matrix = sp.csr_array(matrix, dtype=np.float64)
    degrees = matrix.sum(1)
    steps = sp.diags_array(damping / np.where(degrees > 0, degrees, 1)) @ matrix
    scores = spsolve(sp.csc_array(sp.eye_array(len(jump)) - steps.T), jump)
    return scores / scores.sum()


def random_graph(rng):
    """Sparse enough for traps, cycles and nodes without links; often weighted."""
    nodes = int(rng.integers(2, 120))
    matrix = scattered(rng, (nodes, nodes), min(1, rng.choice([0.5, 1.5, 6]) / nodes))
    matrix = sp.csr_array(matrix + sp.diags_array(1.0 * (rng.random(nodes) < 0.2)))
    if rng.random() < 0.6:
        return matrix != 0
    matrix.data **= rng.choice([1, 20])
    return matrix


def test_the_error_keeps_its_bound(solved, rng):
    for _ in range(300):
        matrix = random_graph(rng)
        nodes, damping, tol = (
            matrix.shape[0],
            rng.choice([0, 0.5, 0.85, 0.97]),
            10.0 ** -rng.integers(2, 12),
        )
        jump, start = rng.random((2, nodes)) * (rng.random((2, nodes)) < rng.choice([0.05, 1]))
        jump[rng.integers(nodes)] = start[rng.integers(nodes)] = 1
        if rng.random() < 0.3:
            jump, start = None, None
        exact = exact_pagerank(matrix, damping, np.ones(nodes) if jump is None else jump)
        for links in (matrix, cbm.compress(matrix, "cbm")):
            scores = cbm.pagerank(links, damping, jump, tol, start=start).numpy()
            assert np.abs(scores - exact).sum() <= tol * damping / (1 - damping) + 1e-14
            assert scores.min() >= 0
    assert np.mean(solved[::2]) > 0.9 > np.mean(solved[1::2])


def test_blocks_give_the_same_bits_on_any_number_of_threads(solved, rng):
    ends = rng.integers(60_000, size=(2, 500_000))
    matrix = sp.coo_array((np.ones(500_000), (ends[0] // 3 * 3, ends[1])), shape=(60_000, 60_000))
    for links in (matrix, matrix.tocsr() != 0):
        results = []
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append(cbm.pagerank(links))
        assert all(torch.equal(results[0], other) for other in results)
        assert (results[0] - cbm.pagerank(links, max_iter=100)).abs().sum() < 2e-9
    assert solved == [True] * 6


def test_a_plan_that_is_plain_only_backwards(solved):
    twins = sp.csr_array(np.repeat(np.eye(30, 60) + np.eye(30, 60, 7) * (np.arange(60) < 9), 2, 0))
    counts = sp.csr_array([[0, 17, 1], [1, 0, 0], [0, 1, 0]])
    for matrix, method in ((counts, "auto"), (twins, "virtual"), (twins, "cbm")):
        exact = exact_pagerank(matrix.T, 0.85, np.ones(matrix.shape[0]))
        assert np.abs(cbm.pagerank(cbm.compress(matrix, method).T).numpy() - exact).sum() < 1e-9
    assert solved[0]


@pytest.mark.parametrize("method", ["none", "cbm"])
def test_scores_are_constants_to_torch_func(method, rng):
    A = cbm.compress(clustered(rng, 40, 40), method)
    gradient = torch.func.grad(lambda x: (x * cbm.pagerank(A)).sum())(torch.ones(40).double())
    assert torch.equal(gradient, cbm.pagerank(A))


def test_other_solves_give_the_same_bits_too(rng):
    A = cbm.from_edge_index(rng.integers(70_000, size=(2, 200_000)))
    weights = rng.random(A.shape[0])
    for solve in (
        lambda: cbm.pagerank(A, 0.5, weights, 1e-4, dangling=weights**2),
        lambda: cbm.pagerank(A, 0.5, np.stack([weights, weights**2], 1), 1e-4),
        lambda: cbm.pagerank(A, 0.5, tol=1e-4, max_iter=14),
        lambda: cbm.hits(A, 0.1)[0],
    ):
        torch.set_num_threads(1)
        alone = solve()
        torch.set_num_threads(3)
        assert torch.equal(solve(), alone)


def test_a_web_graph_is_ranked_without_compression(builds, solved):
    matrix = real_graph("cnr-2000")
    scores = cbm.pagerank(matrix, tol=1e-9)
    assert (builds, solved) == (["none"], [True])
    degrees, x = matrix.sum(1), scores.numpy()
    step = matrix.T @ (0.85 * x / np.maximum(degrees, 1))
    assert np.abs(step + (1 - step.sum()) / len(x) - x).sum() <= 1e-9


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_matrix])
@pytest.mark.parametrize("weights", ["ones", "counts", "real"])
def test_every_function_takes_scipy(kind, weights, builds, rng):
    half = clustered(rng, 40, 40).astype(np.float64)
    half.data = {"ones": half.data, "counts": 3 * half.data, "real": rng.random(half.nnz)}[weights]
    matrix = half.maximum(half.T)
    given, A = kind(matrix), cbm.compress(matrix)
    builds.clear()
    for function in (
        cbm.pagerank,
        lambda A: cbm.pagerank(A, dangling={3: 1}, personalization=np.eye(40, 2)),
        lambda A: cbm.pagerank(A, method="markov"),
        lambda A: cbm.local_pagerank(A, 1, tol=1e-12).to_dense(),
        cbm.hits,
        cbm.salsa,
        lambda A: cbm.random_walk(A, {1: 1}, 3),
        lambda A: cbm.neighbourhood_sizes(A, 2),
        lambda A: cbm.eigenvectors(A, 2),
        lambda A: cbm.laplacian_eigenvectors(A, 3)[0],
        lambda A: cbm.singular_vectors(A, 2),
    ):
        torch.testing.assert_close(function(given), function(A), rtol=0, atol=1e-8)
    assert set(builds) <= {"none"}
    assert (given != matrix).nnz == 0


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, -1], [1, 0]], "negative"),
        ([[0, np.nan], [1, 0]], "finite"),
        ([[1, 1]], "square"),
        ([[1e308, 1e308], [1, 0]], "more than float64"),
    ],
)
def test_bad_links(matrix, message):
    with pytest.raises(ValueError, match=message):
        cbm.pagerank(sp.csr_array(matrix))


@pytest.mark.parametrize("size", [1e-320, 1e300])
def test_weights_of_any_size(size):
    links = sp.csr_array([[0, 1, 3], [0, 0, 1], [1, 0, 0]])
    torch.testing.assert_close(cbm.pagerank(links * size), cbm.pagerank(links), rtol=0, atol=1e-9)
