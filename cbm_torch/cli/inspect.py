"""cbm-torch inspect"""

import argparse
import importlib
import math
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TypedDict

import numpy as np
import scipy.sparse as sp
import torch

from cbm_torch._core import csr
from cbm_torch._core.compressors import METHODS
from cbm_torch.cli import Output, say, timing
from cbm_torch.cli.source import open_source
from cbm_torch.construct import compress
from cbm_torch.matrix import CompressedMatrix, matmul

_SECONDS, _SAMPLES, _MOST_CELLS = 0.5, 50_000, 2**29
_PLOTTED_WIDTHS = (1, 4, 16, 64, 256)
# Smaller gains are within the noise of a short measurement.
_WORTHWHILE = 1.2
_ROUNDING = 1e-6  # of weights in float32


class _Trial(TypedDict):
    entries: int
    nbytes: int
    build_seconds: float
    speedup: float


class _Findings(TypedDict):
    rows: int
    columns: int
    nnz: int
    symmetric: bool
    clustering: float | None
    weights_compress: bool
    width: int
    threads: int
    stock_seconds: float
    methods: dict[str, _Trial]
    recommendation: str


def run(args: argparse.Namespace) -> Output:
    if args.plot and not find_spec("matplotlib"):
        raise ImportError("--plot needs matplotlib: pip install matplotlib")
    source = open_source(args)
    matrix, is_bipartite = csr.to_csr(source.to_scipy()), source.column_ids is not None
    if max(matrix.shape) * args.width > _MOST_CELLS:
        raise ValueError(f"features {args.width} wide would take over 2 GiB; lower --width")
    pattern = sp.csr_array(matrix != 0).astype(np.float32)
    weighted = not csr.holds_counts(matrix)
    measured, builds = matrix if weighted else pattern, {}
    for method in [name for name in METHODS if name != "auto"] + ["auto"]:
        say(f"trying {method}")
        builds[method] = timing.timed(partial(compress, measured, method))
    matrices = {method: A for method, (_, A) in builds.items()}
    say("measuring")
    times = _measure(measured, matrices, args.width)

    result: _Findings = {
        "rows": matrix.shape[0],
        "columns": matrix.shape[1],
        "nnz": matrix.nnz,
        "symmetric": not is_bipartite and _is_symmetric(measured),
        "clustering": None if is_bipartite else _clustering(pattern),
        "weights_compress": matrices["auto"].storage.values is None,
        "width": args.width,
        "threads": torch.get_num_threads(),
        "stock_seconds": times["stock"],
        "methods": {
            method: {
                "entries": A.entries,
                "nbytes": A.nbytes,
                "build_seconds": seconds,
                "speedup": times["stock"] / times[method],
            }
            for method, (seconds, A) in builds.items()
        },
        "recommendation": "",
    }
    result["recommendation"] = _recommendation(result, times, matrices["auto"].report().method)
    if args.plot:
        shown = {method: matrices[method] for method in ("none", "auto")}
        widths = [w for w in _PLOTTED_WIDTHS if max(matrix.shape) * w <= _MOST_CELLS]
        by_width = {width: _measure(measured, shown, width) for width in widths}
        importlib.import_module("cbm_torch.cli.plot").draw(shown, by_width, Path(args.plot))
        say(f"drew {args.plot}")
    return result, _described(result)


def _measure(
    matrix: sp.csr_array, matrices: dict[str, CompressedMatrix], width: int
) -> dict[str, float]:
    x = torch.rand(matrix.shape[1], width)
    stock = timing.stock_products(timing.torch_csr(matrix.astype(np.float32)), x)
    times = timing.race(
        stock | {method: partial(matmul, A, x) for method, A in matrices.items()}, _SECONDS, 3
    )
    return times | {"stock": min(times[name] for name in stock)}


def _is_symmetric(matrix: sp.csr_array) -> bool:
    return (abs(matrix - matrix.T) > _ROUNDING * abs(matrix)).nnz == 0


def _clustering(pattern: sp.csr_array) -> float | None:
    """The mean local coefficient, directions aside, from random pairs of a node's neighbours."""
    if pattern.nnz == 0:
        return None
    graph = csr.undirected(pattern)
    rng = np.random.default_rng(0)
    degrees = np.diff(graph.indptr)
    nodes = rng.integers(len(degrees), size=_SAMPLES)
    nodes = nodes[degrees[nodes] >= 2]
    first = rng.integers(degrees[nodes])
    second = (first + rng.integers(1, degrees[nodes])) % degrees[nodes]
    pairs = tuple(graph.indices[graph.indptr[nodes] + place] for place in (first, second))
    return float(graph[pairs].sum()) / _SAMPLES if len(nodes) else 0.0


def _recommendation(result: _Findings, times: dict[str, float], chosen: str) -> str:
    gain, kernel_gain = times["stock"] / times["auto"], times["stock"] / times["none"]
    if not result["weights_compress"]:
        verdict = f"the kernel alone is {kernel_gain:.1f}× as fast"
        advice = (
            verdict if kernel_gain >= _WORTHWHILE else "the kernel gains little or nothing here"
        )
        return f"This graph's weights do not compress, and {advice}. --no-weights ignores them."
    if chosen != "none" and gain >= _WORTHWHILE and gain > kernel_gain:
        products = math.ceil(
            result["methods"]["auto"]["build_seconds"] / (times["stock"] - times["auto"])
        )
        return (
            f"Compress it: products are {gain:.1f}× as fast, "
            f"which pays for the compression after {products:,} of them."
        )
    if kernel_gain >= _WORTHWHILE:
        return f"Compression adds little here, but the kernel alone is {kernel_gain:.1f}× as fast."
    return "Keep the stock product: cbm-torch gains little or nothing on this graph at this width."


def _described(result: _Findings) -> str:
    kind = "symmetric" if result["symmetric"] else "not symmetric"
    lines = [f"{result['rows']:,} × {result['columns']:,}, {result['nnz']:,} entries, {kind}"]
    if result["clustering"] is not None:
        lines.append(f"Clustering coefficient: {result['clustering']:.2f} (sampled)")
    lines += [
        f"Fastest stock product: {1e3 * result['stock_seconds']:.3g} ms, "
        f"{result['width']} wide, on {result['threads']} threads",
        "",
        f"{'Method':<10}{'Entries':>14}{'Saved':>8}{'MiB':>9}{'Build, s':>10}{'Speed':>8}",
    ]
    for method, row in result["methods"].items():
        saved = 1 - row["entries"] / result["nnz"] if result["nnz"] else 0
        lines.append(
            f"{method:<10}{row['entries']:>14,}{saved:>8.0%}{row['nbytes'] / 2**20:>9.2f}"
            f"{row['build_seconds']:>10.2f}{row['speedup']:>7.1f}×"
        )
    return "\n".join([*lines, "", result["recommendation"]])
