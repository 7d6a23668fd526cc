import pickle

import igraph
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import METHODS, clustered, random_counts, real_graph, scattered
from scipy.sparse import csgraph, linalg

import cbm_torch as cbm


def l1(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    return np.abs(np.asarray(actual) - np.asarray(expected)).sum(0).max()


def as_networkx(matrix):
    return nx.from_scipy_sparse_array(matrix, create_using=nx.DiGraph)


def as_vector(scores):
    return np.array([scores[node] for node in range(len(scores))])


def networkx_pagerank(matrix, damping=0.85, weights=None, dangling=None):
    jump, landing = (None if w is None else dict(enumerate(w)) for w in (weights, dangling))
    graph = as_networkx(matrix)
    return as_vector(nx.pagerank(graph, damping, jump, 9999, 1e-15, dangling=landing))


@pytest.fixture
def web(rng):
    """Directed, in two parts, with loops, repeated links and dangling nodes."""
    matrix = sp.block_diag([clustered(rng, 70, 70), clustered(rng, 30, 30, noise=0)], format="csr")
    matrix.data[::9] = 3
    matrix.data[5] = 40
    return sp.csr_array(matrix)


def weighted(A, matrix, rng):
    left, right = rng.random((2, matrix.shape[0])) * (rng.random((2, matrix.shape[0])) > 0.1)
    return A.scale(left, right), sp.csr_array(sp.diags_array(left) @ matrix @ sp.diags_array(right))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["power", "markov"])
def test_pagerank(method, form, web, rng):
    A, jumps = cbm.compress(web, method), rng.random((100, 3)) * (rng.random((100, 3)) < 0.1)
    for B, matrix in [(A, web), (A.T, web.T), weighted(A, web, rng)]:
        scores = cbm.pagerank(B, method=form)
        assert scores.dtype == torch.float64
        assert l1(scores, networkx_pagerank(matrix)) < 1e-8
        expected = np.stack([networkx_pagerank(matrix, 0.6, jump) for jump in jumps.T], 1)
        assert l1(cbm.pagerank(B, 0.6, jumps, method=form), expected) < 1e-8
        assert (
            l1(cbm.pagerank(B, 0.6, dict(enumerate(jumps[:, 0])), method=form), expected[:, 0])
            < 1e-8
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["power", "markov"])
def test_pagerank_with_dangling(method, form, web, rng):
    A, (jumps, landings) = cbm.compress(web, method), rng.random((2, 100, 2)) ** 8
    for B, matrix in [(A, web), weighted(A, web, rng)]:
        exact = [[networkx_pagerank(matrix, 0.7, j, d) for d in landings.T] for j in jumps.T]
        for jump, landing, expected in [
            (None, landings[:, 0], networkx_pagerank(matrix, 0.7, None, landings[:, 0])),
            (jumps[:, 0], dict(enumerate(landings[:, 1])), exact[0][1]),
            (jumps, landings[:, 0], np.stack([exact[0][0], exact[1][0]], 1)),
            (jumps[:, 0], landings, np.stack(exact[0], 1)),
            (jumps, landings, np.stack([exact[0][0], exact[1][1]], 1)),
        ]:
            assert l1(cbm.pagerank(B, 0.7, jump, method=form, dangling=landing), expected) < 1e-8


@pytest.mark.filterwarnings("ignore:More than 30% of hub")
@pytest.mark.parametrize("name", ["cora", "ca-HepPh", "cnr-2000"])
def test_real_graphs_against_igraph(name):
    matrix = real_graph(name)
    A = cbm.compress(matrix)
    graph = igraph.Graph(matrix.shape[0], np.stack(matrix.nonzero(), 1), directed=True)
    expected = graph.pagerank()
    assert l1(cbm.pagerank(A), expected) < 1e-8
    assert l1(cbm.pagerank(A, method="markov"), expected) < 1e-8
    for ours, theirs in zip(
        cbm.hits(A), np.array([graph.hub_score(), graph.authority_score()]), strict=True
    ):
        assert l1(ours, theirs / theirs.sum()) < 1e-7


def test_pagerank_has_the_same_bits_at_any_thread_count(rng):
    A, found = cbm.from_edge_index(torch.randint(20_000, (2, 90_000))), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        found.append(cbm.pagerank(A))
    assert torch.equal(*found)


@pytest.mark.parametrize("shape", [(100,), (100, 2)])
def test_failing_to_converge_keeps_an_iterate_to_start_from(shape, web):
    A, jump = cbm.compress(web), torch.rand(shape)
    with pytest.raises(cbm.ConvergenceError, match="residual") as caught:
        cbm.pagerank(A, personalization=jump, max_iter=3)
    with pytest.raises(cbm.ConvergenceError) as earlier:
        cbm.pagerank(A, personalization=jump, max_iter=2)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.residual == pytest.approx(l1(error.last, earlier.value.last))
    scores = cbm.pagerank(A, personalization=jump, start=error.last)
    before = scores.clone()
    assert l1(cbm.pagerank(A, personalization=jump, start=scores, max_iter=1), before) < 1e-10
    assert torch.equal(scores, before)


