import importlib
import statistics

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
    edges_of,
    random_counts,
    real_graph,
    run_python,
    scattered,
    torch_csr,
)

import cbm_torch as cbm

auto_module = importlib.import_module("cbm_torch._core.compressors.auto")


@pytest.mark.parametrize("subtract", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_matrix_back(method, subtract, rng):
    for _ in range(40):
        matrix = random_counts(rng)
        A = cbm.compress(matrix, method, subtract=subtract)
        assert_same_matrix(A.to_scipy(), matrix)
        assert_same_matrix(A.T.to_scipy(), matrix.T)
        assert A.entries <= A.nnz == matrix.sum()
        assert subtract or not A.storage.structure.plan.subtracts
        x = torch.rand(matrix.shape[0], 3, dtype=torch.float64)
        assert_product(A.T @ x, matrix.T, x, rtol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_the_plan_does_not_depend_on_threads(method, rng):
    matrix = clustered(rng, 3000, 400)
    plans = []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        plans.append(cbm.compress(matrix, method).storage.structure.plan.fields[:3])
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


@pytest.mark.parametrize("alpha", [0, 3])
def test_a_tree_that_only_adds_takes_each_rows_largest_subset(alpha, rng):
    for _ in range(20):
        dense = np.unique(rng.random((90, 12)) < rng.random((90, 1)), axis=0).astype(int)
        lengths = dense.sum(1)
        contains = (dense @ dense.T == lengths) & ~np.eye(len(dense), dtype=bool)
        saved = (contains * np.where(lengths > alpha, lengths, 0)).max(1)
        A = cbm.compress(dense, "cbm", subtract=False, alpha=alpha)
        assert A.entries == (lengths - saved).sum()


@pytest.mark.parametrize("method", METHODS)
def test_only_the_methods_defined_by_differences_subtract_by_default(method):
    band = sp.diags_array([1.0] * 40, offsets=range(40), shape=(300, 340))
    for A in (cbm.compress(band, method), cbm.from_edge_index(edges_of(band), method=method)):
        expected = method in ("cbm", "window", "hybrid")
        assert A.report().subtracts == A.T.report().subtracts == expected


def test_likely_slips_work_or_name_the_remedy(recwarn):
    edges = torch.tensor([[0, 0, 1], [1, 2, 2]])
    A = cbm.from_edge_index(edges, (3, 4))
    assert A.to("cpu") is A.to(torch.float64) is A
    assert (A.size(), A.size(1), A.t().shape) == ((3, 4), 4, (4, 3))
    for slip, error, advice in [
        (lambda: A.to("meta"), ValueError, "CPU"),
        (lambda: A.to_dense(), AttributeError, "to_scipy"),
        (lambda: torch.ones(2, 3) @ A, TypeError, "on the left"),
        (lambda: cbm.from_edge_index(edges, edge_weight=torch.ones(3)), TypeError, "compress"),
        (lambda: cbm.from_edge_index(edges, torch.ones(3)), TypeError, "compress"),
    ]:
        with pytest.raises(error, match=advice):
            slip()
    cbm.compress(edges.float()), cbm.compress(edges.clamp(max=1))
    assert not recwarn
    for graph in (edges, edges.T, edges.int().numpy()):
        with pytest.warns(UserWarning, match="from_edge_index"):
            cbm.compress(graph)


@pytest.mark.parametrize("name", OPTIMAL)
def test_the_tree_is_near_optimal_on_real_graphs(name):
    entries = cbm.compress(real_graph(name), "cbm", alpha=0).entries
    assert OPTIMAL[name] <= entries <= 1.03 * OPTIMAL[name]


def test_columns_that_all_rows_share_are_read_once(rng):
    rows = 50_000
    own = scattered(rng, (rows, rows), 3 / rows) != 0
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


def test_edges_in_any_order(rng):
    for nodes in (1, 7, 300, 3000):
        edges = rng.integers(nodes, size=(2, 12 * nodes))
        expected = sp.coo_array((np.ones(12 * nodes), tuple(edges)), shape=(nodes, nodes))
        assert_same_matrix(cbm.from_edge_index(edges, nodes).to_scipy(), expected)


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


@pytest.mark.parametrize("subtract", [True, False])
@pytest.mark.parametrize(("window", "slices"), [(1, 1), (3, 2), (64, 7), (5, 500)])
def test_windows_and_slices(window, slices, subtract, rng):
    for _ in range(15):
        matrix = random_counts(rng)
        A = cbm.compress(matrix, "window", window=window, slices=slices, subtract=subtract)
        assert_same_matrix(A.to_scipy(), matrix)
        assert A.entries <= A.nnz
        assert subtract or not A.report().subtracts
        x = torch.rand(matrix.shape[1], 20, dtype=torch.float64)
        assert_product(A @ x, matrix, x, rtol=1e-11)


def test_each_row_takes_the_best_of_its_window(rng):
    dense = clustered(rng).toarray()
    best = [
        min([row.sum(), *(dense[max(0, i - 5) : i] != row).sum(1)]) for i, row in enumerate(dense)
    ]
    assert cbm.compress(dense, "window", window=5).entries == sum(best)


def test_slices_help_where_the_halves_of_rows_resemble_different_rows(rng):
    halves = [clustered(rng, 200, 100, noise=0) for _ in range(2)]
    whole, sliced = (cbm.compress(sp.hstack(halves), "window", slices=n).entries for n in (1, 2))
    assert sliced < whole / 2


@pytest.mark.parametrize("size", [2, 5, 9, 33, 150])
def test_a_clique_without_loops_is_one_biclique_and_needs_no_subtraction(size):
    clique = 1 - np.eye(size, dtype=np.int64)
    clique[0, 0] = 1
    A = cbm.compress(clique, "biclique")
    assert_same_matrix(A.to_scipy(), sp.csr_array(clique))
    assert A.entries <= min(8 * size, clique.sum())
    assert not A.report().subtracts
    if size > 30:
        [(sources, targets)] = cbm.bicliques(clique)
        assert sources.tolist() == targets.tolist() == list(range(size))


def test_listed_bicliques_are_disjoint_parts_of_the_matrix(rng):
    matrix = clustered(rng, 200, 90)
    covered, found = np.zeros(matrix.shape), cbm.bicliques(matrix)
    for sources, targets in found:
        covered[np.ix_(sources, targets)] += 1
    assert (covered <= matrix.toarray()).all()
    residual = matrix.nnz - covered.sum()
    assert (
        cbm.compress(matrix, "biclique").entries
        == residual + sum(len(a) + len(b) for a, b in found)
        < matrix.nnz / 2
    )
    assert cbm.bicliques(np.eye(3)) == []


@pytest.mark.parametrize("method", METHODS)
def test_very_long_rows(method, rng):
    matrix = clustered(rng, 12, 12_000, noise=0.001)
    assert_same_matrix(cbm.compress(matrix, method).to_scipy(), matrix)


def test_virtual_nodes_on_real_graphs():
    def ratio(matrix):
        A = cbm.compress(matrix, "virtual")
        assert_same_matrix(A.to_scipy(), matrix)
        assert not A.report().subtracts
        return A.nnz / A.entries

    graphs = map(real_graph, ["ca-HepPh", "ca-AstroPh", "squirrel", "dblp-copapers", "ogbl-ddi"])
    assert statistics.geometric_mean(ratio(m + sp.eye_array(m.shape[0]) != 0) for m in graphs) >= 4
    assert ratio(real_graph("cnr-2000")) >= 4


def test_a_tree_with_sums_beats_either_alone():
    matrix = real_graph("squirrel")
    entries = {
        method: cbm.compress(matrix, method).entries for method in ("cbm", "virtual", "hybrid")
    }
    assert entries["hybrid"] < min(entries["cbm"], entries["virtual"])


def test_what_auto_chooses(rng):
    blocks = cbm.compress(sp.block_diag([np.ones((50, 50))] * 9)).report()
    assert (blocks.entries, blocks.depth, blocks.subtracts, blocks.nnz) == (450, 1, False, 22_500)
    assert blocks.expected_gain > 5
    # Each row is two of many cliques: subtracting would gain nothing over their sums.
    pairs = scattered(rng, (3000, 200), 0.015) != 0
    unions = cbm.compress(sp.kron(pairs, np.ones((1, 30))), subtract=True).report()
    assert not unions.subtracts
    assert unions.shared_sums > 0
    band = sp.diags_array([1.0] * 200, offsets=range(200), shape=(2000, 2200))
    assert cbm.compress(band, subtract=True).report().subtracts
    assert not cbm.compress(band).report().subtracts
    assert cbm.compress(np.tril(np.ones((300, 300)))).entries == 301


def test_auto_gives_up_early_on_a_random_graph(rng, monkeypatch):
    searched, search = [], auto_module.tree
    monkeypatch.setattr(
        auto_module,
        "tree",
        lambda rows, *a, **k: searched.append(len(rows.indices)) or search(rows, *a, **k),
    )
    A = cbm.from_edge_index(torch.randint(100_000, (2, 2_000_000)))
    assert A.report().method == "none"
    assert A.report().expected_gain == 1
    assert sum(searched) < A.nnz / 10


def test_a_build_shows_progress_and_stops_on_ctrl_c():
    script = """
import os, signal, threading, numpy as np, cbm_torch as cbm
from cbm_torch._core import progress
begin = progress.Progress.begin
def interrupt_soon(self, stage):
    threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
    return begin(self, stage)
progress.Progress.begin = interrupt_soon
signal.signal(signal.SIGINT, signal.default_int_handler)
edges = np.random.default_rng(0).integers(300_000, size=(2, 3_000_000))
try:  # left alone, this would compare every pair of rows, for hours
    cbm.from_edge_index(edges, method="window", window=10**6, progress=True)
except KeyboardInterrupt:
    print("stopped")
"""
    result = run_python("-c", script, timeout=120)
    assert result.stdout == "stopped\n"
    assert "Compressing" in result.stderr
