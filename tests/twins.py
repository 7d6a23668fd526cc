"""Compares a layer with its stock twin."""

import threading
from contextlib import contextmanager, nullcontext
from unittest import mock

import torch
from graphs import clustered, edges_of

from cbm_torch._substitute import graphs as prepared

NODES = 40
# The first call lays the graph out, the second finds it, and the last compresses it.
CALLS = 3
_PATCHING = threading.Lock()


def multigraph(rng):
    """Directed, with loops, repeated edges, repeated loops and a node that receives nothing."""
    edges = edges_of(clustered(rng, NODES, NODES))
    edges = torch.cat([edges, edges[:, :30], torch.tensor([[1, 1, 2], [1, 1, 2]])], 1)
    return edges[:, torch.randperm(edges.shape[1])]


def product_weights(edges, dtype=torch.float64):
    left, right = torch.rand(2, NODES, dtype=dtype) + 0.5
    return left[edges[0]] * right[edges[1]]


def sparse_adj_t(edges, weight=None, layout=torch.sparse_csr):
    values = torch.ones(edges.shape[1], dtype=torch.float64) if weight is None else weight
    adj_t = torch.sparse_coo_tensor(edges.flip(0), values, (NODES, NODES)).coalesce()
    return adj_t.to_sparse(layout=layout)


def results(layer, x, *arguments, order=1):
    """The output, and the derivatives of a loss by x and the parameters."""
    x = x.detach().requires_grad_()
    inputs = [x, *layer.parameters()]
    found = [layer(x, *arguments)]
    loss = found[0].sin().sum()
    for _ in range(order):
        grads = torch.autograd.grad(loss, inputs, create_graph=order > 1, materialize_grads=True)
        loss = sum(grad.square().sum() for grad in grads)
        found += grads
    return found


@contextmanager
def compressing_at_once():
    """Threads take turns, or one could restore the other's patch for good."""
    with _PATCHING, mock.patch.object(prepared, "_BUILDS_TO_WAIT", 0):
        yield


def assert_same_results(ours, stock, x, our_graph, stock_graph=None, order=1):
    expected = results(stock, x, *(stock_graph or our_graph), order=order)
    for call in range(CALLS):
        with compressing_at_once() if call == CALLS - 1 else nullcontext():
            torch.testing.assert_close(results(ours, x, *our_graph, order=order), expected)
