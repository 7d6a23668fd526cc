"""An ordinary PyG training script, which knows nothing of cbm-torch.

python examples/train_gcn.py
cbm-torch run --report examples/train_gcn.py

It classifies the UCI handwritten digits (Alpaydin and Kaynak), each linked to its nearest images.
"""

import time

import torch
from sklearn.datasets import load_digits
from torch import Tensor
from torch.nn import functional
from torch_geometric.nn import GCNConv
from torch_geometric.utils import to_undirected

NEIGHBOURS, WIDTH, EPOCHS = 20, 128, 60


class GCN(torch.nn.Module):
    def __init__(self, features: int, classes: int) -> None:
        super().__init__()
        self.first, self.second = GCNConv(features, WIDTH), GCNConv(WIDTH, classes)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        x = self.first(functional.dropout(x, 0.5, self.training), edge_index).relu()
        return self.second(functional.dropout(x, 0.5, self.training), edge_index)


def main() -> None:
    images, labels = load_digits(return_X_y=True)
    x, y = torch.tensor(images).float() / 16, torch.tensor(labels)
    nearest = torch.cdist(x, x).topk(NEIGHBOURS + 1, largest=False).indices[:, 1:]
    sources = torch.arange(len(x)).repeat_interleave(NEIGHBOURS)
    edge_index = to_undirected(torch.stack([sources, nearest.flatten()]))
    train = torch.arange(len(x)) % 10 == 0

    torch.manual_seed(0)
    model = GCN(x.shape[1], 10)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    start = time.perf_counter()
    for epoch in range(1, EPOCHS + 1):
        optimizer.zero_grad()
        loss = functional.cross_entropy(model(x, edge_index)[train], y[train])
        loss.backward()
        optimizer.step()
        if epoch % 10 == 0:
            print(f"Loss at epoch {epoch}: {loss.item():.4f}")
    seconds = time.perf_counter() - start
    guesses = model.eval()(x, edge_index).argmax(1)
    print(f"Test accuracy: {(guesses == y)[~train].float().mean():.4f}")
    print(f"Seconds: {seconds:.2f}")


if __name__ == "__main__":
    main()
