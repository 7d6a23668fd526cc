import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from graphs import (
    METHODS,
    OPTIMAL,
    assert_product,
    assert_same_matrix,
    clustered,
    random_counts,
    real_graph,
    torch_csr,
)

import cbm_torch as cbm


@pytest.mark.parametrize("subtract", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_matrix_back(method, subtract, rng):
    for _ in range(40):
        matrix = random_counts(rng)
        A = cbm.compress(matrix, method, subtract=subtract)
        assert_same_matrix(A.to_scipy(), matrix)
        assert_same_matrix(A.T.to_scipy(), matrix.T)
        assert A.entries <= A.nnz == matrix.sum()
        assert subtract or not A._structure.plan.subtracts
        x = torch.rand(matrix.shape[0], 3, dtype=torch.float64)
        assert_product(A.T @ x, matrix.T, x, rtol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_the_plan_does_not_depend_on_threads(method, rng):
    matrix = clustered(rng, 3000, 400)
    plans = []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        plans.append(cbm.compress(matrix, method)._structure.plan.fields[:3])
    assert all(torch.equal(a, b) for plan in plans for a, b in zip(plan, plans[0], strict=True))


@pytest.mark.parametrize("alpha", [0, 1, 4])
def test_the_tree_is_a_minimum_arborescence(alpha, rng):
    for _ in range(20):
        dense = clustered(rng, 14, 30, noise=0.15).toarray()
        graph = nx.DiGraph()
        for i, row in enumerate(dense):
            graph.add_edge("root", i, weight=row.sum())
            for j, distance in enumerate((dense != row).sum(1)):
                if j != i and row.sum() - distance > alpha:
                    graph.add_edge(j, i, weight=distance)
        optimal = nx.minimum_spanning_arborescence(graph).size("weight")
        assert cbm.compress(dense, "cbm", alpha=alpha).entries == optimal


@pytest.mark.parametrize("name", OPTIMAL)
def test_the_tree_is_near_optimal_on_real_graphs(name):
    entries = cbm.compress(real_graph(name), "cbm", alpha=0).entries
    assert OPTIMAL[name] <= entries <= 1.03 * OPTIMAL[name]


def test_columns_that_all_rows_share_are_read_once(rng):
    rows = 50_000
    own = sp.random_array((rows, rows), density=3 / rows, rng=rng) != 0
    matrix = sp.hstack([sp.csr_array(np.ones((rows, 10), bool)), own], format="csr")
    assert cbm.compress(matrix, "cbm").entries < 0.5 * matrix.nnz


@pytest.mark.parametrize(
    "convert",
    [
        *(sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_array, sp.dok_array, sp.bsr_array),
        lambda m: m.toarray(),
        lambda m: m.toarray().astype(np.float16),
        lambda m: m.toarray().astype(bool),
        lambda m: torch.from_numpy(m.toarray()).bfloat16(),
        torch_csr,
        lambda m: torch_csr(m).to_sparse_coo(),
        lambda m: torch_csr(m).to_sparse_csc(),
        cbm.compress,
    ],
)
def test_input_types(convert, rng):
    matrix = clustered(rng)
    assert_same_matrix(cbm.compress(convert(matrix)).to_scipy(), matrix)


def test_unsorted_repeated_and_zero_entries_leave_the_input_alone():
    data, indices = np.array([100, 1, 100, 0], np.int8), np.array([2, 0, 2, 1])
    matrix = sp.csr_array((data, indices, [0, 3, 4]), shape=(2, 3))
    assert cbm.compress(matrix).to_scipy().toarray().tolist() == [[1, 0, 200], [0, 0, 0]]
    assert matrix.indices.tolist() == [2, 0, 2, 1]
    assert matrix.data.tolist() == [100, 1, 100, 0]


@pytest.mark.parametrize("method", METHODS)
def test_the_matrix_keeps_no_tie_to_its_input(method):
    matrix = sp.csr_array(np.eye(3))
    A = cbm.compress(matrix, method)
    matrix.indices[:] = 0
    assert (A @ torch.arange(3.0)).tolist() == [0, 1, 2]


def test_huge_counts_are_exact_and_small():
    matrix = np.array([[2**63 - 1, 5], [2**40, 2**62 + 1]])
    A = cbm.compress(matrix)
    assert A.to_scipy().toarray().tolist() == matrix.tolist()
    assert A.entries < 400
    x = torch.rand(2, dtype=torch.float64)
    assert_product(A @ x, matrix, x, rtol=1e-14)


def test_from_edge_index_counts_each_edge():
    edge_index = torch.tensor([[0, 0, 0, 1], [1, 2, 2, 2]])
    A = cbm.from_edge_index(edge_index, 4)
    assert A.to_scipy().toarray().tolist() == [[0, 1, 2, 0], [0, 0, 1, 0], [0] * 4, [0] * 4]
    assert cbm.from_edge_index(edge_index.int()).shape == (3, 3)
    assert cbm.from_edge_index(edge_index, (2, 5)).shape == (2, 5)


def test_a_wide_and_nearly_empty_matrix_is_cheap():
    columns = 2**31 - 2
    matrix = sp.csr_array((np.ones(2), [5, columns - 1], [0, 2]), shape=(1, columns))
    assert cbm.compress(matrix, "cbm").to_scipy().indices.tolist() == [5, columns - 1]


def tampered(**arrays):
    matrix = sp.csr_array(np.eye(3))
    for name, values in arrays.items():
        setattr(matrix, name, np.array(values, np.int32))
    return matrix


@pytest.mark.parametrize(
    ("matrix", "error", "message"),
    [
        (tampered(indptr=[0, 2, 1, 3]), ValueError, "row pointers must rise"),
        (tampered(indptr=[0, 1, 2, 9]), ValueError, "row pointers must rise"),
        (tampered(indptr=[0, 3]), ValueError, "needs 4 row pointers"),
        (tampered(indices=[0, 1, 3]), ValueError, "index 3 .* out of range"),
        (tampered(indices=[0, -1, 2]), ValueError, "index -1 .* out of range"),
        (sp.coo_array((2**31, 2)), ValueError, "32 bits"),
        (np.ones(3), ValueError, "two dimensions"),
        (np.ones((2, 2), complex), TypeError, "real numbers"),
        (np.array([[1, 2.5], [3, 1]]), ValueError, r"\.scale"),
        (np.array([[np.nan]]), ValueError, "finite"),
        (np.array([[np.inf]]), ValueError, "finite"),
        (torch.ones(2, 2, device="meta"), ValueError, "CPU"),
        (torch.ones(2, 2, requires_grad=True), ValueError, "gradient"),
        ("graph", TypeError, "not str"),
    ],
)
def test_bad_matrices(matrix, error, message):
    with pytest.raises(error, match=message):
        cbm.compress(matrix)


@pytest.mark.parametrize(("indptr", "indices"), [([0, 2, 1], [0]), ([0, 1, 1], [7])])
def test_bad_torch_csr(indptr, indices):
    matrix = torch.sparse_csr_tensor(indptr, indices, [1.0], (2, 2), check_invariants=False)
    with pytest.raises(ValueError, match=r"pointers|out of range"):
        cbm.compress(matrix)


@pytest.mark.parametrize(
    ("edge_index", "num_nodes", "error", "message"),
    [
        (torch.tensor([[0], [3]]), 3, ValueError, r"index 3 in edge_index\[1\]"),
        (torch.tensor([[-1], [0]]), 3, ValueError, r"index -1 in edge_index\[0\]"),
        (torch.tensor([[2**32], [0]]), None, ValueError, "32 bits"),
        (torch.zeros(3, 2, dtype=torch.long), 3, ValueError, r"shape \[2, edges\]"),
        (torch.zeros(2, 2), 3, TypeError, "integers"),
        (torch.tensor([[0], [1]]), -1, ValueError, "num_nodes"),
        (torch.tensor([[0], [1]]), 2.5, TypeError, "num_nodes"),
    ],
)
def test_bad_edges(edge_index, num_nodes, error, message):
    with pytest.raises(error, match=message):
        cbm.from_edge_index(edge_index, num_nodes)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "zip"}, ValueError, "method must be one of"),
        ({"method": "cbm", "alpha": -1}, ValueError, "alpha"),
        ({"method": "cbm", "alpha": 0.5}, TypeError, "alpha"),
        ({"method": "none", "alpha": 1}, TypeError, "no option 'alpha'"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        cbm.compress(np.eye(2), **options)
