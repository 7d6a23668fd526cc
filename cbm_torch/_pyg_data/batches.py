"""Joins compressed graphs along the diagonal, and takes them out again, without compressing."""

import torch
from torch import Tensor
from torch_geometric.data import Batch
from torch_geometric.data.storage import EdgeStorage

from cbm_torch._compat.patches import INCREMENTS, STARTS, key_of
from cbm_torch._matrices import blocks
from cbm_torch.adj_t import CompressedTensor, StaleTensor, as_made
from cbm_torch.matrix import CompressedMatrix


def join(tensors: list[CompressedTensor]) -> CompressedTensor:
    graphs = tuple(map(as_made, tensors))
    matrix = CompressedMatrix(blocks.join([graph.matrix.storage for graph in graphs]))
    batch = CompressedTensor(matrix, graphs[0].attr, all(graph.tied for graph in graphs))
    batch.blocks = graphs
    return StaleTensor(batch) if any(isinstance(t, StaleTensor) for t in tensors) else batch


def record_corners(batch: Batch, store: EdgeStorage) -> None:
    """Tells a batch that was converted as a whole where its graphs lie in adj_t."""
    key = key_of(store)
    ends = [store, store] if key is None else [batch[key[-1]], batch[key[0]]]
    if not hasattr(batch, STARTS) or not all("ptr" in nodes for nodes in ends):
        return
    corners = torch.stack([nodes.ptr for nodes in ends], 1)
    # The tables are shared with the batch that this one is a copy of.
    for name, entry in ((STARTS, corners), (INCREMENTS, None)):
        table = getattr(batch, name)
        own = {k: v for k, v in (table if key is None else table[key]).items() if k in store}
        own["adj_t"] = entry
        setattr(batch, name, own if key is None else {**table, key: own})


def block(batch: CompressedTensor, index: int, corners: Tensor) -> CompressedTensor:
    """Graph `index`, where `corners` holds the row and column at which each graph starts."""
    if isinstance(batch, StaleTensor):
        return StaleTensor(block(batch.former, index, corners))
    rows, columns = map(range, corners[index].tolist(), corners[index + 1].tolist())
    if list(batch.size()) != corners[-1].tolist():
        raise ValueError(
            "this batch's nodes have changed, so its adj_t from ToCBM cannot be taken apart; "
            "change the graphs before batching them"
        )
    if len(batch.blocks) == len(corners) - 1:
        known = batch.blocks[index]
        if known.size() == (len(rows), len(columns)):
            return known
    matrix = CompressedMatrix(blocks.block(batch.matrix.storage, rows, columns))
    return CompressedTensor(matrix, batch.attr, batch.tied)
