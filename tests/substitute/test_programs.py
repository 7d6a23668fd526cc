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

from cbm_torch._substitute import density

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
