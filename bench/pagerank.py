"""PageRank against igraph's solve alone, from a SciPy matrix and from a compressed one."""

import igraph
import numpy as np
import torch

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing

TOL, ERROR = 1.7e-9, 1e-8  # the first guarantees the second


def measure(name: str, seconds: float) -> tuple[object, ...]:
    matrix = harness.load(name).astype(np.float64)
    A = cbm.compress(matrix)
    graph = igraph.Graph(matrix.shape[0], np.stack(matrix.nonzero(), 1), directed=True)
    solves = {
        "SciPy": lambda: cbm.pagerank(matrix, tol=TOL),
        "compressed": lambda: cbm.pagerank(A, tol=TOL),
    }
    exact = graph.pagerank()
    error = max(np.abs(solve().numpy() - exact).sum() for solve in solves.values())
    if not error <= ERROR:
        raise SystemExit(f"the scores of {name} differ from igraph's by {error:.1e}")
    times = timing.race(solves | {"igraph": graph.pagerank}, seconds)

    inward, x = matrix.T.tocsr(), torch.rand(matrix.shape[0], dtype=torch.float64)
    csr, At = timing.torch_csr(inward), A.T
    products = {
        "SciPy": lambda: inward @ x.numpy(),
        "torch": lambda: csr @ x,
        "ours": lambda: At @ x,
    }
    harness.check_agreement(products, 1e-12)
    product = timing.race(products, seconds / 4)
    gains = (times["igraph"] / times[way] for way in solves)
    stock = min(product["SciPy"], product["torch"])
    return 1e3 * times["igraph"], *gains, f"{error:.0e}", stock / product["ours"]


def main() -> None:
    args = harness.parser(__doc__, ("cnr-2000", *harness.SUITE)).parse_args()
    report = harness.Report("pagerank")
    columns = "igraph, ms", "From SciPy", "Compressed", "L1 error", "One product, against CSR"
    report.table("Times as fast", "Graph", *columns)
    for name in args.graphs:
        report.row(name, *measure(name, args.seconds))


if __name__ == "__main__":
    main()
