"""Decides whether the plain tensor that a layer was given can be its matrix, and of what shape."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric import EdgeIndex

from cbm_torch._compat.modes import varies
from cbm_torch._core.types import Shape
from cbm_torch._substitute.adjacency import Form

Features = Tensor | tuple[Tensor, Tensor | None]  # of all nodes, or of the sources and the targets
Size = tuple[int | None, int | None] | None
_SPARSE_LAYOUTS = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)


class Request(NamedTuple):
    """One call of a layer."""

    layer: int
    graph: Tensor  # edge_index or a sparse adj_t
    weight: Tensor | None
    shape: Shape  # targets, sources
    form: Form
    width: int  # the number of features for each node
    lasting: bool  # whether the layer will keep this graph
    needs_kernel: bool  # whether PyG's path would fail, or sum in half precision
    compression: tuple[str, bool | None]  # the method, and whether it may subtract


def request_for(
    features: Features,
    graph: Tensor,
    weight: Tensor | None,
    size: Size,
    *,
    layer: int,
    form: Form,
    reduce: str,
    width: int,
    lasting: bool,
    compression: tuple[str, bool | None],
) -> Request | None:
    """None for the graphs that are left to PyG."""
    x = sources(features)
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not _is_constant(graph):
        return None
    needs_kernel = x.itemsize < 4 or torch.is_autocast_enabled("cpu")
    if graph.layout == torch.strided:
        shape = _shape(features, graph, size)
        usable = weight is None or (_is_constant(weight) and weight.dtype == x.dtype)
        # PyG's fused path for these ignores the flow, and gives a maximum's gradient to one tie.
        is_fused = isinstance(graph, EdgeIndex) and graph.is_sorted_by_col
        if is_fused and (form.reverse or reduce in ("max", "min")):
            return None
    else:
        shape, weight = tuple(graph.shape), None
        usable = graph.layout in _SPARSE_LAYOUTS and graph.dim() == 2 and not form.reverse
        usable = usable and _reduces_like_edges(graph, form, reduce)
        needs_kernel |= x.dim() > 2 or graph.layout == torch.sparse_csc or graph.dtype != x.dtype
    if shape is None or not usable:
        return None
    width *= x.shape[:-2].numel()
    return Request(layer, graph, weight, shape, form, width, lasting, needs_kernel, compression)


def sources(x: Features) -> Tensor:
    return x[0] if isinstance(x, tuple | list) else x


def _is_constant(tensor: Tensor) -> bool:
    """Whether it is an ordinary CPU tensor, which no derivative is being taken over."""
    return (
        type(tensor) in (Tensor, torch.nn.Parameter, EdgeIndex)
        and tensor.is_cpu
        and not (tensor.requires_grad or varies(tensor))
    )


def _shape(features: Features, edge_index: Tensor, size: Size) -> Any:
    """Targets and sources as PyG counts them, or None if the arguments disagree."""
    pair = features if isinstance(features, tuple | list) else (features, features)
    size = edge_index.sparse_size() if isinstance(edge_index, EdgeIndex) else size
    counts = [None if x is None else x.shape[-2] for x in pair]
    for side, stated in enumerate(size or ()):
        if stated is not None and counts[side] not in (None, stated):
            return None
        counts[side] = counts[side] if stated is None else stated
    return counts[0] if counts[1] is None else counts[1], counts[0]


def _reduces_like_edges(adj_t: Tensor, form: Form, reduce: str) -> bool:
    """torch.sparse.mm averages over stored values, and gives a maximum's gradient to one tie."""
    if reduce != "mean" or form.loop_weight or adj_t.layout != torch.sparse_csr:
        return reduce == "sum"
    return bool((adj_t.values() == 1).all())
