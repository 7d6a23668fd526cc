"""Trains the Open Graph Benchmark's GCN and GraphSAGE baselines on the full graph.

    python examples/train_ogb.py ogbn-arxiv --checkpoint arxiv.pt
    python examples/train_ogb.py ogbl-ddi --model sage --stock

The models are written with stock PyG layers. Two lines in `main` make them use cbm-torch.
Settings are from Hu et al., "Open Graph Benchmark: Datasets for Machine Learning on Graphs".
"""

import argparse
import itertools
import statistics
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import ogb_data
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv, SAGEConv
from torch_geometric.transforms import ToSparseTensor
from torch_geometric.utils import remove_self_loops, scatter, to_undirected
from tqdm import tqdm

import cbm_torch as cbm

WIDTH = 256


class Settings(NamedTuple):
    layers: int
    outputs: int
    dropout: float
    rate: float
    epochs: int
    evaluate_every: int
    batch_norm: bool = False


SETTINGS = {
    "ogbn-arxiv": Settings(3, 40, 0.5, 0.01, 500, 1, batch_norm=True),
    "ogbn-proteins": Settings(3, 112, 0.0, 0.01, 1000, 5),
    "ogbn-products": Settings(3, 47, 0.5, 0.01, 300, 1),
    "ogbl-ddi": Settings(2, WIDTH, 0.5, 0.005, 200, 5),
}


class GNN(nn.Module):
    def __init__(self, kind: str, inputs: int, settings: Settings) -> None:
        super().__init__()
        widths = [inputs, *[WIDTH] * (settings.layers - 1), settings.outputs]
        self.convs = nn.ModuleList(
            GCNConv(*pair, cached=True) if kind == "gcn" else SAGEConv(*pair)
            for pair in itertools.pairwise(widths)
        )
        norm = nn.BatchNorm1d if settings.batch_norm else nn.Identity
        self.norms = nn.ModuleList(norm(WIDTH) for _ in widths[2:])
        self.dropout = nn.Dropout(settings.dropout)

    def forward(self, x: Tensor, adj_t: Tensor) -> Tensor:
        for conv, norm in zip(self.convs, self.norms, strict=False):
            x = self.dropout(norm(conv(x, adj_t)).relu_())
        return self.convs[-1](x, adj_t)


class NodeTask(nn.Module):
    def __init__(self, kind: str, settings: Settings, graph: Data, split: Any, judge: Any) -> None:
        super().__init__()
        self.x, self.y, self.split, self.judge = graph.x, graph.y, split, judge
        if self.x is None:  # ogbn-proteins has features only on its edges
            self.x = scatter(graph.edge_attr, graph.edge_index[1], 0, graph.num_nodes, "mean")
        self.one_label = self.y.shape[1] == 1
        self.gnn = GNN(kind, self.x.shape[1], settings)

    def train_epoch(self, adj_t: Tensor, optimizer: torch.optim.Optimizer) -> float:
        optimizer.zero_grad()
        out, y = self.gnn(self.x, adj_t)[self.split["train"]], self.y[self.split["train"]]
        if self.one_label:
            loss = functional.cross_entropy(out, y[:, 0])
        else:
            loss = functional.binary_cross_entropy_with_logits(out, y.float())
        loss.backward()
        optimizer.step()
        return loss.item()

    def score(self, adj_t: Tensor) -> list[float]:
        out = self.gnn(self.x, adj_t)
        guess = out.argmax(1, keepdim=True) if self.one_label else out
        parts = [self.split["valid"], self.split["test"]]
        found = [self.judge.eval({"y_true": self.y[part], "y_pred": guess[part]}) for part in parts]
        return [float(result[self.judge.eval_metric]) for result in found]


