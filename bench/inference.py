"""Inference with a two-layer GCN 500 wide, against PyG cached on a CSR adj_t."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch_geometric.nn import GCNConv

import cbm_torch as cbm
from bench import harness
from cbm_torch.cli import timing

WIDTH = 500
STOCK, OURS, PAPER, DENSE = "PyG on CSR", "cbm-torch", '"cbm"', "PyG's dense layers alone"


class Model(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second = (GCNConv(WIDTH, WIDTH, cached=True) for _ in range(2))

    def forward(self, x: Tensor, adj_t: Tensor | None) -> Tensor:
        if adj_t is None:
            return self.second.lin(self.first.lin(x).relu())
        return self.second(self.first(x, adj_t).relu(), adj_t)


@torch.no_grad()
def main() -> None:
    args = harness.parser(__doc__).parse_args()
    report = harness.Report("inference")
    report.table(f"Times as fast as {STOCK}", "Graph", f"{STOCK}, ms", OURS, PAPER, DENSE)
    gains = []
    for name in args.graphs:
        adj_t = timing.torch_csr(harness.load(name).T.tocsr())
        x = torch.rand(adj_t.shape[0], WIDTH)
        contenders: dict[str, Callable[[], Tensor]] = {
            STOCK: partial(Model(), x, adj_t),
            OURS: partial(cbm.accelerate(Model()), x, adj_t),
            PAPER: partial(cbm.accelerate(Model(), "cbm"), x, adj_t),
        }
        harness.check_agreement(contenders)
        times = timing.race(contenders | {DENSE: partial(Model(), x, None)}, args.seconds, rounds=3)
        gains.append(times[STOCK] / times[OURS])
        report.row(
            name, 1e3 * times[STOCK], *(times[STOCK] / times[k] for k in (OURS, PAPER, DENSE))
        )
        cbm.empty_cache()
    report.line(f"\n{OURS} against {STOCK}: {harness.summary(gains)}")


if __name__ == "__main__":
    main()
