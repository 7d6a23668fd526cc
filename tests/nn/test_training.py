"""From the same seed, training follows stock PyG's."""

import shutil

import numpy as np
import pytest
import torch
import torch_geometric.nn as pyg
from graphs import data_path, real_graph, torch_csr
from torch_geometric.datasets import Planetoid

import cbm_torch as cbm


def cora(folder):
    shutil.copytree(data_path("planetoid/Cora/raw"), folder / "Cora/raw")
    data = Planetoid(folder, "Cora")[0]
    return data.x, data.y, data.edge_index, data.train_mask, data.test_mask


def dblp_venues(folder):
    task = {k: torch.from_numpy(v) for k, v in np.load(data_path("tasks/dblp-venues.npz")).items()}
    train, test = (t if t.dtype == torch.bool else t.long() for t in (task["train"], task["test"]))
    return task["x"].float(), task["y"].long(), torch_csr(real_graph("dblp-venues")), train, test


def learn(layer, x, y, graph, train, test):
    torch.manual_seed(0)
    first, second = layer(x.shape[1], 16, cached=True), layer(16, int(y.max()) + 1, cached=True)
    optimizer = torch.optim.Adam([*first.parameters(), *second.parameters()], lr=0.01)
    losses = []
    for _ in range(15):
        optimizer.zero_grad()
        out = second(torch.dropout(first(x, graph).relu(), 0.5, train=True), graph)
        loss = torch.nn.functional.cross_entropy(out[train], y[train])
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    guess = second(first(x, graph).relu(), graph).argmax(1)
    return losses, (guess == y)[test].float().mean().item()


@pytest.mark.parametrize("load", [cora, dblp_venues])
def test_losses_and_accuracy_match(load, tmp_path):
    task = load(tmp_path)
    losses, accuracy = learn(cbm.nn.GCNConv, *task)
    stock_losses, stock_accuracy = learn(pyg.GCNConv, *task)
    assert losses == pytest.approx(stock_losses, rel=1e-3)
    assert accuracy == pytest.approx(stock_accuracy, abs=0.002)
    assert accuracy > 0.7
