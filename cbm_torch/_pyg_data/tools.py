"""Runs PyG's tools that know only edge_index: on a copy that has one, compressing what results."""

import copy
from collections.abc import Callable, Mapping
from typing import NoReturn

from torch_geometric.data.data import BaseData
from torch_geometric.data.storage import BaseStorage, EdgeStorage, GlobalStorage

from cbm_torch._compat.patches import key_of
from cbm_torch._core.recipe import Recipe
from cbm_torch._pyg_data.convert import compressed, remove_edges, restore_edges, sort_edges
from cbm_torch._pyg_data.staleness import agrees, held, is_tied
from cbm_torch.adj_t import WEIGHTS, CompressedTensor, StaleTensor

Tool = Callable[..., object]
_REMEDY = "apply ToCBM afterwards, or use ToCBM(remove_edge_index=False)"


def ask(tool: Tool, graph: BaseData | EdgeStorage) -> object:
    """For a question about the edges."""
    plain = copy.copy(graph)
    for store in plain.edge_stores if isinstance(plain, BaseData) else [plain]:
        if held(store) is not None:
            _to_edges(store)
    return tool(plain)


def change(tool: Tool, data: BaseData, *args: object, **kwargs: object) -> object:
    """For a tool that returns one graph or several. Each gets the form that `data` has."""
    before = {key_of(store): store for store in data.edge_stores}
    converted = [store for store in before.values() if _is_converted(store)]
    args = tuple(_plain(arg) if isinstance(arg, BaseData) else arg for arg in args)
    result = tool(_plain(data), *args, **kwargs)
    for graph in result if isinstance(result, list | tuple) else [result]:
        for store in graph.edge_stores if converted and isinstance(graph, BaseData) else []:
            model = before.get(key_of(store), converted[0])
            if "edge_index" in store and _is_converted(model):
                _to_adj_t(store, model)
    return result


def missing(_: Tool, store: BaseStorage, key: str) -> NoReturn:
    raise AttributeError(f"ToCBM replaced edge_index by adj_t; if it is needed, {_REMEDY}")


def _coalesce(tool: Tool, data: BaseData) -> object:
    names = {key_of(s): _weights_name(s) for s in data.edge_stores if held(s) is not None}

    def in_order(plain: BaseData) -> object:
        # PyG's method sorts edge_attr alone, and ToCBM has left every attribute sorted by target.
        for store in plain.edge_stores:
            if "edge_index" in store:
                sort_edges(store, names.get(key_of(store)), by_target=False)
        return tool(plain)

    return change(in_order, data)


def _edge_subgraph(tool: Tool, data: BaseData, *args: object, **kwargs: object) -> object:
    subset = next(iter((*args, *kwargs.values())), None)
    for store in [data[key] for key in subset] if isinstance(subset, Mapping) else data.edge_stores:
        _require_order(store, "edge_subgraph")
    return change(tool, data, *args, **kwargs)


def _sort_by_time(tool: Tool, data: BaseData) -> object:
    for store in data.edge_stores:
        if not store.is_sorted_by_time() and store.is_edge_attr("time"):
            _require_order(store, "sort_by_time")
    return tool(data)


SPECIAL: dict[str, Tool] = {
    "coalesce": _coalesce,
    "edge_subgraph": _edge_subgraph,
    "sort_by_time": _sort_by_time,
}


def _require_order(store: EdgeStorage, tool: str) -> None:
    if held(store) is not None and "edge_index" not in store:
        raise ValueError(f"{tool} needs the order of edge_index, which ToCBM removed; {_REMEDY}")


def _is_converted(store: EdgeStorage) -> bool:
    """Not so an adj_t that its owner has put beside other edges."""
    return held(store) is not None and ("edge_index" not in store or is_tied(store))


def _plain(data: BaseData) -> BaseData:
    plain = copy.copy(data)
    for store in filter(_is_converted, plain.edge_stores):
        _to_edges(store)
    return plain


def _to_edges(store: EdgeStorage) -> None:
    adj_t, attr = store["adj_t"], _weights_name(store)
    if isinstance(store, GlobalStorage) and not {"num_nodes", "x", "pos", "batch"} & set(store):
        store.num_nodes = store.num_nodes  # adj_t may be all that tells
    del store["adj_t"]
    if "edge_index" not in store:
        restore_edges(store, adj_t.matrix, attr)


def _to_adj_t(store: EdgeStorage, model: EdgeStorage) -> None:
    old, attr, keep = held(model), _weights_name(model), "edge_index" in model
    assert old is not None
    same_weights = (
        attr == old.attr and attr in store if old.matrix.storage.has_weights else attr not in store
    )
    try:
        unchanged = same_weights and old.size() == store.size()[::-1] and agrees(old, store)
        adj_t = old if unchanged else compressed(store, attr, _recipe(old), keep)
    except ValueError:
        # PyG has left weights or nodes that do not fit the edges. Those may still be of use.
        store["adj_t"] = StaleTensor(old)
        return
    if not keep:
        sort_edges(store, attr, by_target=True)
        remove_edges(store, attr)
    store["adj_t"] = adj_t


def _weights_name(store: EdgeStorage) -> str | None:
    adj_t = held(store)
    assert adj_t is not None
    if "edge_index" in store or adj_t.attr not in store:
        return adj_t.attr or (WEIGHTS if adj_t.matrix.storage.has_weights else None)
    # ToCBM removes the weights that it takes, so those that bear the name now are others.
    return "adj_t_edge_weight" if adj_t.matrix.storage.has_weights else None


def _recipe(adj_t: CompressedTensor) -> Recipe:
    return _recipe(adj_t.blocks[0]) if adj_t.blocks else adj_t.matrix.storage.structure.recipe
