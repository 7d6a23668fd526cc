import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import assert_product, assert_same_matrix

import cbm_torch as cbm

pack = cbm.PackedMultigraph.from_scipy
CODECS = ["base", "fixed", "variable"]


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("directed", [False, True])
def test_counts_come_back_exactly(codec, directed, rng):
    for largest in [1, 2, 3, 6, 255, 1000, 2**32 - 1, 2**32, 2**63 - 1] * 3:
        rows, columns = rng.choice([0, 1, 5, 17, 70], 2)
        shape = rows, columns if directed else rows
        dense = rng.integers(largest, size=shape, endpoint=True) >> rng.integers(
            largest.bit_length(), size=shape
        )
        dense.flat[:1] = largest
        dense *= rng.random(shape) < rng.choice([0, 0.05, 1])
        dense = dense if directed else np.tril(dense) + np.tril(dense, -1).T
        graphs = [
            pack(dense, codec, directed=directed, layout=name)
            for name in ("auto", "dense", "sparse")
        ]
        assert graphs[0].nbytes == min(graph.nbytes for graph in graphs[1:])
        for graph in graphs:
            assert_same_matrix(pickle.loads(pickle.dumps(graph)).to_scipy(), sp.csr_array(dense))
            assert graph[tuple(np.indices(shape))].tolist() == dense.tolist()


def test_the_papers_example():
    def words(codec):
        graph = pack(np.array([[900, 1023, 721, 256, 1, 10, 700, 20]]), codec, layout="dense")
        return graph._arrays["counts"].numpy().view(np.uint64)[3:].tolist()

    def bits(text):
        return int(text.replace(" ", ""), 2)

    assert words("fixed") == [
        bits("0000001010 0000000001 0100000000 1011010001 1111111111 1110000100"),
        bits("0000010100 1010111100"),
    ]
    lengths, _, _, values, _ = words("variable")
    assert lengths == bits("0101 1010 0100 0001 1001 1010 1010 1010")
    assert values == bits("10100 1010111100 1010 1 100000000 1011010001 1111111111 1110000100")


def test_the_base_is_the_largest_count_plus_one_and_words_do_not_overflow():
    words = (
        pack(np.full((1, 30), 4), "base", layout="dense")._arrays["counts"].numpy().view(np.uint64)
    )
    assert words[2:].tolist() == [5, 5**27 - 1, 5**3 - 1]


def test_an_undirected_graph_keeps_one_triangle():
    assert not pack(np.full((200, 200), 9)).directed
    assert (
        pack(np.full((200, 200), 9)).nbytes
        < 0.52 * pack(np.full((200, 200), 9), directed=True).nbytes
    )


def test_a_million_nodes():
    edges = torch.tensor([[7, 7, 999_999], [999_999, 999_999, 3]])
    graph = cbm.PackedMultigraph.from_edge_index(edges, 10**6, codec="base")
    assert (graph[7, 999_999], graph[999_999, 7], graph.layout, graph.codec) == (
        2,
        0,
        "sparse",
        "base",
    )
    assert graph.nbytes < 300_000
    assert torch.equal(graph.to_edge_index(), edges)
    with pytest.raises(ValueError, match="sparse layout"):
        cbm.PackedMultigraph.from_edge_index(edges, 10**6, layout="dense")


def test_it_multiplies_as_its_counts_say(rng):
    counts = sp.csr_array(rng.geometric(0.01, (40, 30)) * (rng.random((40, 30)) < 0.4))
    graph, x = cbm.PackedMultigraph.from_compressed(cbm.compress(counts)), torch.rand(30, 5)
    assert_product(graph @ x, counts, x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pack(np.array([[-1]])), "negative"),
        (lambda: pack(np.array([[0.5]])), "fractional"),
        (lambda: pack(np.array([[np.nan]])), "whole numbers"),
        (lambda: pack(np.array([[2**63]], np.uint64)), "too large"),
        (lambda: pack(sp.coo_array(([2**62] * 4, ([0] * 4, [0] * 4)))), "add up"),
        (lambda: pack(np.eye(2), "zip"), "codec"),
        (lambda: pack(np.eye(2), layout="tall"), "layout"),
        (lambda: pack(np.tri(2), directed=False), "symmetric"),
        (lambda: pack(np.eye(2))[0, 2], "column 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
