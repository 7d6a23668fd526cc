"""A float64 vector product against SciPy and torch, and a whole PageRank against igraph."""

import math

import igraph
import numpy as np
import torch

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing

TOL = 1e-9  # which bounds the L1 error by 5.7e-9


def measure(name: str, method: str, seconds: float) -> tuple[object, ...]:
    matrix = harness.load(name).astype(np.float64)
    inward = matrix.T.tocsr()
    build, A = timing.timed(lambda: cbm.compress(matrix, method))
    At = A.T  # compressed during the first solve
    first, scores = timing.timed(lambda: cbm.pagerank(A, tol=TOL))
    graph = igraph.Graph(matrix.shape[0], np.stack(matrix.nonzero(), 1), directed=True)
    error = np.abs(scores.numpy() - graph.pagerank()).sum()

    x, csr = torch.rand(matrix.shape[0], dtype=torch.float64), timing.torch_csr(inward)
    products = {
        "SciPy": lambda: inward @ x.numpy(),
        "torch": lambda: csr @ x,
        "ours": lambda: At @ x,
    }
    harness.check_agreement(products, 1e-12)
    product = timing.race(products, seconds)
    solve = timing.race(
        {"igraph": graph.pagerank, "ours": lambda: cbm.pagerank(A, tol=TOL)}, seconds
    )
    saved = solve["igraph"] - solve["ours"]
    return (
        1e3 * product["ours"],
        min(product["SciPy"], product["torch"]) / product["ours"],
        1e3 * solve["ours"],
        solve["igraph"] / solve["ours"],
        f"{error:.0e}",
        solve["igraph"] / (build + first),
        max(1, math.ceil((build + first - solve["ours"]) / saved)) if saved > 0 else "never",
    )


def main() -> None:
    args = harness.parser(__doc__, ["cnr-2000"]).parse_args()
    report = harness.Report("pagerank")
    columns = "Product, ms", "Against faster CSR", "PageRank, ms", "Against igraph", "L1 error"
    for name in args.graphs:
        report.table(name, "Method", *columns, "With compression", "Solves to pay")
        for method in ("auto", "hybrid", "virtual", "window", "none"):
            report.row(method, *measure(name, method, args.seconds))


if __name__ == "__main__":
    main()
