"""Weights weigh the links, however the matrix holds them."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import clustered, edges_of
from numpy.testing import assert_allclose
from torch_geometric.data import Data

import cbm_torch as cbm

NODES = 60


def weighted(kind, rng, symmetric=False):
    pattern = clustered(rng, NODES, NODES)
    matrix = sp.csr_array(sp.triu(pattern, 1) if symmetric else pattern).astype(float)
    if kind == "values":
        matrix.data = rng.uniform(0.1, 5, matrix.nnz)
    else:
        matrix.data[::11] = 2
    matrix = matrix + matrix.T if symmetric else matrix
    scale = sp.diags_array(rng.uniform(0.5, 1, NODES))
    loops = rng.random(NODES) * (np.arange(NODES) % 3 == 1) * (kind == "diagonal")
    return sp.csr_array(scale @ matrix @ scale + sp.diags_array(loops))


@pytest.fixture(params=["values", "multiples", "diagonal"])
def kind(request):
    return request.param


@pytest.fixture(params=["auto", "cbm", "transposed"])
def case(request, kind, rng):
    matrix = weighted(kind, rng)
    if request.param == "transposed":
        A = cbm.compress(matrix.T, "virtual").T
    else:
        A = cbm.compress(matrix, request.param)
    assert A.storage.weighted
    assert (A.storage.values is not None) == (kind == "values")
    return A, matrix


def ranked(matrix, **options):
    graph = nx.from_scipy_sparse_array(matrix, create_using=nx.DiGraph)
    return list(nx.pagerank(graph, tol=1e-14, max_iter=1000, **options).values())


@pytest.mark.parametrize("method", ["power", "markov"])
def test_pagerank(method, case):
    A, matrix = case
    for options in ({}, {"personalization": {1: 1, 2: 3}}, {"dangling": {7: 1}}):
        scores = cbm.pagerank(A, method=method, tol=1e-12, **options)
        assert_allclose(scores, ranked(matrix, **options), atol=1e-9)
    right = (np.arange(NODES) < 2).astype(float)  # which leaves many nodes without links
    scores = cbm.pagerank(A.scale(right=right), method=method, tol=1e-12)
    assert_allclose(scores, ranked(matrix @ sp.diags_array(right)), atol=1e-9)


def test_links_of_weight_zero_are_absent(rng):
    edges = edges_of(2 * clustered(rng, NODES, NODES))
    weights = torch.rand(edges.shape[1]).double() * (edges[0] % 4 > 0) * (edges[1] % 5 > 0)
    data = cbm.transforms.ToCBM()(Data(edge_index=edges, edge_weight=weights, num_nodes=NODES))
    A, matrix = data.adj_t.matrix.T, sp.csr_array((weights.numpy(), edges.numpy()), (NODES, NODES))
    for method in ("power", "markov"):
        assert_allclose(cbm.pagerank(A, method=method, tol=1e-12), ranked(matrix), atol=1e-9)
    assert_allclose(cbm.salsa(A), cbm.salsa(cbm.compress(matrix)), atol=1e-12)


def test_local_pagerank_and_walks(case):
    A, matrix = case
    near = cbm.local_pagerank(A, 4, tol=1e-12).to_dense()
    assert_allclose(near, ranked(matrix, personalization={4: 1}), atol=1e-8)
    walk = matrix.toarray() + np.diag(matrix.sum(1) == 0)
    walk /= walk.sum(1, keepdims=True)
    assert_allclose(cbm.random_walk(A, {4: 1}, 3), np.linalg.matrix_power(walk, 3)[4], atol=1e-14)
    pattern = cbm.compress(matrix != 0)
    assert torch.equal(cbm.neighbourhood_sizes(A, 1), cbm.neighbourhood_sizes(pattern, 1))


def test_hubs_and_authorities(case):
    A, matrix = case
    u, _, v = np.linalg.svd(matrix.toarray())
    assert_allclose(cbm.hits(A), [top / top.sum() for top in (u[:, 0], v[0])], atol=1e-9)
    shares = [matrix.sum(side) / matrix.sum() for side in (1, 0)]
    for method in ("direct", "power", "markov"):
        assert_allclose(cbm.salsa(A, 1e-13, method), shares, atol=1e-9)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("signed", [False, True])
def test_spectra(symmetric, signed, kind, rng):
    matrix = weighted(kind, rng, symmetric)
    if signed:
        signs = sp.diags_array(rng.choice([-1.0, 1.0], NODES))
        matrix = signs @ matrix @ signs
    A, dense = cbm.compress(matrix), matrix.toarray()
    values, vectors = (part.numpy() for part in cbm.eigenvectors(A, 2))
    assert np.isrealobj(values) == symmetric
    assert_allclose(values.real, np.sort(np.linalg.eigvals(dense).real)[:-3:-1], atol=1e-8)
    assert_allclose(dense @ vectors, vectors * values, atol=1e-8)
    u, s, v = (part.numpy() for part in cbm.singular_vectors(A, 2))
    assert_allclose(s, np.linalg.svd(dense)[1][:2], atol=1e-8)
    assert_allclose(dense @ v, u * s, atol=1e-8)
    if symmetric and not signed:
        expected = np.linalg.eigvalsh(np.diag(dense.sum(1)) - dense)[:3]
        assert_allclose(cbm.laplacian_eigenvectors(A, 3)[0], expected, atol=1e-8)


def test_a_symmetric_matrix_in_float32_stays_symmetric(kind, rng):
    matrix = weighted(kind, rng, symmetric=True)
    matrix = (matrix + matrix.T).astype(np.float32)
    A = cbm.compress(matrix)
    assert (A.storage.values is not None) == (kind == "values")
    assert cbm.eigenvectors(A)[0].dtype == torch.float64
    assert_allclose(A.to_scipy().toarray(), matrix.toarray(), rtol=8 * np.finfo(np.float32).eps)


def test_a_negative_weight_is_refused(kind, rng):
    matrix = weighted(kind, rng, symmetric=True).tolil()
    matrix[3, 3] = -0.5
    for rank in (cbm.pagerank, cbm.hits, cbm.salsa, cbm.laplacian_eigenvectors):
        with pytest.raises(ValueError, match="must not be negative"):
            rank(cbm.compress(matrix))


def test_a_weight_that_is_not_finite_is_refused():
    edges, weights = torch.tensor([[0, 1], [1, 0]]), torch.tensor([1, torch.nan])
    data = cbm.transforms.ToCBM()(Data(edge_index=edges, edge_weight=weights, num_nodes=2))
    with pytest.raises(ValueError, match="must be finite"):
        cbm.eigenvectors(data.adj_t.matrix)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("size", [1e-310, 1e-200, 1e200, 1e306])
def test_spectra_and_hubs_of_weights_whose_squares_do_not_fit(size, symmetric, kind, rng):
    matrix = weighted(kind, rng, symmetric)
    A, dense = cbm.compress(matrix * size), matrix.toarray()
    top = np.sort(np.linalg.eigvals(dense).real)[:-3:-1]
    assert_allclose(cbm.eigenvectors(A, 2)[0].real.numpy() / size, top, atol=1e-8)
    u, s, v = np.linalg.svd(dense)
    assert_allclose(cbm.singular_vectors(A, 2)[1].numpy() / size, s[:2], atol=1e-8)
    assert_allclose(cbm.hits(A), [top / top.sum() for top in (u[:, 0], v[0])], atol=1e-9)
    assert_allclose(cbm.salsa(A), [matrix.sum(side) / matrix.sum() for side in (1, 0)], atol=1e-9)
    if symmetric:
        least = np.linalg.eigvalsh(np.diag(dense.sum(1)) - dense)[:3]
        assert_allclose(cbm.laplacian_eigenvectors(A, 3)[0].numpy() / size, least, atol=1e-8)


@pytest.mark.parametrize(("size", "message"), [(1e-320, "too little"), (1e308, "more than")])
def test_a_walk_refuses_a_degree_that_it_cannot_divide_by(size, message):
    links = sp.csr_array([[0, size, size], [0.3, 0, 0.5], [0.7, 0.2, 0]])
    for walk in (
        lambda: cbm.random_walk(links, {0: 1}, 2),
        lambda: cbm.local_pagerank(links, 0),
        lambda: cbm.pagerank(links, dangling={0: 1}),
    ):
        with pytest.raises(ValueError, match=message):
            walk()
