"""What lies a few steps from a node."""

import numpy as np
import torch
from torch import Tensor

from cbm_torch._ops import kernel
from cbm_torch.analysis import common
from cbm_torch.analysis.distributions import Weights, node_weights, normalised
from cbm_torch.matrix import CompressedMatrix

_BITS = 32
_BITS_SET = np.array([bin(value).count("1") for value in range(256)], np.uint8)


def random_walk(A: common.Links, start: Weights, steps: int) -> Tensor:
    """Where a random walk is after so many steps. It stays at a node that has no links.

    Args:
        A: a square matrix in which A[i, j] counts or weighs the links i → j.
        start: weights of shape [nodes] or [nodes, k], or a dict from node to weight.
        steps: how many links the walk follows.

    Returns:
        Probabilities in float64, of shape [nodes] or [nodes, k].

    >>> star = cbm.from_edge_index(torch.tensor([[0, 0], [1, 2]]))
    >>> cbm.random_walk(star, {0: 1}, steps=1).tolist()
    [0.0, 0.5, 0.5]
    """
    A = common.links(A)
    common.check_count(steps, "steps")
    x = node_weights(start, A.shape[0], "start")
    x = normalised(x, "start") if x.numel() else x.clone()
    degrees = A.storage.weighted_row_sums()
    inward, stuck = A.T.scale(right=common.inverse(degrees)), (degrees == 0).nonzero()[:, 0]
    for _ in range(steps):
        x = (inward @ x).index_add_(0, stuck, x[stuck])
    return x.clamp_(min=0)


def neighbourhood_sizes(
    A: common.Links, steps: int, *, sketches: int = 64, seed: int = 0
) -> Tensor:
    """An estimate of how many nodes each node reaches within so many steps, itself included.

    After Flajolet and Martin, "Probabilistic Counting Algorithms for Data Base Applications": each
    node sets one bit in each sketch, bit b with chance 2^-(b + 1), and a step ORs the sketches
    along the links. The relative error is about 0.7 / √sketches. Weights and scales play no part.

    Args:
        A: a square matrix in which A[i, j] counts or weighs the links i → j.
        steps: the most links on a path.
        sketches: how many each node keeps, at 4 bytes each.
        seed: of the random bits.

    Returns:
        A float64 vector of shape [nodes].

    >>> path = cbm.from_edge_index(torch.tensor([[0, 1], [1, 2]]))
    >>> cbm.neighbourhood_sizes(path, steps=2, sketches=1024).round().tolist()
    [3.0, 2.0, 1.0]
    """
    A = common.constant(common.as_matrix(A, CompressedMatrix))
    common.check_count(steps, "steps")
    common.check_count(sketches, "sketches", 1)
    nodes, sketches = A.shape[0], sketches + sketches % 2  # two to a word
    draws = np.random.default_rng(seed).integers(2**_BITS, size=(nodes, sketches), dtype=np.uint32)
    words = torch.from_numpy((draws & (~draws + np.uint32(1))).view(np.int64))
    for _ in range(steps):
        before, words = (
            words,
            kernel.bitwise_or(A.storage.structure, A.storage.variant, words).bitwise_or_(words),
        )
        if torch.equal(words, before):
            break

    # The expected number of set bits rises with the size, so the observed number can be inverted.
    sizes = np.geomspace(1, max(nodes, 1), 512)
    unset = np.exp(np.outer(sizes, np.log1p(-(0.5 ** np.arange(1, _BITS + 1)))))
    observed = _BITS_SET[words.numpy().view(np.uint8)].sum(1) / sketches
    return torch.from_numpy(np.exp(np.interp(observed, (1 - unset).sum(1), np.log(sizes))))
