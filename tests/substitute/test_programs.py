"""Small random programs over the watched operations give what stock gives.

`make fuzz` runs many more.
"""

import os
import random
from typing import NamedTuple

import pytest
import torch
import torch_geometric.nn as pyg
from stock import assert_all_as_stock
from torch import Tensor
from torch.nn import functional
from torch.utils.checkpoint import checkpoint
from torch_geometric.utils import scatter

from cbm_torch._substitute import backoff, density

PROGRAMS = int(os.environ.get("CBM_FUZZ_ROUNDS", "400"))
SHARDS, NODES, WIDTH = 8, 13, 8


class Operands(NamedTuple):
    x: Tensor
    words: Tensor  # mostly zeros, and constant
    weight: Tensor
    vector: Tensor
    edges: Tensor
    edge_weight: Tensor
    layers: torch.nn.ModuleDict


def sparse(operands, values):
    return torch.sparse_coo_tensor(operands.edges, values, (NODES, NODES))


def under_no_grad(edit):
    def step(h, *_):
        h = h * 1
        with torch.no_grad():
            return edit(h)

    return step


def added_to(h, out):
    """The operand changes after the call, and so does the result."""
    h += out
    return out.mul_(2) + h


def layer(name, *more):
    return lambda h, _, o: o.layers[name](h, o.edges, *(make(o) for make in more))


def forces(h, _, o):
    h = h if h.requires_grad else h + o.vector
    energy = functional.layer_norm(functional.linear(h, o.weight).relu() + h, (WIDTH,)).sin().sum()
    return torch.autograd.grad(energy, h, create_graph=True)[0]


# Each takes the last result, an earlier one and the operands, and gives [NODES, WIDTH].
STEPS = {
    "linear": lambda h, _, o: functional.linear(h, o.weight, o.vector),
    "matmul": lambda h, _, o: h @ o.weight,
    "batched matmul": lambda h, g, o: (torch.stack([h, g]) @ o.weight.T).sum(0),
    "addmm": lambda h, _, o: torch.addmm(o.vector, h, o.weight),
    "words": lambda h, _, o: h + functional.linear(o.words, o.weight),
    "dropped words": lambda h, _, o: h + functional.dropout(o.words) @ o.weight,
    "dropout": lambda h, *_: functional.dropout(h, 0.3),
    "dropout in place": lambda h, *_: functional.dropout(h * 1, 0.3, inplace=True),
    "dropout under no_grad": under_no_grad(lambda h: torch.dropout_(h, 0.5, True)),
    "relu": lambda h, *_: h.relu(),
    "relu in place": lambda h, *_: (h * 1).relu_(),
    "relu under no_grad": under_no_grad(torch.relu_),
    "leaky_relu": lambda h, *_: functional.leaky_relu(h, 0.2),
    "elu": lambda h, *_: functional.elu(h),
    "gelu": lambda h, *_: functional.gelu(h),
    "sum": lambda h, g, _: h + g,
    "bias": lambda h, _, o: h + o.vector,
    "batch_norm": lambda h, _, o: o.layers["batch_norm"](h),
    "layer_norm": lambda h, _, o: functional.layer_norm(h, (WIDTH,), o.vector),
    "log_softmax": lambda h, *_: h.log_softmax(1),
    "lookup": lambda h, _, o: h[o.edges[0, :NODES]],
    "lookup of pairs": lambda h, _, o: h[o.edges[:, :NODES].contiguous()].sum(0),
    "spmm": lambda h, _, o: torch.spmm(sparse(o, o.edge_weight.detach()), h),
    "spmm on CSR": lambda h, _, o: sparse(o, o.edge_weight.detach()).to_sparse_csr() @ h,
    "learned spmm": lambda h, _, o: torch.spmm(sparse(o, o.edge_weight), h),
    "learned sparse.mm": lambda h, _, o: torch.sparse.mm(sparse(o, o.edge_weight), h),
    "gcn": layer("gcn"),
    "weighted gcn": layer("gcn", lambda o: o.edge_weight),
    "sage": layer("sage"),
    "gat": layer("gat"),
    "transformer": layer("transformer"),
    "rgcn": layer("rgcn", lambda o: o.edges[0] % 2),
    "mean": layer("mean", lambda o: o.edge_weight),
    "max": layer("max"),
    "gen": layer("gen"),
    "gatv2": layer("gatv2"),
    "changed afterwards": lambda h, _, o: added_to(h := h * 1, o.layers["mean"](h, o.edges)),
    "checkpoint": lambda h, _, o: checkpoint(
        lambda h: functional.dropout(o.layers["sage"](h, o.edges)), h, use_reentrant=False
    ),
    "forces": forces,
    # Not watched, but they give the others odd operands and odd gradients.
    "by columns": lambda h, *_: h.T.contiguous().T,
    "with holes": lambda h, g, _: torch.cat([h, g], 1)[:, ::2],
    "expanded": lambda h, *_: h.mean(0).expand(NODES, -1),
    "abs": lambda h, *_: h.abs(),
    "sgn": lambda h, g, _: h.sgn() + g,
    "detach": lambda h, g, _: h.detach() * g,
}


