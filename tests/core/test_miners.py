import numpy as np
import pytest
import scipy.sparse as sp
from graphs import assert_same_matrix, clustered, real_graph

import cbm_torch as cbm
from cbm_torch._core.compressors.none import none
from cbm_torch._core.compressors.tree import tree
from cbm_torch._core.compressors.virtual import Mining, share_sums
from cbm_torch._core.rows import Rows

WAYS = [Mining(phases=1), Mining(phases=5), Mining(99, 1, 50), Mining(99, 99, slices=3)]


@pytest.mark.parametrize("mining", WAYS)
@pytest.mark.parametrize("start", [none, tree])
def test_every_miner_keeps_the_matrix(mining, start, rng):
    sums = 0
    for _ in range(40):
        matrix = clustered(rng, *rng.integers(0, 200, size=2), noise=rng.choice([0, 0.05, 0.4]))
        rows = Rows.of(matrix)
        before = start(rows, True)
        plan = share_sums(rows, before, int(rng.integers(4)), mining)
        assert_same_matrix(plan.to_csr(), matrix)
        assert plan.entries <= before.entries
        sums += plan.sums
    assert sums > 0


def test_prefix_trees_nest_their_sums():
    # All rows have 90 columns, half of them 4 more, and each has one of its own.
    halves = np.kron(np.eye(2), np.ones((10, 4)))
    rows = Rows.of(sp.csr_array(np.hstack([np.ones((20, 90)), halves, np.eye(20)])))
    plan = share_sums(rows, none(rows, False), 1, Mining(phases=8))
    assert plan.entries < len(rows.indices) / 5
    assert (plan.terms[: plan.indptr[plan.sums]] >= plan.columns).any()


def test_a_search_goes_on_as_long_as_it_earns(rng):
    rows = Rows.of(clustered(rng, 400, 400, noise=0.05))
    unpaid, paid = (share_sums(rows, none(rows, False), 1, Mining(999, 1, r)) for r in (0, 200))
    assert paid.entries < unpaid.entries / 2


@pytest.mark.parametrize(
    ("name", "gain"), [("squirrel", 3.5), ("ogbl-ddi", 2.5), ("cnr-2000", 1.5), ("pubmed", 1)]
)
def test_what_auto_gains_on_real_graphs(name, gain):
    matrix = real_graph(name)
    A = cbm.compress(matrix)
    assert_same_matrix(A.to_scipy(), matrix)
    assert A.report().expected_gain >= gain
    assert (A.report().method == "none") == (gain == 1)
