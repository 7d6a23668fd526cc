"""Helpers for the tests of graph files."""

import networkx as nx

# How Windows programs, old Macs and spreadsheets save the same text.
SAVINGS = {
    "plain": str.encode,
    "notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "powershell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "mac": lambda text: text.replace("\n", "\r").encode(),
    "unended": lambda text: text.rstrip("\n").encode(),
    "dos": lambda text: (text.replace("\n", " \r\n") + "\r\n\x1a").encode(),
}


def cells(graph):
    """The entries, by the ids of their rows and columns."""
    return {(graph.ids[i], graph.column_ids[j]): w for (i, j), w in graph.matrix.todok().items()}


def edges(graph):
    """The same for a format whose ids come sorted."""
    assert graph.ids.tolist() == sorted(graph.ids.tolist())
    return cells(graph)


def random_network(rng, kind, name=int):
    """A NetworkX graph with loops, weights, repeated edges if it can have them, and a lone node."""
    network = kind()
    network.add_nodes_from(map(name, rng.permutation(12).tolist()))
    for a, b in rng.integers(11, size=(40, 2)).tolist():
        network.add_edge(name(a), name(b), weight=float(rng.choice([1e-5, 0.25, 3, -70])))
    return network


def assert_same_network(graph, network, weight="weight"):
    assert sorted(graph.ids.tolist()) == sorted(network)
    assert graph.column_ids is graph.ids
    expected = nx.to_numpy_array(network, graph.ids.tolist(), weight=weight)
    assert abs(graph.matrix.toarray() - expected).max() < 1e-9
