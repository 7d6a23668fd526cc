"""Times our product against torch's, for `cbm-torch inspect` and the benchmarks."""

import random
import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from typing import TypeVar

import scipy.sparse as sp
import torch
from torch import Tensor

T = TypeVar("T")


def torch_csr(matrix: sp.csr_array, scale: Tensor | None = None) -> Tensor:
    """diag(scale) A diag(scale), with the 32-bit indices that MKL takes without converting."""
    indptr, indices = torch.from_numpy(matrix.indptr).int(), torch.from_numpy(matrix.indices).int()
    values = torch.from_numpy(matrix.data)
    if scale is not None:
        values = values * scale.repeat_interleave(indptr.diff()) * scale[indices]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that CSR tensors are in beta
        return torch.sparse_csr_tensor(indptr, indices, values, matrix.shape)


def stock_products(csr: Tensor, x: Tensor) -> dict[str, Callable[[], Tensor]]:
    """The products that come with torch: MKL's and FBGEMM's."""
    indptr, indices, values = csr.crow_indices(), csr.col_indices(), csr.values()
    return {
        "sparse.mm": lambda: torch.sparse.mm(csr, x),
        "embedding_bag": lambda: torch.nn.functional.embedding_bag(
            indices, x, indptr, mode="sum", per_sample_weights=values, include_last_offset=True
        ),
    }


def race(
    contenders: Mapping[str, Callable[[], object]], seconds: float, rounds: int = 5
) -> dict[str, float]:
    """Median seconds. Contenders take turns after a warm-up, so that noise falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for contender in contenders.values():
        contender()
    shuffler = random.Random(0)  # so that none always inherits the same one's caches
    deadline = time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < deadline:
        rounds -= 1
        for name in shuffler.sample(list(contenders), len(contenders)):
            times[name].append(timed(contenders[name])[0])
    return {name: statistics.median(values) for name, values in times.items()}


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result
