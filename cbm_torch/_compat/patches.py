"""The changes that we make inside other libraries, once the first compressed adj_t exists.

All rest on internals, so look here first when an upgrade of PyG or torch breaks ToCBM. PyG has no
hooks for a new type of graph, so its functions are wrapped. Each wrapper hands data without a
compressed adj_t straight to the original. What is done with the rest is in `_pyg_data/`.
"""

import importlib
import inspect
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, wraps
from typing import Any

import torch
from torch import Tensor

from cbm_torch._compat.checks import ADJ_T
from cbm_torch._compat.modes import outside_autograd, unrecorded

# Takes PyG's function, and then the arguments that were meant for it.
Around = Callable[..., object]

# PyG's transforms that read or change the edges. Without an edge_index some fail, and the others
# silently do nothing. Subclasses count too.
_EDGE_TRANSFORMS = frozenset(
    {
        "AddLaplacianEigenvectorPE", "AddMetaPaths", "AddRandomMetaPaths", "AddRandomWalkPE",
        "AddRemainingSelfLoops", "AddSelfLoops", "AddGPSE", "Cartesian", "Distance", "FaceToEdge",
        "GCNNorm", "GDC", "HalfHop", "KNNGraph", "LaplacianLambdaMax", "LargestConnectedComponents",
        "LineGraph", "LocalCartesian", "LocalDegreeProfile", "NodePropertySplit", "OneHotDegree",
        "Pad", "PointPairFeatures", "Polar", "RadiusGraph", "RandomLinkSplit",
        "RemoveDuplicatedEdges", "RemoveIsolatedNodes", "RemoveSelfLoops", "RootedSubgraph", "SIGN",
        "Spherical", "TargetIndegree", "ToDense", "ToUndirected", "TwoHop", "VirtualNode",
    }
)  # fmt: skip


def contents(store: Any) -> dict[str, Any]:
    """A store's attributes, past our wrappers."""
    return store._mapping


def values_of_data(graph: object) -> Iterable[object] | None:
    """What it holds, if it is one of PyG's graphs. Their own methods take microseconds."""
    own: Any = getattr(graph, "__dict__", ())
    if "_store" in own:
        return vars(own["_store"])["_mapping"].values()
    if "_edge_store_dict" in own:
        stores = *own["_edge_store_dict"].values(), *own["_node_store_dict"].values()
        return [value for store in stores for value in contents(store).values()]
    return None


def key_of(store: Any) -> Any:
    """Its type of node or edge, or None in a homogeneous graph."""
    return store._key


def owner_of(store: Any) -> Any:
    return store._parent()


# A batch's tables of where each graph's part of an attribute starts, and of what was added to it.
STARTS, INCREMENTS = "_slice_dict", "_inc_dict"


@ADJ_T.probe("the way that PyG stores and batches graphs")
def _stores_are_known() -> bool:
    data, collate, separate = _pyg("data"), _pyg("data.collate"), _pyg("data.separate")._separate
    graph = data.HeteroData(a={"b": 1})
    with outside_autograd(), unrecorded():
        store, batch = graph["a"], data.Batch.from_data_list([graph])
    return (
        (contents(store), key_of(store)) == ({"b": 1}, "a")
        and owner_of(store) is graph
        and all("b" in getattr(batch, table)["a"] for table in (STARTS, INCREMENTS))
        and list(inspect.signature(collate.cat).parameters) == ["tensors", "dim"]
        and list(inspect.signature(separate).parameters)[:4] == ["key", "values", "idx", "slices"]
        and isinstance(_pyg("data.storage").EdgeStorage.num_edges, property)
    )


def require() -> None:
    """Comes before any patch, since a wrong one would break all of PyG's data."""
    if ADJ_T.failure:
        raise RuntimeError(
            f"there can be no compressed adj_t, as {ADJ_T.failure}; keep edge_index in place of "
            "ToCBM, and call cbm_torch.accelerate(model)"
        )


def teach_pyg_batches(kind: type, join: Around, block: Around) -> None:
    """PyG joins sparse tensors through their CSR arrays, and cannot take them apart."""
    collate, separate = _pyg("data.collate"), _pyg("data.separate")
    stock_cat, stock_separate = collate.cat, separate._separate

    def cat(tensors: list[Tensor], dim: object) -> object:
        if dim == (0, 1) and all(isinstance(tensor, kind) for tensor in tensors):
            return join(tensors)
        return stock_cat(tensors, dim)

    def _separate(
        key: str, values: object, idx: int, slices: object, *args: object, **kwargs: object
    ) -> object:
        if isinstance(values, kind):
            return block(values, idx, slices)
        return stock_separate(key, values, idx, slices, *args, **kwargs)

    collate.cat, separate._separate = cat, _separate


