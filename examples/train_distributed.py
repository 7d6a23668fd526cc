"""Trains a GCN on a graph that is spread over several processes.

    torchrun --nproc-per-node 2 examples/train_distributed.py --checkpoint digits.pt

Each of the UCI handwritten digits (Alpaydin and Kaynak) listens to the 30 most like it. A rank
builds and keeps only its own rows of that graph. The losses do not depend on the number of ranks.
"""

import argparse
import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

# Imported later, it would keep the process group alive, whose threads can then abort the exit.
import torch.distributed.nn
from sklearn.datasets import load_digits
from sklearn.neighbors import NearestNeighbors
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

import cbm_torch as cbm


class GCN(nn.Module):
    def __init__(self, adj_t: cbm.distributed.ShardedMatrix) -> None:
        super().__init__()
        self.adj_t = adj_t
        self.first = cbm.nn.GCNConv(64, 64, cached=True)
        self.second = cbm.nn.GCNConv(64, 10, cached=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x, self.adj_t).relu(), self.adj_t)


def train(epochs: int, checkpoint: Path | None) -> None:
    rank, ranks = dist.get_rank(), dist.get_world_size()
    images, labels = load_digits(return_X_y=True)
    own = torch.arange(len(images)).tensor_split(ranks)[rank]
    # A tree search breaks ties between distances the same way however the rows are split.
    search = NearestNeighbors(n_neighbors=30, algorithm="kd_tree").fit(images)
    adj_t = cbm.distributed.shard(search.kneighbors_graph(images[own]))
    x, y = torch.from_numpy(images[own] / 16).float(), torch.from_numpy(labels[own])
    is_known, known = own % 10 == 0, len(images[::10])

    torch.manual_seed(0)
    gcn, done = GCN(adj_t), 0
    optimizer = torch.optim.Adam(gcn.parameters(), lr=0.01)
    if checkpoint and checkpoint.exists():
        state = torch.load(checkpoint, weights_only=True)
        gcn.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])
        done = state["epoch"]
    span = torch.tensor([done, -done])
    dist.all_reduce(span, dist.ReduceOp.MAX)
    if span.sum() != 0:
        raise SystemExit(f"The ranks see different files at {checkpoint}; put it on a shared disk")
    model = DistributedDataParallel(gcn)

    for epoch in range(done + 1, epochs + 1):
        optimizer.zero_grad()
        out = model(x)
        share = nn.functional.cross_entropy(out[is_known], y[is_known], reduction="sum") / known
        (share * ranks).backward()  # the ranks' gradients are averaged, and should add up
        optimizer.step()
        totals = torch.stack(
            [share.detach(), (out.argmax(1) == y)[~is_known].sum() / (len(images) - known)]
        )
        dist.all_reduce(totals)
        if rank == 0 and checkpoint:
            partial = Path(f"{checkpoint}.partial")
            torch.save(
                {"model": gcn.state_dict(), "optimizer": optimizer.state_dict(), "epoch": epoch},
                partial,
            )
            partial.replace(checkpoint)
        if rank == 0:
            print(f"Epoch {epoch}: loss {totals[0]:.6f}, test accuracy {totals[1]:.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--epochs", type=int, default=50)
    parser.add_argument("--checkpoint", type=Path, help="written each epoch; resumed if it exists")
    parser.add_argument("--timeout", type=float, default=120, help="seconds to wait for a rank")
    args = parser.parse_args()
    alone = {} if "RANK" in os.environ else {"store": dist.HashStore(), "rank": 0, "world_size": 1}
    dist.init_process_group("gloo", timeout=timedelta(seconds=args.timeout), **alone)  # type: ignore[arg-type]
    try:
        train(args.epochs, args.checkpoint)
    except RuntimeError as error:
        print(f"Rank {dist.get_rank()} cannot go on: {error}", file=sys.stderr, flush=True)
        sys.stdout.flush()
        os._exit(1)  # Gloo's threads may still be at work, and would abort an orderly exit
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
