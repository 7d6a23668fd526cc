"""Connects this package to the places in PyG that `patches` opens."""

from cbm_torch._compat import patches
from cbm_torch._pyg_data import batches, staleness, tools
from cbm_torch.adj_t import CompressedTensor


def install() -> None:
    patches.teach_pyg_batches(CompressedTensor, batches.join, batches.block)
    patches.teach_pyg_stores(CompressedTensor, staleness.read, staleness.write, tools.missing)
    patches.teach_pyg_tools(CompressedTensor, tools.ask, tools.change, tools.SPECIAL)