def teach_pyg_stores(kind: type, read: Around, write: Around, missing: Around) -> None:
    """Every attribute of a Data passes through these, which lets adj_t be kept truthful."""
    storage = _pyg("data.storage")
    base, edges = storage.BaseStorage, storage.EdgeStorage

    def holds(store: Any) -> bool:
        return isinstance(store._mapping.get("adj_t"), kind)

    def is_adj_t(store: object, key: str, *_: object, **__: object) -> bool:
        return key == "adj_t" and holds(store) and not torch.compiler.is_compiling()

    def lacks_edges(store: Any, key: str = "edge_index") -> bool:
        return key == "edge_index" and holds(store) and key not in store._mapping

    def may_matter(store: object, key: str, value: object) -> bool:
        return (holds(store) or isinstance(value, kind)) and not torch.compiler.is_compiling()

    _wrap(base, "__getitem__", is_adj_t, read)
    _wrap(base, "get", is_adj_t, read)
    _wrap(base, "__setitem__", may_matter, write)
    _wrap(base, "__getattr__", lacks_edges, missing)
    _wrap(edges, "is_edge_attr", is_adj_t, lambda *_, **__: False)

    # PyG would count the labels of a link split, since their name has "edge" in it.
    stock_count = edges.num_edges.fget

    def num_edges(store: Any) -> object:
        counted = lacks_edges(store) and "num_edges" not in store._mapping
        return store._mapping["adj_t"]._nnz() if counted else stock_count(store)

    edges.num_edges = property(num_edges, edges.num_edges.fset)


def teach_pyg_tools(kind: type, ask: Around, change: Around, special: dict[str, Around]) -> None:
    """The methods and transforms that know a graph only by its edge_index."""
    data, edges = _pyg("data"), _pyg("data.storage").EdgeStorage
    base = _pyg("data.data").BaseData

    def holds(graph: object, *_: object, **__: object) -> bool:
        stores = graph.edge_stores if isinstance(graph, base) else [graph]
        return any(
            isinstance(s, edges) and isinstance(s._mapping.get("adj_t"), kind) for s in stores
        )

    for name in ("has_isolated_nodes", "has_self_loops", "is_coalesced", "is_undirected"):
        _wrap(edges, name, holds, ask)
    for name in ("has_isolated_nodes", "is_undirected"):
        _wrap(data.HeteroData, name, holds, ask)
    for owner, names in (
        (base, ("coalesce", "concat", "snapshot", "sort_by_time", "up_to")),
        (data.Data, ("connected_components", "edge_subgraph", "subgraph", "to_heterogeneous")),
        (data.HeteroData, ("connected_components", "edge_subgraph", "subgraph", "to_homogeneous")),
    ):
        for name in names:
            _wrap(owner, name, holds, special.get(name, change))

    def needs_edges(transform: object, data: object) -> bool:
        return holds(data) and any(
            cls.__name__ in _EDGE_TRANSFORMS and cls.__module__.startswith("torch_geometric.")
            for cls in type(transform).__mro__
        )

    def run(stock: Around, transform: object, data: object) -> object:
        return change(lambda plain: stock(transform, plain), data)

    _wrap(_pyg("transforms").BaseTransform, "__call__", needs_edges, run)


def _pyg(module: str) -> Any:
    return importlib.import_module(f"torch_geometric.{module}")


def _wrap(owner: type, name: str, applies: Callable[..., bool], around: Around) -> None:
    stock = getattr(owner, name, None)
    if stock is None:  # in an older PyG
        return

    @wraps(stock)
    def method(*args: object, **kwargs: object) -> object:
        if applies(*args, **kwargs):
            return around(stock, *args, **kwargs)
        return stock(*args, **kwargs)

    setattr(owner, name, method)


@cache
def teach_dynamo_sparse_mm() -> None:
    """`torch.sparse.mm` can be overridden, but is not on the list that torch.compile reads."""
    torch.overrides.get_overridable_functions()[torch.sparse].append(torch.sparse.mm)
    dynamo = sys.modules.get("torch._dynamo.variables.torch")
    with suppress(AttributeError, TypeError):  # the compiler then breaks its graph there
        dynamo.get_overridable_functions().add(torch.sparse.mm)  # type: ignore[union-attr]
