"""The scan for non-zero features, on the zeros of both signs that `x * mask` leaves."""

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

from cbm_torch._compat.native import ops
from cbm_torch._ops.dropout import nonzero_after_dropout
from cbm_torch._ops.sparse_features import Nonzeros


@pytest.fixture(params=[torch.float32, torch.float64], ids=str)
def x(request):
    """Its end fills no whole vector."""
    x = torch.randn(301, 257, dtype=request.param) * (torch.rand(301, 257) < 0.02)
    subnormal = torch.finfo(x.dtype).tiny / 4
    special = [-0.0, 0.0, torch.nan, -torch.nan, -torch.inf, subnormal, -subnormal]
    x[0, :7] = x[-1, -7:] = torch.tensor(special, dtype=x.dtype)
    return x


def test_a_product_skips_negative_zeros(x, target):
    found, (rows, columns) = Nonzeros.of(x), x.nonzero().T.int()
    assert_close(found[:3], (rows, columns, x[rows, columns]), rtol=0, atol=0, equal_nan=True)


def test_dropout_keeps_their_signs(x, target):
    torch.manual_seed(1)
    expected = functional.dropout(x, 0.4)
    torch.manual_seed(1)
    found = Nonzeros(*nonzero_after_dropout(x, 0.4), x.shape).to_dense()
    assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
    assert torch.equal(found.signbit(), expected.signbit())


def test_the_sample_counts_what_the_scan_finds(x):
    assert ops.sample_density(x) == ops.sample_density(x, False) == pytest.approx(0.02, abs=0.01)
    assert ops.sample_density(x, True) == pytest.approx(0.51, abs=0.03)