@pytest.mark.parametrize("method", METHODS)
def test_hits(method, web):
    found = cbm.hits(cbm.compress(web, method))
    for ours, theirs in zip(found, nx.hits(as_networkx(web), tol=1e-14), strict=True):
        assert l1(ours, as_vector(theirs)) < 1e-9


def test_hits_where_the_top_singular_value_is_repeated():
    for scores in cbm.hits(cbm.compress(np.roll(np.eye(5), 1, 1))):
        assert scores.tolist() == pytest.approx([0.2] * 5)


def salsa_by_walking(dense):
    by_row = dense / np.maximum(dense.sum(1, keepdims=True), 1e-300)
    by_column = dense / np.maximum(dense.sum(0), 1e-300)
    for step, takes_part in [
        (by_column @ by_row.T, dense.any(1)),
        (by_row.T @ by_column, dense.any(0)),
    ]:
        yield np.linalg.matrix_power(step, 2**14) @ takes_part / takes_part.sum()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["direct", "power", "markov"])
def test_salsa(method, form, web, rng):
    A = cbm.compress(web, method)
    for B, matrix in [(A, web), weighted(A, web, rng)]:
        for ours, exact in zip(
            cbm.salsa(B, 1e-12, form), salsa_by_walking(matrix.toarray()), strict=True
        ):
            assert l1(ours, exact) < 1e-8


def test_salsa_walks_agree_on_a_real_directed_graph():
    A = cbm.compress(sp.triu(real_graph("ogbl-ddi")[:900, :900]), "virtual")
    for form in ("power", "markov"):
        for walked, direct in zip(cbm.salsa(A, method=form), cbm.salsa(A), strict=True):
            assert l1(walked, direct) < 1e-6


@pytest.mark.parametrize("nodes", [0, 1, 50])
def test_graphs_without_links(nodes):
    A = cbm.compress(np.zeros((nodes, nodes)))
    for form in ("power", "markov"):
        assert cbm.pagerank(A, method=form).tolist() == pytest.approx([1 / max(nodes, 1)] * nodes)
    for scores in (*cbm.hits(A), *cbm.salsa(A)):
        assert scores.tolist() == [0] * nodes
    assert cbm.neighbourhood_sizes(A, 2).tolist() == pytest.approx([1] * nodes)
    if nodes:
        assert (
            cbm.eigenvectors(A)[0]
            == cbm.singular_vectors(A)[1]
            == cbm.laplacian_eigenvectors(A, 1)[0]
            == 0
        )


def test_random_walk(web):
    dense = web.toarray() + np.diag(web.sum(1) == 0)
    steps = np.linalg.matrix_power(dense / dense.sum(1, keepdims=True), 7)
    assert l1(cbm.random_walk(cbm.compress(web, "cbm"), np.eye(100), 7), steps.T) < 1e-12


@pytest.mark.parametrize("method", ["cbm", "virtual"])
def test_neighbourhood_sizes(method, target, rng):
    matrix = sp.csr_array(sp.kron(scattered(rng, (150, 150), 0.015) != 0, np.ones((4, 4))))
    distances = csgraph.shortest_path(matrix, unweighted=True)
    for steps in (0, 1, 3, 1000):
        ratio = cbm.neighbourhood_sizes(
            cbm.compress(matrix, method), steps, sketches=600
        ).numpy() / (distances <= steps).sum(1)
        assert np.abs(ratio - 1).max() < 0.12  # four standard deviations


@pytest.mark.parametrize("method", METHODS)
def test_sparse_vectors(method, rng):
    for _ in range(15):
        matrix = random_counts(rng)
        left, right = (torch.rand(size).double() for size in matrix.shape)
        x = torch.randn(matrix.shape[1]).double() * (torch.rand(matrix.shape[1]) < 0.1)
        out = cbm.compress(matrix, method).scale(left, right) @ x.to_sparse()
        torch.testing.assert_close(
            out.to_dense(), left * torch.from_numpy(matrix @ (right * x).numpy())
        )
        assert out._nnz() == np.count_nonzero(matrix @ (x != 0).numpy())


@pytest.mark.parametrize("method", METHODS)
def test_local_pagerank_falls_short_by_the_mass_it_lacks(method, web, rng):
    A = cbm.compress(web, method)
    for B, matrix in [(A, web), weighted(A, web, rng)]:
        expected = networkx_pagerank(matrix, weights=np.isin(np.arange(100), [3, 35]) * 1.0)
        scores = cbm.local_pagerank(B, [3, 35], tol=1e-9).to_dense().numpy()
        assert (scores <= expected + 1e-12).all()
        assert l1(scores, expected) == pytest.approx(1 - scores.sum(), abs=1e-10)
        assert scores.sum() > 1 - 1e-5


def test_local_pagerank_stays_local():
    ring = torch.stack([torch.arange(10**6), torch.arange(10**6).roll(1)])
    assert cbm.local_pagerank(cbm.from_edge_index(ring, method="none"), 7)._nnz() < 100


