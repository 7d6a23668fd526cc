"""The one mechanism behind the converted layers.

A layer runs PyG's own `forward`, with an `Adjacency` where the graph would be. That is no tensor,
so PyG skips its normalisation and hands it to `propagate`, which answers with one product. Whatever
is no such product goes to PyG unchanged, where the general substitutions still watch it. This
shortcut exists because it skips the normalisation, and takes a compressed adj_t under a compiler.

    forward → _route → _adjacency → PyG's forward → propagate → Adjacency.multiply
"""

import copy
import warnings
from contextlib import nullcontext
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from cbm_torch._compat import pyg_edits, pyg_sources, pyg_templates
from cbm_torch._compat.modes import (
    is_plain_tensor,
    is_recording_portably,
    is_traced,
    lasting_tensors,
    unrecorded,
    varies,
)
from cbm_torch._compat.ties import LAYERS, WATCHING
from cbm_torch._core.types import DTYPES, OptTensor
from cbm_torch._matrices.public import Matrix
from cbm_torch._substitute import graphs, scope
from cbm_torch._substitute.deferred import Deferred, plain
from cbm_torch._substitute.mode import unwatched, watched
from cbm_torch.adj_t import CompressedTensor
from cbm_torch.matrix import CompressedMatrix
from cbm_torch.nn._adjacency import (
    Adjacency,
    Features,
    Form,
    Size,
    edges_of,
    from_compressed,
    from_edges,
    from_sparse,
    sources,
)

Graph = Tensor | Matrix  # or torch_sparse's SparseTensor, which is left to PyG


class Route(NamedTuple):
    """What to give PyG's `forward`."""

    layer: Any  # PyG's types know neither our layers as their own, nor an Adjacency as a graph
    graph: Any
    edge_weight: OptTensor = None
    size: Any = None


