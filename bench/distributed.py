"""Two ranks of one thread against one rank of one thread, on this machine's loopback."""

import argparse
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing
from cbm_torch.distributed.files import write_shards
from cbm_torch.distributed.partition import partition

WIDTH = 128
ROUNDS = 9  # a count, not a time, as both ranks must make the same calls
# The first layer's input needs no gradient, so a step of a two-layer GCN makes three products.
PRODUCTS_IN_A_STEP = 3


class GCN(torch.nn.ModuleList):
    def forward(self, x: torch.Tensor, adj_t: Any) -> torch.Tensor:
        return self[1](self[0](x, adj_t).relu(), adj_t)


def jobs(A: Any, rows: int, group: Any) -> dict[str, Callable[[], Any]]:
    x, y = torch.rand(rows, WIDTH), torch.randint(WIDTH, (rows,))
    layers = GCN(cbm.nn.GCNConv(WIDTH, WIDTH, cached=True) for _ in range(2))
    model = DistributedDataParallel(layers, process_group=group)
    return {
        "product": lambda: A @ x,
        "step": lambda: torch.nn.functional.cross_entropy(model(x, A), y).backward(),
    }


def one_rank(rank: int, name: str, folder: str, results: Any) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    alone = dist.new_group([0])
    part, nodes, _ = cbm.distributed.load_shard(folder)
    two = jobs(part, len(nodes), None)
    one: dict[str, Callable[[], Any]] = dict.fromkeys(two, lambda: None)
    whole_bytes = 0
    if rank == 0:
        whole = cbm.distributed.shard(harness.load(name), group=alone)
        one = jobs(whole, whole.shape[0], alone)
        whole_bytes = whole.nbytes + 4 * WIDTH * whole.shape[0]

    def until_all_finish(job: Callable[[], Any]) -> Callable[[], Any]:
        return lambda: (job(), dist.barrier())

    gains = []
    for key in two:
        both = {"one": until_all_finish(one[key]), "two": until_all_finish(two[key])}
        times = timing.race(both, seconds=0, rounds=ROUNDS)
        gains += [1e3 * times["one"], times["one"] / times["two"]]
    held = torch.tensor(
        part.nbytes + 4 * WIDTH * (len(nodes) + sum(part.storage.boundary.receiving))
    )
    dist.all_reduce(held, dist.ReduceOp.MAX)
    if rank == 0:
        results.put([*gains, f"{int(held) / whole_bytes:.0%}"])
    dist.destroy_process_group()


def measure(name: str, args: argparse.Namespace) -> list[object]:
    matrix = harness.load(name)
    cut = partition(matrix, 2, args.cut)
    with tempfile.TemporaryDirectory() as folder:
        write_shards(matrix, np.arange(matrix.shape[0]), cut.part_of, 2, Path(folder))
        results = torch.multiprocessing.get_context("spawn").SimpleQueue()
        torch.multiprocessing.spawn(one_rank, (name, folder, results), nprocs=2)
    return [cut.method, cut.boundary, PRODUCTS_IN_A_STEP * cut.boundary * 4 * WIDTH, *results.get()]


def main() -> None:
    parser = harness.parser(__doc__, ["collab", "cnr-2000"])
    parser.add_argument("--cut", choices=["auto", "metis", "plain"], default="auto")
    args = parser.parse_args()
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    report = harness.Report("distributed")
    times = "Product on one, ms", "Two, times as fast", "Step on one, ms", "Two, times as fast"
    columns = "Cut", "Boundary rows", "Bytes a step", *times, "Larger rank's memory"
    report.table(f"Width {WIDTH}", "Graph", *columns)
    for name in args.graphs:
        report.row(name, *measure(name, args))


if __name__ == "__main__":
    main()
