"""Eigenpairs on the graphs that mislead iterative solvers."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import real_graph
from numpy.testing import assert_allclose
from scipy.sparse import linalg

import cbm_torch as cbm
from cbm_torch.analysis import condensation, eigensolver, spectral


def cycle(size):
    return np.roll(np.eye(size), 1, 1)


def clique(size):
    return 1 - np.eye(size)


def acyclic(size):
    return np.triu(np.ones((size, size)), 1)


def tangle(rng, size):
    return cycle(size) + (rng.random((size, size)) < 6 / size)


def apart(*blocks):
    return sp.block_diag([sp.csr_array(block) for block in blocks]).toarray()


def chained(*blocks):
    """Each block's last node links to the next one's first."""
    matrix, ends = apart(*blocks), np.cumsum([len(block) for block in blocks])[:-1]
    matrix[ends - 1, ends] = 1
    return matrix


def assert_signed(vectors):
    assert_allclose(np.linalg.norm(vectors, axis=0), 1)
    for vector in vectors.T:
        leading = vector[np.abs(vector) >= (1 - 1e-6) * np.abs(vector).max()][0]
        assert leading == pytest.approx(abs(leading))


def check(A, k, expected):
    matrix = A.to_scipy()
    values, vectors = (part.numpy() for part in cbm.eigenvectors(A, k))
    norm = abs(matrix).sum(1).max()
    symmetric = abs(matrix - matrix.T).max() <= 1e-15 * norm
    expected = np.asarray(expected)
    assert values.dtype == vectors.dtype == (np.float64 if symmetric else np.complex128)
    atol = 1e-8 * np.abs(expected).max()
    assert_allclose(values.real, np.sort(expected.real)[::-1][:k], rtol=0, atol=atol)
    assert np.abs(values[:, None] - expected).min(1).max() <= atol
    assert np.abs(matrix @ vectors - vectors * values).max() <= 1e-10 * norm
    assert_signed(vectors)
    if symmetric:
        assert_allclose(vectors.T @ vectors, np.eye(k), atol=1e-9)
    if matrix.min() >= 0:
        assert (vectors[:, 0] == np.abs(vectors[:, 0].real)).all()
    return vectors


def spectrum(*blocks):
    return np.concatenate([np.linalg.eigvals(block) for block in blocks])


@pytest.mark.parametrize("place", [0, 600, 1198])
def test_one_cycle_in_a_dense_acyclic_graph(place):
    matrix = acyclic(1200)  # the vector doubles at each node upstream, past the largest float
    matrix[place + 1, place] = 1
    check(cbm.compress(matrix, "none"), 3, [1, 0, 0])


def test_a_light_loop_at_the_end_of_a_long_chain():
    matrix = sp.eye_array(5000, k=1) + sp.coo_array(([1], ([4999], [4999])))
    check(cbm.compress(matrix).scale(np.append(np.ones(4999), 1e-3)), 1, [1e-3])


@pytest.mark.parametrize("size", [5, 320])
def test_equal_components(size, rng):
    block = tangle(rng, size)
    expected = np.tile(spectrum(block), 3)
    check(cbm.compress(chained(block, block, block)), 4, expected)
    vectors = check(cbm.compress(apart(block, block, block)), 3, expected)
    assert np.linalg.matrix_rank(vectors) == 3


def test_of_many_equal_components_few_are_solved(monkeypatch):
    block, solved, solve = np.triu(np.ones((6, 6)), -1), [], condensation.component_pairs
    monkeypatch.setattr(condensation, "component_pairs", lambda *a: solved.append(a) or solve(*a))
    check(cbm.compress(sp.kron(sp.eye_array(2000), block)), 2, np.tile(spectrum(block), 2))
    assert len(solved) == 2


@pytest.mark.parametrize("size", [3, 50, 3000])
def test_directed_cycles(size, rng):
    A, roots = cbm.compress(cycle(size)), np.exp(2j * np.pi * np.arange(size) / size)
    check(A, 3, roots)
    scale = rng.uniform(0.5, 2, size) * rng.choice([-1, 1], size)
    check(A.scale(scale), 3, roots * np.exp(np.log(scale + 0j).sum() / size))


def test_a_long_cycle_upstream_and_one_with_a_chord():
    ring = cycle(400)
    ring[0, 200] = 1
    check(cbm.compress(ring), 3, spectrum(ring))
    check(cbm.compress(chained(cycle(500), ring)), 1, spectrum(ring))


@pytest.mark.parametrize("size", [120, 350])
def test_a_strong_component_far_from_normal(size):
    matrix = np.eye(size, k=1) + 9 * np.eye(size, k=-1)
    check(cbm.compress(matrix), 1, [6 * np.cos(np.pi / (size + 1))])
    matrix = np.triu(np.ones((size, size)), -1)
    check(cbm.compress(matrix), 1, [4 * np.cos(np.pi / (size + 2)) ** 2])


SYMMETRIC = {
    "isolated node": lambda n: np.pad(clique(n), (0, 1)),
    "equal cliques": lambda n: apart(*[clique(n // 3)] * 3),
    "equal rings": lambda n: apart(*[cycle(n // 2) + cycle(n // 2).T] * 2),
    "bipartite": lambda n: np.kron(clique(2), np.ones((n // 2, n // 2))),
    "tripartite": lambda n: np.kron(clique(3), np.ones((n // 3, n // 3))),
    "star": lambda n: nx.to_numpy_array(nx.star_graph(n)),
    "barbell": lambda n: nx.to_numpy_array(nx.barbell_graph(n // 3, n // 3)),
    "clique": clique,
}


@pytest.mark.parametrize("size", [30, 330])
@pytest.mark.parametrize("name", SYMMETRIC)
def test_repeated_and_zero_eigenvalues(name, size, monkeypatch):
    monkeypatch.setattr(eigensolver, "_RESCUE_SIZE", 0)
    matrix = SYMMETRIC[name](size)
    A, expected = cbm.compress(matrix), np.linalg.eigvalsh(matrix)
    for k in (1, 2, 5):
        check(A, k, expected)
        left, values, right = (part.numpy() for part in cbm.singular_vectors(A, k))
        assert_allclose(values, np.sort(np.abs(expected))[::-1][:k], atol=1e-8)
        assert_allclose(matrix @ right, left * values, atol=1e-8)
        assert_allclose([left.T @ left, right.T @ right], [np.eye(k)] * 2, atol=1e-9)
        assert min(left[:, 0].min(), right[:, 0].min()) >= 0
        assert_signed(right)
    values, vectors = cbm.laplacian_eigenvectors(A, 4)
    assert_allclose(values, np.linalg.eigvalsh(np.diag(matrix.sum(1)) - matrix)[:4], atol=1e-6)
    assert_signed(vectors.numpy())


def test_zero_in_a_strongly_connected_directed_graph():
    check(cbm.compress(np.kron(cycle(3), np.ones((110, 110)))), 3, [110, 0, 0])


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_the_size_of_the_scales_does_not_matter(factor, rng):
    block = tangle(rng, 320)
    for matrix in (block, block + block.T):
        check(cbm.compress(matrix).scale(np.full(320, factor)), 3, factor * spectrum(matrix))


@pytest.mark.parametrize("seed", range(40))
def test_random_block_triangular_matrices(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    if seed % 2:
        monkeypatch.setattr(eigensolver, "DENSE_SIZE", 50)
    kinds = [cycle, clique, acyclic, np.eye, lambda size: tangle(rng, size)]
    blocks = [kinds[rng.integers(5)](rng.choice([1, 2, 3, 8, 70])) for _ in range(6)] + [cycle(3)]
    matrix, ends = apart(*blocks), np.cumsum([len(block) for block in blocks])
    size, owner = ends[-1], np.repeat(np.arange(7), np.diff(ends, prepend=0))
    matrix += (owner[:, None] < owner) & (rng.random((size, size)) < rng.choice([0.01, 0.5]))
    scale = rng.uniform(-2 if seed % 3 == 1 else 0.1, 2, size) if seed % 3 else np.ones(size)
    scaled = [
        part[:, None] * block
        for part, block in zip(np.split(scale, ends[:-1]), blocks, strict=True)
    ]
    order = rng.permutation(size)
    A = cbm.compress(matrix[order][:, order], ["auto", "cbm"][seed % 4 // 2]).scale(scale[order])
    for B, k in [(A, 1), (A, 4), (A.T, 3)]:
        check(B, k, spectrum(*scaled))


def test_a_wrong_pair_is_not_returned(monkeypatch):
    wrong = eigensolver.Pairs(np.array([29.0]), np.eye(30, 1))
    monkeypatch.setattr(spectral, "rightmost", lambda *_: wrong)
    for solve in (cbm.eigenvectors, cbm.singular_vectors):
        with pytest.raises(cbm.ConvergenceError, match="residual"):
            solve(cbm.compress(clique(30)))


def test_a_web_graph():
    matrix = real_graph("cnr-2000").astype(float)
    check(cbm.compress(matrix, "none"), 1, linalg.eigs(matrix, 1, which="LR")[0])