def test_linear_operator(rng):
    matrix = clustered(rng)
    operator = cbm.compress(matrix).to_linear_operator()
    for x in (
        rng.random(50),
        rng.random((50, 1)),
        rng.random((3, 50)).T[::-1],
        rng.random(50) * 1j,
        np.arange(50),
    ):
        np.testing.assert_allclose(operator @ x, matrix @ x)
    y = rng.random(60)
    np.testing.assert_allclose(
        linalg.lsqr(operator, y, damp=1)[0], linalg.lsqr(matrix, y, damp=1)[0], atol=1e-4
    )


@pytest.mark.parametrize("size", [8, 200])
def test_spectra_against_dense_solvers(size, rng):
    directed, wide = clustered(rng, size, size, noise=0.2), clustered(rng, size, 2 * size)
    symmetric = sp.block_diag([directed + directed.T] * 2, format="csr")
    laplacian = sp.csr_array(csgraph.laplacian(symmetric))
    for (values, vectors), matrix, expected in [
        (
            cbm.eigenvectors(cbm.compress(directed + directed.T), 3),
            directed + directed.T,
            np.linalg.eigvalsh((directed + directed.T).toarray())[:-4:-1],
        ),
        (
            cbm.eigenvectors(cbm.compress(directed)),
            directed,
            np.sort(np.linalg.eigvals(directed.toarray()))[-1:],
        ),
        (
            cbm.laplacian_eigenvectors(cbm.compress(symmetric), 5),
            laplacian,
            np.linalg.eigvalsh(laplacian.toarray())[:5],
        ),
    ]:
        np.testing.assert_allclose(values, expected, atol=1e-7)
        np.testing.assert_allclose(matrix @ vectors.numpy(), vectors * values, atol=1e-5)
    left, values, right = cbm.singular_vectors(cbm.compress(wide), 3)
    np.testing.assert_allclose(values, np.linalg.svd(wide.toarray())[1][:3])
    np.testing.assert_allclose(wide @ right.numpy(), left * values, atol=1e-7)


def test_spectra_of_a_real_graph():
    matrix = real_graph("facebook").astype(float)
    A = cbm.compress(matrix)
    np.testing.assert_allclose(
        cbm.eigenvectors(A, 4)[0], linalg.eigsh(matrix, 4, which="LA")[0][::-1]
    )
    expected = linalg.eigsh(csgraph.laplacian(matrix).tocsc(), 3, sigma=-0.01)[0]
    np.testing.assert_allclose(cbm.laplacian_eigenvectors(A, 3)[0], np.sort(expected), atol=1e-7)


@pytest.mark.parametrize(
    "solve",
    [
        cbm.eigenvectors,
        cbm.singular_vectors,
        cbm.laplacian_eigenvectors,
        cbm.hits,
        lambda A, **o: cbm.salsa(A, method="power", **o),
    ],
)
def test_every_solver_says_when_it_fails(solve):
    path = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(3000, 3000))
    with pytest.raises(cbm.ConvergenceError) as caught:
        solve(cbm.compress(path), max_iter=2)
    assert caught.value.residual > 1e-10
    assert caught.value.last is not None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: cbm.pagerank(A, 1.0), "damping"),
        (lambda A: cbm.pagerank(A, float("nan")), "damping"),
        (lambda A: cbm.pagerank(A, personalization=[1, -1, 1]), "negative"),
        (lambda A: cbm.pagerank(A, personalization=[0, 0, 0]), "all zero"),
        (lambda A: cbm.pagerank(A, personalization=[[1, 0]] * 3), "all zero"),
        (lambda A: cbm.pagerank(A, personalization={}), "all zero"),
        (lambda A: cbm.pagerank(A, personalization=[1, 1]), "shape"),
        (lambda A: cbm.pagerank(A, personalization={3: 1}), "node 3"),
        (lambda A: cbm.pagerank(A, dangling={}), "dangling is all zero"),
        (lambda A: cbm.pagerank(A, dangling=[1, -1, 1]), "dangling must be finite"),
        (lambda A: cbm.pagerank(A, 0.5, np.ones((3, 2)), dangling=np.eye(3)), "dangling must have"),
        (lambda A: cbm.pagerank(A, tol=0), "tol"),
        (lambda A: cbm.pagerank(A, method="exact"), "method"),
        (lambda A: cbm.pagerank(A.scale([1, -1, 1])), "negative"),
        (lambda A: cbm.pagerank(cbm.compress(np.ones((2, 3)))), "square"),
        (lambda A: cbm.hits(cbm.compress(np.ones((2, 3)))), "square"),
        (lambda A: cbm.local_pagerank(A, -1), "node -1"),
        (lambda A: cbm.local_pagerank(A, torch.tensor([False, False, True])), "node False"),
        (lambda A: cbm.eigenvectors(cbm.compress(np.eye(40, k=1))), "no cycle"),
        (lambda A: cbm.random_walk(A, {0: 1}, -1), "steps"),
        (lambda A: cbm.eigenvectors(A, 4), "at most 3"),
        (lambda A: cbm.laplacian_eigenvectors(A), "symmetric"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(cbm.compress(np.triu(np.ones((3, 3)))))