class CompressedLayer(pyg_templates.OwnPropagate):
    """Comes before a PyG layer among the bases, and makes it multiply through our kernel."""

    _fault: ClassVar[str | None] = None  # a broken tie, found early, as a compiler could not
    _stock_steps: ClassVar[pyg_edits.Methods]
    _takes_weights: ClassVar[bool] = True
    # The method and `subtract`, as a plain tuple, so that a pickled layer names no private class.
    _compression: scope.Compression = scope.DEFAULT
    _has_own_compression = False
    _cached_edge_index: Any

    def __init_subclass__(cls, stock: type[MessagePassing] | None = None, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if stock is not None:
            cls.stock = stock
            originals = pyg_edits.layer_methods(stock)
            # Ours may widen one of PyG's steps.
            own = {
                name: vars(cls)[name] for name in originals.keys() & vars(cls).keys() - {"forward"}
            }
            cls._stock_steps = originals | own
            if stock is not MessagePassing:
                cls._fault = WATCHING.fault or LAYERS.fault or pyg_sources.of_layer(stock).fault

    def propagate(self, edge_index: Any, size: Any = None, **kwargs: Any) -> Tensor:
        if isinstance(edge_index, Adjacency):
            with unwatched():
                x, weights = plain(sources(kwargs["x"])), edge_index.learned_weights
                x = x if is_traced() else graphs.kept_apart(x, weights, self._reduce)
                return edge_index.multiply(x, self._reduce)
        # The one that PyG generated for its class is quicker, but knows only that class's steps.
        is_general = self.explain or self.decomposed_layers > 1 or not self._is_ours()
        owner = MessagePassing if is_general else self.stock
        with watched(self._chosen_compression):
            return owner.propagate(self, edge_index, size=size, **kwargs)

    def __prepare_scriptable__(self) -> MessagePassing:
        """TorchScript gets PyG's layer, with the same parameters."""
        if not self._is_ours():
            return pyg_templates.scriptable(self)
        warnings.warn(
            "TorchScript cannot run the compressed product, and puts PyG's layer into the "
            "model that it was given. Script a copy.deepcopy to keep the original fast.",
            stacklevel=2,
        )
        twin = pyg_templates.as_instance_of(self.stock, self)
        if self._cached_adjacency() is not None:
            vars(twin)["_cached_edge_index"] = None
        return twin

    def compress_with(self, method: str, subtract: bool | None) -> None:
        if not self._has_own_compression:
            self._compression = method, subtract

    def obstacle(self) -> str | None:
        """What keeps this layer's propagation from being a product with a fixed matrix."""
        return self._fault or pyg_edits.edit_of(
            self, self.stock, self._stock_steps, CompressedLayer.propagate
        )

    def _normalization(self) -> tuple[bool, int]:
        """Whether PyG's layer normalises its graph, and the weight of the loops that it adds."""
        return False, 0

    def _width(self, x: Tensor) -> int:
        """The width of PyG's messages."""
        return x.shape[-1]

    def _route(
        self, x: Features, graph: Graph, edge_weight: OptTensor = None, size: Size = None
    ) -> Route:
        if isinstance(graph, CompressedTensor):
            graph = graph.matrix
        with unwatched():
            adjacency = (
                self._adjacency(x, graph, edge_weight, size) if self._is_product(x) else None
            )
            if adjacency is None:
                return self._route_to_pyg(sources(x), graph, edge_weight, size)
            if not is_traced():
                scope.note(self.stock.__name__, graphs.described(adjacency.storage), answered=True)
            return Route(self, adjacency)

    def _is_product(self, features: Features) -> bool:
        x = sources(features)
        if not (
            (is_plain_tensor(x) or isinstance(x, Deferred))
            and x.is_cpu
            and x.dtype in DTYPES
            and x.dim() >= 2
        ):
            return False
        if is_recording_portably():
            return False
        if not isinstance(features, Tensor) and (self._reverses or self._normalization()[0]):
            return False
        return self.node_dim in (-2, x.dim() - 2) and self.obstacle() is None

    def _adjacency(
        self, x: Features, graph: Graph, edge_weight: OptTensor, size: Size
    ) -> Adjacency | None:
        normalize, loop_weight = self._normalization()
        lasting = normalize and hasattr(self, "_cached_edge_index") and bool(self.cached)
        width = self._width(sources(x)) * sources(x).shape[:-2].numel()
        compression = (
            scope.DEFAULT if is_traced() else self._chosen_compression or scope.compression()
        )
        form = Form(
            normalize, loop_weight, self._reverses, self._reduce, lasting, compression, width
        )
        if normalize and getattr(self, "_cached_edge_index", None) is not None:
            if (cached := self._cached_adjacency()) is not None:
                return cached if self._still_suits(cached) else None
            # PyG cached this graph itself, already normalised.
            graph, edge_weight = self._cached_edge_index
            form = form._replace(normalize=False, loop_weight=0, lasting=True)
        if isinstance(graph, Matrix):
            if edge_weight is not None:
                raise ValueError(
                    "edge_weight cannot go with a compressed adj_t, which has no order of edges; "
                    "pass edge_index, or put the weights in the matrix"
                )
            lasting = lasting and not (varies(graph.storage.left) or varies(graph.storage.right))
            with lasting_tensors() if lasting and not is_traced() else nullcontext():
                adjacency: Adjacency | None = from_compressed(graph.storage, form)
        elif not isinstance(graph, Tensor):
            return None
        elif _is_sparse(graph):
            # Without fusing, some layers' messages leave the matrix's values out.
            adjacency = from_sparse(graph, form) if self.fuse else None
        else:
            adjacency = from_edges(x, graph, edge_weight, size, form)
        if adjacency is None or (adjacency.loops is not None and self._reduce != "sum"):
            return None
        if lasting and not torch.compiler.is_exporting():
            kind = type(graph) if isinstance(graph, Matrix) else CompressedMatrix
            origin = form.reverse, _is_sparse(graph)
            self._cached_edge_index = kind(adjacency.storage), adjacency.loops, *origin
        return adjacency

    def _route_to_pyg(self, x: Tensor, graph: Graph, edge_weight: OptTensor, size: Size) -> Route:
        if isinstance(graph, Matrix):
            size = graph.shape[1], graph.shape[0]
            with unrecorded() if is_recording_portably() else nullcontext():
                graph, edge_weight = edges_of(graph.storage)
            if edge_weight is not None and not self._takes_weights:
                raise ValueError(f"{self} can take a scaled adj_t only as a plain sum or mean")
            graph = graph.to(x.device)
            edge_weight = None if edge_weight is None else edge_weight.to(x)
        elif isinstance(graph, Tensor) and graph.dtype == torch.int32 and not _is_sparse(graph):
            graph = graph.long()  # PyG on torch 2.13 gets wrong gradients from int32
        if (cached := self._cached_adjacency()) is None:
            return Route(self, graph, edge_weight, size)
        # PyG must find its own kind of cache, on a copy, as other threads may be using this layer.
        twin = copy.copy(self)
        twin.cached, twin.propagate = False, self.propagate  # type: ignore[assignment,method-assign]
        # An explanation's masks follow the order of the edges that were passed.
        twin._cached_edge_index = (
            None if self.explain else cached.for_pyg(x, *self._cached_origin())
        )
        return Route(twin, graph, edge_weight, size)

    def _cached_adjacency(self) -> Adjacency | None:
        # It lives where PyG keeps its own, so that whatever clears one clears the other, and as a
        # plain tuple, so that a pickled layer names no private class.
        cached = getattr(self, "_cached_edge_index", None)
        is_ours = cached and isinstance(cached[0], Matrix)
        return Adjacency(cached[0].storage, cached[1]) if cached and is_ours else None

    def _cached_origin(self) -> tuple[bool, bool]:
        """Whether the cached graph came with the flow reversed, and whether as a sparse tensor."""
        return self._cached_edge_index[2:] or (self._reverses, False)

    def _still_suits(self, cached: Adjacency) -> bool:
        """The layer's settings may have changed since it cached its graph."""
        reverse, was_sparse = self._cached_origin()
        if reverse != self._reverses or (was_sparse and not self.fuse):
            return False
        return self._reduce == "sum" or (cached.loops is None and not was_sparse)

    def _is_ours(self) -> bool:
        return type(self).__module__.startswith("cbm_torch.")

    @property
    def _chosen_compression(self) -> scope.Compression | None:
        """None leaves the choice to an `accelerated()` around the layer."""
        return None if self._compression == scope.DEFAULT else self._compression

    @property
    def _reduce(self) -> str:
        return pyg_edits.reduction_of(self)

    @property
    def _reverses(self) -> bool:
        return self.flow == "target_to_source"


pyg_templates.keep_propagate(CompressedLayer)


def _is_sparse(graph: object) -> bool:
    return isinstance(graph, Tensor) and graph.layout != torch.strided