def operands():
    layers = {
        "batch_norm": torch.nn.BatchNorm1d(WIDTH),
        "gcn": pyg.GCNConv(WIDTH, WIDTH),
        "sage": pyg.SAGEConv(WIDTH, WIDTH),
        "gat": pyg.GATConv(WIDTH, WIDTH // 2, 2, dropout=0.2),
        "transformer": pyg.TransformerConv(WIDTH, WIDTH // 2, 2),
        "gatv2": pyg.GATv2Conv(WIDTH, WIDTH // 2, 2, dropout=0.2),
        "rgcn": pyg.RGCNConv(WIDTH, WIDTH, 2),
        "mean": pyg.SimpleConv("mean"),
        "max": pyg.SimpleConv("max"),
        "gen": pyg.GENConv(WIDTH, WIDTH, norm=None),
    }
    x, weight, vector, edge_weight = (
        make(size, dtype=torch.float64, requires_grad=True)
        for make, size in [
            (torch.randn, (NODES, WIDTH)),
            (torch.randn, (WIDTH, WIDTH)),
            (torch.randn, (WIDTH,)),
            (torch.rand, (40,)),
        ]
    )
    words, edges = x.detach() * (torch.rand(x.shape) < 0.3), torch.randint(NODES, (2, 40))
    modules = torch.nn.ModuleDict(layers).double()
    return Operands(x, words, weight, vector, edges, edge_weight, modules)


class Program:
    def __init__(self, seed):
        draws = random.Random(seed)
        self.seed, self.names = seed, draws.choices(list(STEPS), k=draws.randint(1, 4))
        self.earlier = [draws.randrange(place + 1) for place in range(len(self.names))]

    def __call__(self, operands):
        results = [operands.x]
        for name, earlier in zip(self.names, self.earlier, strict=True):
            results.append(STEPS[name](results[-1], results[earlier], operands))
        return results[-1]

    def __repr__(self):
        return f"Program({self.seed}): {', '.join(self.names)}"


@pytest.mark.parametrize("shard", range(SHARDS))
def test_random_programs(shard, monkeypatch):
    monkeypatch.setattr(density, "suits_dropout", lambda x: x.dim() == 2 and x.is_contiguous())
    monkeypatch.setattr(density, "suits_product", lambda x, _: density.suits_dropout(x))

    def cases():
        for seed in range(shard, PROGRAMS, SHARDS):
            torch.manual_seed(seed)
            yield Program(seed), (operands(),)

    assert_all_as_stock(cases(), by="fused attention")


def by_heads(m):
    return m.view(len(m), 2, -1)


def scaled_by_head(m, weights):
    return (by_heads(m) * weights.unsqueeze(-1)).flatten(1)


def softmax(scores, o):
    return pyg.conv.gat_conv.softmax(scores, o.edges[1], num_nodes=NODES)


def after(write):
    def step(m, earlier, h, o):
        write(m, earlier, h)
        return m

    return step


# Each takes the last messages, earlier ones, the nodes' features and the operands.
ON_EDGES = {
    "sources": lambda m, n, h, o: h[o.edges[0]],
    "targets": lambda m, n, h, o: h.index_select(0, o.edges[1]),
    "earlier": lambda m, n, h, o: n,
    "weight": lambda m, n, h, o: o.edge_weight[:, None] * m,
    "degree": lambda m, n, h, o: m / (h.square().sum(1) + 1)[o.edges[1]].view(-1, 1),
    "mask": lambda m, n, h, o: m * (o.edge_weight > 0.5).unsqueeze(1),
    "number": lambda m, n, h, o: -m * 0.5,
    "sum": lambda m, n, h, o: m + n,
    "difference": lambda m, n, h, o: m - n,
    "product": lambda m, n, h, o: m * n,
    "vector": lambda m, n, h, o: m * o.vector,
    "exp": lambda m, n, h, o: (m.clamp(min=-1) / -4).exp(),
    "leaky_relu": lambda m, n, h, o: functional.leaky_relu(m),
    "dropout": lambda m, n, h, o: functional.dropout(m, 0.3),
    "detach": lambda m, n, h, o: m.detach(),
    "view": lambda m, n, h, o: by_heads(m).reshape(-1, WIDTH),
    "dots": lambda m, n, h, o: scaled_by_head(m, by_heads(n * h[o.edges[1]]).sum(-1)),
    "dots with a vector": lambda m, n, h, o: m * (n * o.vector).sum(-1, keepdim=True),
    "own scores": lambda m, n, h, o: scaled_by_head(m, softmax(by_heads(n).sum(-1), o)),
    "attention": lambda m, n, h, o: scaled_by_head(
        m, softmax(by_heads(n * h[o.edges[1]]).sum(-1), o)
    ),
    "softmax": lambda m, n, h, o: m * softmax(n, o),
    "linear": lambda m, n, h, o: functional.linear(m, o.weight, o.vector) / 3,
    "linear of both": lambda m, n, h, o: (
        torch.cat([m, n], 1) @ torch.cat([o.weight, o.weight.T]) / 4
    ),
    "linear by head": lambda m, n, h, o: functional.linear(by_heads(m), o.weight[:4, :4]).flatten(
        1
    ),
    "gate": lambda m, n, h, o: m * torch.sigmoid(n) + (1 - n.tanh()),
    "activations": lambda m, n, h, o: functional.silu(m) - functional.softplus(functional.gelu(n)),
    "mish": lambda m, n, h, o: functional.mish(m),
    "relu": lambda m, n, h, o: m.relu(),
    "halves": lambda m, n, h, o: torch.cat([m[:, 4:], n.split(4, -1)[0]], -1),
    "a head": lambda m, n, h, o: torch.stack([by_heads(m)[:, 1], by_heads(n).mean(1)], 2).flatten(
        1
    ),
    "length": lambda m, n, h, o: m / (n.norm(dim=1, keepdim=True) + 1) ** 1.5,
    "layer_norm": lambda m, n, h, o: functional.layer_norm(m, (WIDTH,), o.vector, eps=0.1),
    "batch_norm": lambda m, n, h, o: functional.batch_norm(m, None, None, training=True, eps=0.1),
    "over features": lambda m, n, h, o: by_heads(m).softmax(1).flatten(1),
    "in place": lambda m, n, h, o: m.neg().add_(n).mul_(0.5),
    "an unknown call": lambda m, n, h, o: m.atan(),
    "an earlier one is read": after(lambda m, n, h: n.amax()),
    "an earlier one changes": after(lambda m, n, h: n.mul_(2)),
    "the nodes change": after(lambda m, n, h: h.add_(1)),
}
REDUCTIONS = ["mean", "max", "min"]


class Expression:
    """Steps on the edges, and scatters in between. Some messages are returned too."""

    def __init__(self, seed):
        draws = random.Random(seed)
        names = [*ON_EDGES, *REDUCTIONS, *["weight", "attention", "sum of rows"] * 4]
        self.seed, self.names = seed, [*draws.choices(names, k=draws.randint(0, 5)), "sum of rows"]
        self.earlier = [draws.randrange(place + 1) for place in range(len(self.names))]
        self.kept = draws.sample(range(len(self.names)), draws.randint(0, 1))

    def __call__(self, o):
        h, outs = o.x * 1, []
        messages = [h[o.edges[0]]]
        for name, earlier in zip(self.names, self.earlier, strict=True):
            m = messages[-1]
            if name == "sum of rows":
                outs.append(h.index_add(0, o.edges[1], m))
            elif name in REDUCTIONS:
                outs.append(scatter(m, o.edges[1], dim_size=NODES, reduce=name))
            else:
                m = ON_EDGES[name](m, messages[earlier], h, o)
            messages.append(m)
        return outs, [messages[place][:] for place in self.kept]

    def __repr__(self):
        return f"Expression({self.seed}): {self.names}, {self.earlier}, {self.kept}"


@pytest.mark.parametrize("shard", range(SHARDS))
def test_random_expressions(shard):
    def cases():
        for seed in range(shard, 2 * PROGRAMS, SHARDS):
            torch.manual_seed(seed)
            for sites in list(backoff._states.values()):  # a second derivative turns them off
                sites.clear()
            yield Expression(seed), (operands()._replace(layers=None),)

    assert_all_as_stock(cases(), by="block program")
