"""Answers a regular path query with the sum, product and closure of kache-trees.

The graph is Knuth's Les Misérables. Two characters are `close` if they share five chapters or more,
and otherwise have `met`. The query, close+ / (close | met), asks whom a character's circle knows.
"""

import networkx as nx

import cbm_torch as cbm


def main() -> None:
    novel = nx.les_miserables_graph()
    names, chapters = list(novel), nx.to_scipy_sparse_array(novel)
    close = cbm.KacheTree.from_scipy(chapters >= 5)
    met = cbm.KacheTree.from_scipy(chapters) - close

    answers = close.closure() @ (close | met)
    print(f"{answers.nnz:,} pairs match, and take {answers.nbytes:,} bytes")
    found = {names[i] for i in answers.row(names.index("Cosette"))}
    print("Beyond the reach of Cosette's circle:", ", ".join(sorted(set(names) - found)))

    ties = novel.edge_subgraph((a, b) for a, b, shared in novel.edges(data="weight") if shared >= 5)
    circle = nx.node_connected_component(ties, "Cosette")
    if found != {known for member in circle for known in novel[member]}:
        raise SystemExit("The answers differ from NetworkX's")
    print("The answers agree with a search in NetworkX")


if __name__ == "__main__":
    main()
