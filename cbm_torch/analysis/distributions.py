"""Turns the weights that a user gives to nodes into probabilities."""

import numbers
from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from cbm_torch._matrices.base import ALONE, Holders
from cbm_torch.analysis.common import column_totals

Weights = Tensor | ArrayLike | Mapping[int, float]


def node_weights(weights: Weights | None, nodes: int, name: str) -> Tensor:
    """In float64, of shape [nodes] or [nodes, k]. By default all are equal."""
    if weights is None:
        return torch.ones(nodes, dtype=torch.float64)
    if isinstance(weights, Mapping):
        ids, values = named_weights(weights, nodes, name)
        return torch.zeros(nodes, dtype=torch.float64).index_add_(0, ids, values)
    values = _checked(weights, name)
    if values.dim() not in (1, 2) or len(values) != nodes:
        raise ValueError(
            f"{name} must have shape [{nodes}] or [{nodes}, k], not {list(values.shape)}"
        )
    return values


def named_weights(weights: Mapping[int, float], nodes: int, name: str) -> tuple[Tensor, Tensor]:
    """The nodes that a dict names, and their weights."""
    for node in weights:
        is_index = isinstance(node, numbers.Integral) and not isinstance(node, bool)
        if not (is_index and 0 <= node < nodes):
            raise ValueError(f"{name} names node {node!r}, which is not from 0 to {nodes - 1}")
    ids = torch.tensor([int(node) for node in weights], dtype=torch.long)
    return ids, _checked(list(weights.values()), name)


def normalised(weights: Tensor, name: str, holders: Holders = ALONE) -> Tensor:
    """A new tensor, each column of which adds up to 1 over all who hold a part of it."""
    # The sum of no rows gives zeros, where their maximum would fail.
    largest = holders.largest(weights.amax(0) if len(weights) else weights.sum(0))
    if not largest.all():
        raise ValueError(f"{name} is all zero; give at least one node some weight")
    weights = (weights / largest).contiguous()  # so that the sum cannot overflow
    return weights.div_(holders.total(column_totals(weights)))


def _checked(weights: Tensor | ArrayLike, name: str) -> Tensor:
    try:
        if isinstance(weights, Tensor):
            values = weights.detach().to_dense().to("cpu", torch.float64)
        else:
            values = torch.from_numpy(np.array(weights, np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a tensor or an array of numbers") from None
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative")
    return values
