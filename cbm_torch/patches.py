"""The two changes that we make inside other libraries, once the first compressed adj_t exists.

Both rest on internals, so look here first when an upgrade of PyG or torch breaks ToCBM.
"""

import importlib
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor


@cache
def teach_pyg_to_join(kind: type, join: Callable[[list[Any]], Tensor]) -> None:
    """PyG batches sparse tensors through their CSR arrays, and has no hook to do otherwise.

    So the one function that it calls for this is wrapped. Other tensors pass through unchanged.
    """
    collate: Any = importlib.import_module("torch_geometric.data.collate")
    stock_cat = collate.cat

    def cat(tensors: list[Any], dim: Any) -> Tensor:
        if dim == (0, 1) and all(isinstance(tensor, kind) for tensor in tensors):
            return join(tensors)
        return stock_cat(tensors, dim)

    collate.cat = cat


@cache
def teach_dynamo_sparse_mm() -> None:
    """`torch.sparse.mm` can be overridden, but is not on the list that torch.compile reads."""
    torch.overrides.get_overridable_functions()[torch.sparse].append(torch.sparse.mm)
    dynamo = sys.modules.get("torch._dynamo.variables.torch")
    if known := getattr(dynamo, "get_overridable_functions", None):
        known().add(torch.sparse.mm)
