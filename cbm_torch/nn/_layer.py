"""The one mechanism behind every compressed layer.

A layer runs PyG's own `forward`, with an `Adjacency` where the graph would be. That is no tensor,
so PyG skips its normalisation and hands it to `propagate`, which a stand-in for the layer answers
with one product. Whatever is no such product goes to PyG unchanged.
"""

import copy
import warnings
from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from cbm_torch._compat import edits
from cbm_torch._compat.modes import (
    is_plain_tensor,
    is_recording_portably,
    lasting_tensors,
    unrecorded,
    varies,
)
from cbm_torch._storage.scaled import DTYPES, ScaledMatrix
from cbm_torch._substitute import cache
from cbm_torch._substitute.adjacency import Adjacency, Form, edges_of, from_compressed
from cbm_torch._substitute.request import Call, request_for, sources
from cbm_torch.adj_t import CompressedTensor
from cbm_torch.matrix import REDUCTIONS


class _StandIn:
    """A layer with some attributes replaced, which leaves the layer itself to other threads."""

    def __init__(self, layer: MessagePassing, **replaced: Any) -> None:
        self.__dict__["_layer"] = layer
        for name, value in replaced.items():
            self.__dict__[name] = value

    def __getattr__(self, name: str) -> Any:
        return getattr(self._layer, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._layer, name, value)


