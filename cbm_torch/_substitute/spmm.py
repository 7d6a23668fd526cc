"""A sparse tensor times a dense one, by any of torch's functions for that."""

from functools import partial
from typing import TypeGuard

import torch
from torch import Tensor

from cbm_torch._compat import subclasses
from cbm_torch._compat.modes import is_dense, is_plain_tensor, varies
from cbm_torch._ops.weighted_extrema import first_extremum
from cbm_torch._substitute import graphs, scope
from cbm_torch._substitute.deferred import plain
from cbm_torch._substitute.scope import Answer, Decline, Known

_EXTREMA = {"amax": True, "max": True, "amin": False, "min": False}


def product(
    matrix: object = None,
    x: object = None,
    *rest: object,
    takes_vectors: bool = False,
    masks_gradient: bool = False,
    **options: object,
) -> Answer | None:
    if not _is_sparse(matrix):
        return None
    if rest or options:
        raise Decline("it has further arguments")
    return _multiplied(matrix, _checked(matrix, x, takes_vectors, masks_gradient), "sum")


def sparse_mm(
    matrix: object = None, x: object = None, reduce: object = None, *rest: object, **options: object
) -> Answer | None:
    if reduce is None or rest or options or not _is_sparse(matrix):
        return product(matrix, x, *rest, takes_vectors=False, masks_gradient=True, **options)
    x = _checked(matrix, x, takes_vectors=False, masks_gradient=True)
    if matrix.layout != torch.sparse_csr or reduce not in ("sum", "mean", *_EXTREMA):
        raise Decline(f"torch has no {reduce} for this layout")
    if reduce not in _EXTREMA:
        return _multiplied(matrix, x, str(reduce))
    with scope.declining_bad_graphs():
        graph, values = graphs.of_sparse(matrix)
    out, _ = extremum(graph, matrix.col_indices(), values, x, _EXTREMA[str(reduce)])
    return Answer(out, "a search along the edges")


def addmm(
    term: object = None,
    matrix: object = None,
    x: object = None,
    *rest: object,
    beta: object = 1,
    alpha: object = 1,
    masks_gradient: bool = False,
    **options: object,
) -> Answer | None:
    if not _is_sparse(matrix):
        return None
    x = _checked(matrix, x, False, masks_gradient)
    if rest or options or not (isinstance(beta, int | float) and isinstance(alpha, int | float)):
        raise Decline("it has further arguments")
    shape = matrix.shape[0], x.shape[1]
    if not (is_dense(term) and term.dtype == x.dtype and term.shape in (shape, shape[1:])):
        raise Decline("the term to add is not a dense matrix or row that fits")
    if alpha == 0 or beta == 0:
        raise Decline("alpha or beta is 0")
    out, by = _multiplied(matrix, x, "sum")
    assert isinstance(out, Tensor)
    return Answer((out if alpha == 1 else out.mul_(alpha)).add_(term, alpha=beta), by)


def extremum(
    graph: graphs.Graph, columns: Tensor, values: Tensor | None, x: Tensor, largest: bool
) -> tuple[Tensor, Tensor]:
    total = x.detach().sum() + (0 if values is None else values.detach().sum())
    if not (len(columns) and total.isfinite()):
        raise Decline("there are no entries, or some are not finite")
    return first_extremum(graph.edges, columns, values, x, largest)


def checked_operand(x: object, columns: int, dims: tuple[int, ...]) -> Tensor:
    x = plain(x)
    if not is_dense(x):
        raise Decline("the right operand is not a dense CPU tensor")
    scope.require_full_precision(x)
    if x.dim() not in dims or x.shape[-2 if x.dim() > 1 else 0] != columns:
        raise Decline("the shapes are not those of a plain product")
    return x


def _is_sparse(matrix: object) -> TypeGuard[Tensor]:
    return is_plain_tensor(matrix) and matrix.layout != torch.strided


def _checked(matrix: Tensor, x: object, takes_vectors: bool, masks_gradient: bool) -> Tensor:
    if not graphs.is_matrix(matrix):
        raise Decline("the left operand is not a COO, CSR or CSC matrix on the CPU")
    x = checked_operand(x, matrix.shape[1], (1, 2) if takes_vectors else (2,))
    if x.dtype != matrix.dtype:
        raise Decline("the operands differ in dtype")
    if varies(matrix):
        is_masked = masks_gradient or subclasses.masks_its_gradient(matrix)
        if not is_masked or matrix.layout == torch.sparse_csc:
            raise Decline("torch gives the sparse operand a dense gradient")
    return x


def _multiplied(matrix: Tensor, x: Tensor, reduce: str) -> Answer:
    with scope.declining_bad_graphs():
        graph, values = graphs.of_sparse(matrix)
    storage = graph.matrix(values, graphs.width_of(x), reduce, scope.compression())
    return Answer(storage.multiply(x, reduce), graphs.described(storage))


_NEVER = 2**63  # is the first argument dense
_with_vectors = partial(product, takes_vectors=True)
SUBSTITUTIONS = {
    torch.mm: Known("mm or spmm", product, _NEVER),  # torch reports both as mm
    Tensor.mm: Known("mm or spmm", product, _NEVER),
    torch.matmul: Known("matmul", _with_vectors, _NEVER),
    Tensor.matmul: Known("matmul", _with_vectors, _NEVER),
    Tensor.__matmul__: Known("matmul", _with_vectors, _NEVER),
    torch.sparse.mm: Known("sparse.mm", sparse_mm, _NEVER),
    torch.addmm: Known("addmm", addmm),
    Tensor.addmm: Known("addmm", addmm),
    torch.sparse.addmm: Known("sparse.addmm", partial(addmm, masks_gradient=True)),
}
