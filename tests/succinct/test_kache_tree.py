import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import assert_same_matrix, real_graph, run_python
from scipy.sparse import csgraph

import cbm_torch as cbm
from bench.classic import ClassicTree

tree = cbm.KacheTree.from_scipy
SIDES = [0, 1, 2, 7, 8, 9, 33, 100, 257, 700]


def random_pattern(rng, rows, columns):
    return sp.csr_array(rng.random((rows, columns)) < rng.choice([0, 0.002, 0.02, 0.3, 1]))


def assert_holds(result, expected):
    expected = sp.csr_array(expected).astype(bool)
    assert_same_matrix(result.to_scipy(), expected)
    assert result.nnz == expected.count_nonzero()
    assert result == tree(expected) == copy.deepcopy(result)  # one tree, and a well-formed one


def test_algebra_against_scipy(rng):
    for _ in range(80):
        torch.set_num_threads(int(rng.integers(1, 4)))
        rows, inner, columns = rng.choice(SIDES, 3)
        a, b, c = (
            random_pattern(rng, *shape) for shape in [(rows, inner)] * 2 + [(inner, columns)]
        )
        assert_holds(tree(a).T, a.T)
        assert_holds(tree(a) | tree(b), a + b)
        assert_holds(tree(a) & tree(b), a.multiply(b))
        assert_holds(tree(a) - tree(b), a > b)
        assert_holds(tree(a) @ tree(c), a.toarray().astype(np.float32) @ c.toarray())


@pytest.mark.parametrize("threads", [1, 2])
def test_sums_of_every_density(threads, rng):
    torch.set_num_threads(threads)
    shapes = [((300, 200), d) for d in (1, 0.6, 0.1, 1e-2, 1e-3)] + [((2**30, 2**30), 1e-16)]
    for shape, density in shapes:
        for other in (density, density / 30):
            counts = [int(d * shape[0] * shape[1]) for d in (density, other)]
            cells = [tuple(rng.integers(side, size=count) for side in shape) for count in counts]
            cells.append(tuple(map(np.append, *cells)))
            a, b, both = (
                cbm.KacheTree.from_scipy(sp.coo_array((np.ones(len(c[0])), c), shape))
                for c in cells
            )
            assert a | b == b | a == both == both | a
            assert (a | b).nnz == len(set(zip(*cells[2], strict=True)))


def test_the_classic_tree_agrees(rng):
    for side in rng.choice(SIDES[:-1], 30):
        a, b = random_pattern(rng, side, side), random_pattern(rng, side, side)
        assert_holds(tree(a) | tree(b), ClassicTree.of(a).sum(ClassicTree.of(b)).to_scipy())
        assert_holds(tree(a) @ tree(b), ClassicTree.of(a).product(ClassicTree.of(b)).to_scipy())


def test_closure(rng):
    for side in [1, 9, 100, 300] * 4:
        matrix = random_pattern(rng, side, side)
        assert_holds(
            tree(matrix).closure(),
            matrix @ np.isfinite(csgraph.shortest_path(matrix)).astype(float),
        )
    assert tree(sp.eye_array(500, k=1)).closure().nnz == 500 * 499 // 2


def test_queries(rng):
    for _ in range(40):
        dense = random_pattern(rng, *rng.choice(SIDES[1:], 2)).toarray()
        K, (i, j) = tree(dense), rng.integers(dense.shape, size=(30, 2)).T
        assert K[i, j].tolist() == dense[i, j].tolist()
        assert K[i[0], j[0]] is bool(dense[i[0], j[0]])
        assert [row.tolist() for row in K.row(i)] == [np.flatnonzero(dense[k]).tolist() for k in i]
        assert K.column(j[0]).tolist() == np.flatnonzero(dense[:, j[0]]).tolist()
        bounds = i[:5], i[5:10] + 1, j[:5], j[5:10] + 1
        for found, top, bottom, left, right in zip(K.range(*bounds), *bounds, strict=True):
            assert (
                sorted(found.T.tolist())
                == (np.argwhere(dense[top:bottom, left:right]) + np.array([top, left])).tolist()
            )
    assert K.row([]) == []


def test_signatures_lie_depth_first():
    dense = np.zeros((8, 8))
    dense[0, 0] = dense[0, 1] = dense[5, 2] = 1
    signatures = [0b00101, 0b00001, 0b10011, 0b00010, 0b10100]
    assert tree(dense)._words[0] == sum(bits << 5 * k for k, bits in enumerate(signatures))


def test_conversions_never_go_dense():
    side = 2**31 - 2
    edges = torch.tensor([[0, 5, 5], [5, side - 1, side - 1]])
    K = cbm.KacheTree.from_edge_index(edges, side)
    assert (K @ K).T.to_edge_index().tolist() == [[side - 1], [0]]
    small = cbm.KacheTree.from_compressed(cbm.compress(np.array([[0, 2], [1, 0]])))
    assert (small.to_compressed() @ torch.tensor([1.0, 2.0])).tolist() == [2, 1]


def test_a_web_graph():
    matrix = real_graph("cnr-2000")
    K = pickle.loads(pickle.dumps(tree(matrix)))
    assert K.nbytes <= 1.75 * 2**20
    assert (K @ K).nnz == 34_174_066
    assert_same_matrix((K | K.T).to_scipy(), (matrix + matrix.T).astype(bool))
    assert K[matrix.nonzero()[0][::97], matrix.nonzero()[1][::97]].all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda K: K | K.T, ValueError, "shapes"),
        (lambda K: K @ K, ValueError, "shapes"),
        (lambda K: K.closure(), ValueError, "square"),
        (lambda K: K @ torch.ones(3), TypeError, "to_compressed"),
        (lambda K: K[2, 0], IndexError, "row 2"),
        (lambda K: K[0, -1], ValueError, "column -1"),
        (lambda K: K[2**70, 0], IndexError, "out of range"),
        (lambda K: K[0.5, 0], TypeError, "integer"),
        (lambda K: K[0], TypeError, "a row and a column"),
        (lambda K: K[[0, 1], [0, 1, 2]], ValueError, "one shape"),
        (lambda K: K.range(0, 3, 0, 3), IndexError, "row bound 3"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(tree(np.ones((2, 3))))


def test_a_long_product_stops_on_ctrl_c():
    script = """
import os, signal, threading, numpy as np, cbm_torch as cbm
signal.signal(signal.SIGINT, signal.default_int_handler)
K = cbm.KacheTree.from_edge_index(np.random.default_rng(0).integers(10**6, size=(2, 10**6)))
threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    (K | K.T).closure()
except KeyboardInterrupt:
    print("stopped")
"""
    assert run_python("-c", script, timeout=120).stdout == "stopped\n"