class CompressedLayer(MessagePassing):
    """Comes before a PyG layer among the bases, and makes it multiply through our kernel."""

    stock: ClassVar[Any]
    _stock_forward: ClassVar[edits.Methods]
    _stock_steps: ClassVar[edits.Methods]
    # The method and `subtract`, as a plain tuple, so that a pickled layer names no private class.
    _compression: tuple[str, bool | None] = ("auto", None)
    _cached_edge_index: Any

    # PyG replaces a class's `propagate` by generated code that cannot explain. Subclasses must
    # start from the general one.
    propagate = MessagePassing.propagate

    def __init_subclass__(cls, stock: Any = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if stock is not None:
            cls.stock = stock
            cls._stock_forward = edits.original_methods(stock, ["forward"])
            # Ours may widen a step of PyG's, but only one that is PyG's still.
            originals = edits.message_methods(stock)
            cls._stock_steps = {
                name: vars(cls).get(name, method) for name, method in originals.items()
            }

    def __prepare_scriptable__(self) -> MessagePassing:
        """TorchScript gets PyG's layer, with the same parameters."""
        twin = copy.copy(self)
        if type(self).__module__.startswith("cbm_torch."):
            warnings.warn(
                "TorchScript cannot run the compressed product, and puts PyG's layer into the "
                "model that it was given. Script a copy.deepcopy to keep the original fast.",
                stacklevel=2,
            )
            twin.__class__ = self.stock
            twin.inspector = copy.copy(self.inspector)
            twin.inspector._cls = self.stock
            twin._set_jittable_templates()
            if self._cached_adjacency() is not None:
                twin._cached_edge_index = None
        return twin

    def _normalization(self) -> tuple[bool, int]:
        """Whether PyG's layer normalises its graph, and the weight of the loops that it adds."""
        return False, 0

    def _forward(self, **call: Any) -> Tensor:
        if isinstance(call["edge_index"], CompressedTensor):
            call["edge_index"] = call["edge_index"].matrix
        adjacency = self._adjacency(call) if self._is_product(call["x"]) else None
        return self._through_pyg(call) if adjacency is None else self._through(adjacency, call)

    def _through(self, adjacency: Adjacency, call: Call) -> Tensor:
        def propagate(_: Adjacency, x: Any, **__: Any) -> Tensor:
            return adjacency.multiply(x if isinstance(x, Tensor) else x[0], self._reduce)

        stand_in = _StandIn(self, propagate=propagate)
        return self.stock.forward(stand_in, **{**call, "edge_index": adjacency})

    def _through_pyg(self, call: Call) -> Tensor:
        graph, x = call["edge_index"], sources(call["x"])
        layer: Any = self
        if isinstance(graph, ScaledMatrix):
            with unrecorded() if is_recording_portably() else nullcontext():
                edge_index, weight = edges_of(graph)
            if weight is not None and "edge_weight" not in call:
                raise ValueError(f"{self} can take a scaled adj_t only as a plain sum or mean")
            call["edge_index"] = edge_index.to(x.device)
            if "edge_weight" in call:
                call["edge_weight"] = None if weight is None else weight.to(x)
            if "size" in call:
                call["size"] = graph.shape[1], graph.shape[0]
        elif isinstance(graph, Tensor) and (graph.layout, graph.dtype) == (
            torch.strided,
            torch.int32,
        ):
            call["edge_index"] = graph.long()  # PyG on torch 2.13 gets wrong gradients from int32
        cached = self._cached_adjacency()
        if cached is not None:
            # An explanation's masks follow the order of the edges that were passed.
            edges = None if self.explain else self._as_pyg_caches(cached, x)
            layer = _StandIn(self, _cached_edge_index=edges, cached=False)
        return self.stock.forward(layer, **call)

    def _as_pyg_caches(self, cached: Adjacency, x: Tensor) -> tuple[Tensor, Tensor | None]:
        reverse, was_sparse = self._cached_origin()
        with unrecorded():
            edge_index, weight = cached.edges(reverse)
            weight = weight.to(x.dtype)
            if was_sparse:
                adj_t = torch.sparse_coo_tensor(
                    edge_index.flip(0), weight, cached.matrix.shape, check_invariants=False
                )
                return adj_t.to_sparse_csr().to(x.device), None
            return edge_index.to(x.device), weight.to(x.device)

    @property
    def _reduce(self) -> Any:
        return "sum" if self.aggr == "add" else self.aggr

    @property
    def _reverses(self) -> bool:
        return self.flow == "target_to_source"

    def _obstacle(self) -> str | None:
        """What keeps this layer's propagation from being a product with a fixed matrix."""
        is_patched = self.stock.forward is not self._stock_forward["forward"]
        if is_patched or edits.has_own_normalization(self.stock):
            return f"PyG's {self.stock.__name__} has been patched"
        if step := edits.replaced_method(self, self._stock_steps):
            return f"it defines its own {step}"
        if edits.has_own_propagate(self, self.stock):
            return "it defines its own propagate"
        if self._reduce not in REDUCTIONS:
            return f"its aggregation, {self.aggr}, is none of {', '.join(REDUCTIONS)}"
        # PyG reads `aggr` for a sparse graph, and calls `aggr_module` for an edge list.
        if edits.plain_reduction(self.aggr_module) != self._reduce:
            return f"its aggr_module is hooked, or is not a plain {self._reduce} as its aggr says"
        if self.explain:
            return "it is being explained"
        return "it has hooks on its messages" if edits.has_message_hooks(self) else None

    def _is_product(self, features: Any) -> bool:
        x = sources(features)
        if not (is_plain_tensor(x) and x.is_cpu and x.dtype in DTYPES and x.dim() >= 2):
            return False
        if is_recording_portably():
            return False
        if not isinstance(features, Tensor) and (self._reverses or self._normalization()[0]):
            return False
        return self.node_dim in (-2, x.dim() - 2) and self._obstacle() is None

    def _cached_adjacency(self) -> Adjacency | None:
        # It lives where PyG keeps its own, so that whatever clears one clears the other, and as a
        # plain tuple, so that a pickled layer names no private class.
        cached = getattr(self, "_cached_edge_index", None)
        return Adjacency(*cached[:2]) if cached and isinstance(cached[0], ScaledMatrix) else None

    def _cached_origin(self) -> tuple[bool, bool]:
        """Whether the cached graph came with the flow reversed, and whether as a sparse tensor."""
        return self._cached_edge_index[2:] or (self._reverses, False)

    def _adjacency(self, call: Call) -> Adjacency | None:
        form = Form(*self._normalization(), self._reverses)
        lasting = form.normalize and getattr(self, "cached", False)
        if form.normalize and getattr(self, "_cached_edge_index", None) is not None:
            if (cached := self._cached_adjacency()) is not None:
                reverse, was_sparse = self._cached_origin()
                only_sums = cached.loops is not None or was_sparse
                changed = reverse != form.reverse or (was_sparse and not self.fuse)
                return None if changed or (only_sums and self._reduce != "sum") else cached
            # PyG cached this graph itself, already normalised.
            graph, weight = self._cached_edge_index
            call = {"x": call["x"], "edge_index": graph, "edge_weight": weight}
            form = Form(False, 0, form.reverse)
        if isinstance(call["edge_index"], ScaledMatrix):
            if call.get("edge_weight") is not None:
                raise ValueError(
                    "edge_weight cannot go with a compressed adj_t, which has no order of edges; "
                    "pass edge_index, or put the weights in the matrix"
                )
            adj_t = call["edge_index"]
            lasting = lasting and not (varies(adj_t._left) or varies(adj_t._right))
            if lasting and not torch.compiler.is_compiling():
                with lasting_tensors():
                    adjacency: Adjacency | None = from_compressed(adj_t, form)
            else:
                adjacency = from_compressed(adj_t, form)
        else:
            if _is_sparse(call["edge_index"]) and not self.fuse:
                return None  # some layers' messages then leave the matrix's values out
            width = self._width(sources(call["x"]))
            recipe = self._compression
            request = request_for(id(self), call, form, self._reduce, width, lasting, recipe)
            adjacency = None if request is None else cache.look_up(request)
        if adjacency is None or (adjacency.loops is not None and self._reduce != "sum"):
            return None
        if lasting and hasattr(self, "_cached_edge_index") and not torch.compiler.is_exporting():
            origin = form.reverse, _is_sparse(call["edge_index"])
            self._cached_edge_index = adjacency.matrix, adjacency.loops, *origin
        return adjacency

    def _width(self, x: Tensor) -> int:
        """The width of PyG's messages."""
        return x.shape[-1]


def _is_sparse(graph: object) -> bool:
    return isinstance(graph, Tensor) and graph.layout != torch.strided
