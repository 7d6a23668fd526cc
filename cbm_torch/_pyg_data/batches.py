"""Joins compressed graphs along the diagonal, and takes them out again, without compressing."""

import torch
from torch import Tensor
from torch_geometric.data import Batch
from torch_geometric.data.storage import EdgeStorage

from cbm_torch._core.structure import Structure, Variant
from cbm_torch._matrices.local import LocalStorage
from cbm_torch.adj_t import CompressedTensor, StaleTensor, as_made
from cbm_torch.matrix import CompressedMatrix


def join(tensors: list[CompressedTensor]) -> CompressedTensor:
    blocks = tuple(map(as_made, tensors))
    matrices = [tensor.matrix for tensor in blocks]

    def joined(scales: list[Tensor | None], side: int) -> Tensor | None:
        if all(scale is None for scale in scales):
            return None
        pairs = zip(scales, matrices, strict=True)
        return torch.cat([torch.ones(m.shape[side]) if s is None else s for s, m in pairs])

    structure = Structure.joined([(m.storage.structure, m.storage.variant) for m in matrices])
    left, right = (
        joined([m.storage.left for m in matrices], 0),
        joined([m.storage.right for m in matrices], 1),
    )
    matrix = CompressedMatrix(LocalStorage(structure, Variant(), left, right))
    batch = CompressedTensor(matrix, blocks[0].attr, all(tensor.tied for tensor in blocks))
    batch.blocks = blocks
    return StaleTensor(batch) if any(isinstance(t, StaleTensor) for t in tensors) else batch


def record_corners(batch: Batch, store: EdgeStorage) -> None:
    """Tells a batch that was converted as a whole where its graphs lie in adj_t."""
    key = store._key
    ends = [store, store] if key is None else [batch[key[-1]], batch[key[0]]]
    if not hasattr(batch, "_slice_dict") or not all("ptr" in nodes for nodes in ends):
        return
    corners = torch.stack([nodes.ptr for nodes in ends], 1)
    # The tables are shared with the batch that this one is a copy of.
    for name, entry in (("_slice_dict", corners), ("_inc_dict", None)):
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

    def part(scale: Tensor | None, span: range) -> Tensor | None:
        return None if scale is None else scale[span.start : span.stop].clone()

    whole = batch.matrix
    structure = whole.storage.structure.block(whole.storage.variant, rows, columns)
    left, right = part(whole.storage.left, rows), part(whole.storage.right, columns)
    return CompressedTensor(
        CompressedMatrix(LocalStorage(structure, Variant(), left, right)), batch.attr, batch.tied
    )
