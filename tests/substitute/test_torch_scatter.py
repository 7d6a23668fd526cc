"""torch_scatter's functions on gathered rows. `make test-torch-sparse` has that package."""

import pytest
import torch
from stock import assert_as_stock
from twins import NODES, multigraph

torch_scatter = pytest.importorskip("torch_scatter", reason="see `make test-torch-sparse`")

REDUCTIONS = {
    **{
        name: lambda m, i, name=name: getattr(torch_scatter, name)(m, i, dim=0, dim_size=NODES + 1)
        for name in ("scatter_sum", "scatter_add", "scatter_mean", "scatter_max", "scatter_min")
    },
    "without a size": lambda m, i: torch_scatter.scatter(m, i, dim=0, reduce="max"),
    "into a target": lambda m, i: torch_scatter.scatter(m, i, 0, m.new_ones(NODES, *m.shape[1:])),
    "segment_coo": torch_scatter.segment_coo,
    "segment_csr": lambda m, i: torch_scatter.segment_csr(
        m, torch.searchsorted(i, torch.arange(NODES + 1)), reduce="mean"
    ),
}


@pytest.mark.parametrize("shape", [(3,), (2, 3)], ids=str)
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("name", REDUCTIONS)
def test_each_reduction(name, is_weighted, shape, rng):
    sources, targets = multigraph(rng)

    def program(x, weight):
        messages = x[sources] * weight if is_weighted else x[sources]
        return REDUCTIONS[name](messages, targets.sort().values)

    x = torch.randint(-3, 4, (NODES, *shape)).double().requires_grad_()  # with ties
    weight = torch.randint(1, 3, (len(sources), *[1] * len(shape))).double().requires_grad_()
    assert_as_stock(program, x, weight, by="along the edges", order=1)