class LinkTask(nn.Module):
    BATCH = 65_536

    def __init__(self, kind: str, settings: Settings, graph: Data, split: Any, judge: Any) -> None:
        super().__init__()
        self.split, self.judge = split, judge
        # The training edges are the graph's own, each once.
        self.edges = graph.edge_index[:, graph.edge_index[0] < graph.edge_index[1]]
        self.linked = torch.eye(graph.num_nodes, dtype=torch.bool)
        self.linked[graph.edge_index[0], graph.edge_index[1]] = True
        self.embedding = nn.Embedding(graph.num_nodes, WIDTH)
        nn.init.xavier_uniform_(self.embedding.weight)
        self.gnn = GNN(kind, WIDTH, settings)
        self.predictor = nn.Sequential(
            nn.Linear(WIDTH, WIDTH),
            nn.ReLU(inplace=True),
            nn.Dropout(settings.dropout),
            nn.Linear(WIDTH, 1),
        )

    def forward(self, h: Tensor, pairs: Tensor) -> Tensor:
        return self.predictor(h[pairs[0]] * h[pairs[1]])[:, 0]

    def train_epoch(self, adj_t: Tensor, optimizer: torch.optim.Optimizer) -> float:
        total, count = 0.0, self.edges.shape[1]
        for batch in torch.randperm(count).split(self.BATCH):
            optimizer.zero_grad()
            h = self.gnn(self.embedding.weight, adj_t)
            linked, unlinked = self(h, self.edges[:, batch]), self(h, self.non_edges(len(batch)))
            loss = -(functional.logsigmoid(linked) + functional.logsigmoid(-unlinked)).mean()
            loss.backward()
            total += loss.item() * len(batch)
            for part in (self.embedding, self.gnn, self.predictor):
                nn.utils.clip_grad_norm_(part.parameters(), 1.0)
            optimizer.step()
        return total / count

    def non_edges(self, count: int) -> Tensor:
        pairs = torch.empty(2, 0, dtype=torch.long)
        while pairs.shape[1] < count:
            drawn = torch.randint(len(self.linked), (2, count))
            pairs = torch.cat([pairs, drawn[:, ~self.linked[drawn[0], drawn[1]]]], 1)
        return pairs[:, :count]

    def score(self, adj_t: Tensor) -> list[float]:
        h = self.gnn(self.embedding.weight, adj_t)

        def predict(pairs: Any) -> Tensor:
            return torch.cat([self(h, part.T) for part in torch.as_tensor(pairs).split(self.BATCH)])

        found = [
            self.judge.eval(
                {"y_pred_pos": predict(p["edge"]), "y_pred_neg": predict(p["edge_neg"])}
            )
            for p in (self.split["valid"], self.split["test"])
        ]
        return [float(result[self.judge.eval_metric]) for result in found]


def train(task: NodeTask | LinkTask, adj_t: Tensor, args: argparse.Namespace) -> None:
    settings = SETTINGS[args.dataset]
    epochs = args.epochs or settings.epochs
    optimizer = torch.optim.Adam(task.parameters(), lr=settings.rate)
    run = f"{args.model} on {args.dataset}, seed {args.seed}"
    state: dict[str, Any] = {"run": run, "epoch": 0, "loss": 0.0, "best": [-1.0, -1.0]}
    if args.checkpoint and args.checkpoint.exists():
        state = torch.load(args.checkpoint, weights_only=True)
        if state["run"] != run:
            raise SystemExit(f"{args.checkpoint} holds {state['run']}; choose another file")
        task.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])
        torch.set_rng_state(state["random"])
        print(f"Resuming after epoch {state['epoch']}")

    seconds = []
    bar = tqdm(
        range(state["epoch"] + 1, epochs + 1), initial=state["epoch"], total=epochs, unit="epoch"
    )
    for epoch in bar:
        start = time.perf_counter()
        loss = task.train().train_epoch(adj_t, optimizer)
        seconds.append(time.perf_counter() - start)
        if epoch % settings.evaluate_every == 0 or epoch == epochs:
            with torch.no_grad():
                scores = task.eval().score(adj_t)
            state["best"] = max(state["best"], scores, key=lambda pair: pair[0])
            bar.set_postfix(loss=loss, valid=scores[0], test=scores[1])
        state |= {"epoch": epoch, "loss": loss, "random": torch.get_rng_state()}
        if args.checkpoint:
            state |= {"model": task.state_dict(), "optimizer": optimizer.state_dict()}
            args.checkpoint.parent.mkdir(parents=True, exist_ok=True)
            partial = Path(f"{args.checkpoint}.partial")
            torch.save(state, partial)
            partial.replace(args.checkpoint)

    valid, test = (100 * score for score in state["best"])
    print(f"Loss after epoch {state['epoch']}: {state['loss']:.6f}")
    print(f"Best validation {task.judge.eval_metric}: {valid:.2f}, with test {test:.2f}")
    if seconds:
        print(f"Median epoch: {statistics.median(seconds):.3f} s")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("dataset", choices=SETTINGS)
    parser.add_argument("--model", choices=["gcn", "sage"], default="gcn")
    parser.add_argument("--root", type=Path, default=Path("data"), help="the folder of data sets")
    parser.add_argument("--epochs", type=int, help="by default, the baseline's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoint", type=Path, help="written each epoch; resumed if it exists")
    parser.add_argument("--stock", action="store_true", help="use PyG alone, for comparison")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")

    graph, split, judge = ogb_data.load(args.dataset, args.root)
    torch.manual_seed(args.seed)
    kind = LinkTask if args.dataset.startswith("ogbl") else NodeTask
    task = kind(args.model, SETTINGS[args.dataset], graph, split, judge)
    print(f"{sum(p.numel() for p in task.parameters()):,} parameters")

    # Undirected, with each edge once. GCN adds its own loops.
    edges = to_undirected(graph.edge_index, num_nodes=graph.num_nodes)
    edges = remove_self_loops(edges)[0] if args.model == "gcn" else edges
    data = Data(edge_index=edges, num_nodes=graph.num_nodes)
    if args.stock:
        data = ToSparseTensor(layout=torch.sparse_csr)(data)
    else:
        data = cbm.transforms.ToCBM()(data)
        cbm.accelerate(task)
    del graph, edges
    train(task, data.adj_t, args)


if __name__ == "__main__":
    main()
