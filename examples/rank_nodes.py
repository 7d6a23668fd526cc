"""Ranks the nodes of a graph by PageRank, HITS and SALSA.

python examples/rank_nodes.py              # who meets whom in Les Misérables (Knuth)
python examples/rank_nodes.py edges.txt    # a graph file
"""

import argparse

import networkx as nx

import cbm_torch as cbm


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("graph", nargs="?", help="any file that read_graph reads")
    parser.add_argument("--top", type=int, default=5)
    args = parser.parse_args()

    if args.graph is None:
        novel = nx.les_miserables_graph()  # each chapter that two characters share is a link
        names, matrix = list(novel), nx.to_scipy_sparse_array(novel)
    else:
        graph = cbm.read_graph(args.graph)
        names, matrix = graph.ids.tolist(), graph.matrix
    A = cbm.compress(matrix)
    print(f"{len(names):,} nodes; {A.nnz:,} links are read as {A.entries:,} entries")

    scores = cbm.pagerank(A)
    first = int(scores.argmax())
    rankings = {
        "PageRank": scores,
        "HITS authority": cbm.hits(A)[1],
        "SALSA authority": cbm.salsa(A)[1],
        f"Near {names[first]}": cbm.local_pagerank(A, first).to_dense(),
    }
    for title, ranking in rankings.items():
        values, nodes = ranking.topk(min(args.top, len(names)))
        best = zip(nodes.tolist(), values.tolist(), strict=True)
        print(f"{title}:", ", ".join(f"{names[node]} {value:.4f}" for node, value in best))


if __name__ == "__main__":
    main()
