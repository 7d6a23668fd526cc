""".npy and .npz."""

import io
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp
from files import edges
from graphs import assert_same_matrix, clustered

pytestmark = pytest.mark.filterwarnings("error")
PAIRS = np.array([[0, 1, 3], [1, 3, 0]])


class Trap:
    """Fails the test if it is ever unpickled."""

    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def npz(**arrays):
    np.savez_compressed(file := io.BytesIO(), **arrays)
    return file.getvalue()


@pytest.mark.parametrize("dtype", ["i8", "i4", ">i2", "u1", "f4"])
def test_arrays_of_edges(dtype, read, rng):
    pairs = rng.integers(30, size=(2, 200))
    expected = sp.coo_array((np.ones(200), tuple(pairs))).toarray()
    array = pairs.astype(dtype)
    for content in (npy(array), npy(array.T), npz(edge_index=array), npz(edges=array.T.copy())):
        assert_same_matrix(read(content).matrix, sp.csr_array(expected))
        both_ways = expected + expected.T - np.diag(expected.diagonal())
        assert_same_matrix(read(content, undirected=True).matrix, sp.csr_array(both_ways))


@pytest.mark.parametrize("prefix", ["adj_", "adj_matrix."])
def test_matrices(prefix, read, rng):
    matrix = clustered(rng, 30, 30) * 1.5
    parts = {
        prefix + part: getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")
    }
    sp.save_npz(file := io.BytesIO(), matrix.tocoo())
    dense = matrix.toarray()
    for content in (npz(**parts, names=Trap()), file.getvalue(), npy(dense), npz(adj=dense)):
        assert_same_matrix(read(content).matrix, matrix)
        assert_same_matrix(read(content, weights=False).matrix, matrix != 0)


def test_nodes_without_edges_count(read):
    def nodes(options={}, **arrays):  # noqa: B006
        return len(read(npz(edge_index=PAIRS, names=Trap(), **arrays), **options).ids)

    assert nodes() == nodes(y=np.zeros(2)) == 4
    assert nodes(num_nodes=6) == nodes(x=np.zeros((6, 2))) == nodes(node_labels=np.zeros(6)) == 6
    assert nodes({"num_nodes": 9}, num_nodes=6) == 9


def test_weights_columns_and_two_kinds(read):
    content = npz(edge_index=PAIRS, edge_weight=[0.5, 2, 3], cost=[[7], [8], [9]])
    for weights, values in [(None, [0.5, 2, 3]), (False, [1, 1, 1]), ("cost", [7, 8, 9])]:
        assert read(content, weights=weights).matrix.data.tolist() == values
    triples = npy([[0, 5, 1], [1, 6, 2]] * 2)
    assert edges(read(triples, columns=(2, 0), weights=1)) == {(1, 0): 10, (2, 1): 12}
    assert edges(read(triples, columns=(2, 0), weights=True)) == {(1, 0): 10, (2, 1): 12}
    both = npz(edges=[[0, 1, 9]] * 4, edge_weight=[2] * 4)
    assert edges(read(both, columns=(0, 1), weights=True)) == {(0, 1): 8}
    with pytest.raises(ValueError, match="weights=1 is an end"):
        read(npy(PAIRS), weights=1)
    graph = read(npy([[0, 0, 1], [5, 6, 7]]), bipartite=True)
    assert (graph.matrix.shape, graph.column_ids.tolist()) == ((2, 3), [5, 6, 7])
    with pytest.raises(ValueError, match="weights='price'"):
        read(content, weights="price")


def test_two_edges_go_by_their_name(read):
    square = [[0, 1], [2, 3]]
    by_rows, by_columns = {(0, 1): 1, (2, 3): 1}, {(0, 2): 1, (1, 3): 1}
    assert edges(read(npz(edges=square))) == edges(read(npy(square), columns=(0, 1))) == by_rows
    assert edges(read(npz(edge_index=square))) == by_columns
    assert edges(read(npy(square), "edge_index.npy")) == by_columns


def zipped(members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


VAST = npy(PAIRS).replace(b"(2, 3), }" + b" " * 12, b"(2, 3000000000000), }")
BROKEN = {
    "may have an edge in each row": npy([[0, 1], [2, 3]]),
    r"\[0, 5, 1\].*columns=": npy([[0, 5, 1], [1, 6, 2], [2, 5, 0]]),
    "not 2 × edges": npy(np.zeros((3, 50), int)),
    "holds no edges": npy(np.arange(5)),
    "whole numbers": npy(PAIRS / 2),
    "these of type float16": npy(np.array([[0, 1, 2049], [1, 2, 0]], np.float16)),
    "the id -1": npy(PAIRS - 1),
    "past the limit": npy(PAIRS * 10**8),
    "cut short": npy(PAIRS)[:-1],
    "6,000,000,000,000 entries": VAST,
    "more than the file can hold": zipped({"edges.npy": VAST}),
    "the array holds pickled": npy(Trap()),
    "edges holds pickled": npz(edges=Trap()),
    "the id 3 is no index below 3": npz(edges=PAIRS, num_nodes=3),
    "2,000,000,000 nodes": npz(edges=PAIRS, num_nodes=2 * 10**9),
    "2 graphs": npz(edge_index=PAIRS, num_nodes_list=[4, 4]),
    "one number for each": npz(edges=PAIRS, edge_weight=[1.0]),
    "out of range": npz(adj_indices=[9], adj_indptr=[0, 1]),
    "row pointers": npz(adj_indices=[0, 0], adj_indptr=[0, 1]),
    r"none of the arrays \['x'\]": npz(x=PAIRS),
    "never writes": zipped({"edges.npy": npy(PAIRS)}, zipfile.ZIP_BZIP2),
    r"ZIP archive of \['edges.csv'\]": zipped({"edges.csv": "1,2"}),
    "workbook": zipped({"xl/workbook.xml": ""}),
}


@pytest.mark.parametrize("message", BROKEN)
def test_broken_files(message, read):
    with pytest.raises(ValueError, match=message):
        read(BROKEN[message])
