"""Runs a two-layer GCN with stock PyG and with cbm-torch, and compares numbers and times.

python examples/gcn_inference.py                # similar handwritten digits; no download
python examples/gcn_inference.py edges.txt      # a graph file
python examples/gcn_inference.py Cora           # a PyG data set, downloaded into --root
"""

import argparse
import statistics
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
import torch_geometric.nn as pyg
from torch import Tensor
from torch_geometric import datasets
from torch_geometric.data import Batch

import cbm_torch as cbm

METHODS = {"cbm-torch": "auto", "The CBM paper's method": "cbm"}
DATA_SETS = {
    **dict.fromkeys(["Cora", "CiteSeer", "PubMed"], datasets.Planetoid),
    **dict.fromkeys(["CS", "Physics"], datasets.Coauthor),
    **dict.fromkeys(["Computers", "Photo"], datasets.Amazon),
    "COLLAB": datasets.TUDataset,
}


class GCN(torch.nn.Module):
    def __init__(self, layer: Any, width: int) -> None:
        super().__init__()
        self.first = layer(width, width, cached=True)
        self.second = layer(width, width, cached=True)

    def forward(self, x: Tensor, graph: Tensor) -> Tensor:
        return self.second(self.first(x, graph).relu(), graph)


def similar_digits(neighbours: int = 150) -> sp.csr_array:
    """Links each image of the UCI handwritten digits (Alpaydin and Kaynak) to its nearest."""
    from sklearn.datasets import load_digits
    from sklearn.neighbors import kneighbors_graph

    nearest = kneighbors_graph(load_digits().data, neighbours)
    return nearest + nearest.T


def load_graph(name: str | None, root: str) -> tuple[str, sp.csr_array]:
    if name is None and find_spec("sklearn"):
        return "Similar handwritten digits", similar_digits()
    if name is None:
        import networkx as nx  # torch depends on it

        title = "Characters of Les Misérables (install scikit-learn for a larger graph)"
        return title, nx.to_scipy_sparse_array(nx.les_miserables_graph())
    if Path(name).is_file():
        return name, cbm.read_graph(name).matrix
    spelling = {known.lower(): known for known in DATA_SETS}.get(name.lower())
    if spelling is None:
        raise SystemExit(f"{name} is no file, and none of {', '.join(DATA_SETS)}")
    data = Batch.from_data_list(list(DATA_SETS[spelling](root, spelling)))
    edges = np.ones(data.num_edges), tuple(data.edge_index.numpy())
    return spelling, sp.coo_array(edges, shape=(data.num_nodes, data.num_nodes))


def median_times(*runs: Any, seconds: float = 2.0) -> list[float]:
    times: list[list[float]] = [[] for _ in runs]
    while len(times[0]) < 3 or sum(map(sum, times)) < seconds:
        for run, record in zip(runs, times, strict=True):
            start = time.perf_counter()
            run()
            record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in times]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("graph", nargs="?", help="a graph file, or the name of a PyG data set")
    parser.add_argument("--width", type=int, default=128, help="features for each node")
    parser.add_argument("--root", default="data", help="where PyG keeps its data sets")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")

    title, matrix = load_graph(args.graph, args.root)
    matrix = sp.csr_array(matrix != 0).astype(np.float32)
    nodes = matrix.shape[0]
    if nodes != matrix.shape[1] or nodes == 0:
        raise SystemExit(f"A GCN needs a square matrix with nodes, not shape {matrix.shape}")
    print(f"{title}: {nodes:,} nodes, {matrix.nnz:,} edges")

    for method in METHODS.values():
        start = time.perf_counter()
        A = cbm.compress(matrix + sp.eye_array(nodes), method)
        print(
            f"Compression of A + I by {method!r}: {A.nnz:,} entries become {A.entries:,}, "
            f"{A.nnz / A.entries:.1f}× fewer, in {time.perf_counter() - start:.2f} s"
        )

    # PyG is at its fastest when it is cached on a CSR adj_t, so both models get that.
    rows = matrix.T.tocsr()
    adj_t = torch.sparse_csr_tensor(rows.indptr, rows.indices, rows.data, rows.shape)
    torch.manual_seed(0)
    x = torch.rand(nodes, args.width)
    stock = GCN(pyg.GCNConv, args.width)
    ours = [GCN(partial(cbm.nn.GCNConv, method=m), args.width) for m in METHODS.values()]
    for model in ours:
        model.load_state_dict(stock.state_dict())

    expected = stock(x, adj_t)
    error = max(float((model(x, adj_t) - expected).abs().max()) for model in ours)
    error /= float(expected.abs().max())
    if not error < 1e-4:
        raise SystemExit(f"The outputs disagree, by {error:.1e} of their size")
    print(f"The outputs agree, to {error:.1e} of their size")

    before, *times = median_times(*(partial(model, x, adj_t) for model in (stock, *ours)))
    print(f"{'PyG:':<26}{1e3 * before:9.2f} ms")
    for name, after in zip(METHODS, times, strict=True):
        print(f"{name + ':':<26}{1e3 * after:9.2f} ms, {before / after:.1f}× as fast")


if __name__ == "__main__":
    main()
