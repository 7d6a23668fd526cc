"""What the public matrix classes share: each is a thin face on a storage."""

from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import torch
from torch import Tensor

from cbm_torch._core.types import Shape, VectorLike
from cbm_torch._matrices.base import Storage

M = TypeVar("M", bound="Matrix")
# What to write in place of the members that a tensor or a SciPy matrix would have.
_REMEDIES = {
    name: remedy
    for names, remedy in [
        ("cpu cuda device", "it always lives on the CPU, so leave that out"),
        ("float double half bfloat16 astype dtype", "it suits x of every dtype, so leave that out"),
        ("clone copy detach coalesce contiguous", "it never changes, so leave that out"),
        ("to_dense todense toarray numpy", "call .to_scipy().toarray()"),
        ("indices values crow_indices col_indices tocsr tocoo data", "call .to_scipy() first"),
        ("matmul mm dot", "write A @ x"),
        ("transpose", "write A.T"),
        ("sum", "multiply by ones: A @ torch.ones(A.shape[1])"),
    ]
    for name in names.split()
}


class Matrix:
    __array_ufunc__ = None  # so that NumPy does not take it for an array of one object

    def __init__(self, storage: Storage) -> None:
        if not isinstance(storage, Storage):
            raise TypeError("make a matrix with compress(), from_edge_index() or shard()")
        self.storage = storage

    @property
    def shape(self) -> Shape:
        """The numbers of rows and of columns."""
        return self.storage.shape

    @property
    def T(self: M) -> M:
        """The transpose. Its plan is derived from this one's at first need, in linear time."""
        return type(self)(self.storage.T)

    def __matmul__(self, x: Tensor) -> Tensor:
        return self.storage.multiply(x)

    def __rmatmul__(self, x: Tensor) -> NoReturn:
        raise TypeError("a compressed matrix must be on the left; for x @ A, write (A.T @ x.T).T")

    def size(self, dim: int | None = None) -> torch.Size | int:
        """The shape, or one side of it, as for a tensor."""
        return torch.Size(self.shape) if dim is None else self.shape[dim]

    def t(self: M) -> M:
        """The transpose, `T`."""
        return self.T

    def to(self: M, *args: Any, **kwargs: Any) -> M:
        """The matrix itself, which suits features of every dtype. Another device is an error."""
        device = torch.empty(0, device="cpu").to(*args, **kwargs).device
        if device.type != "cpu":
            raise ValueError(
                f"a compressed matrix lives on the CPU; on {device}, use a torch sparse tensor "
                "or edge_index"
            )
        return self

    if not TYPE_CHECKING:  # or every misspelt member would pass the type checker

        def __getattr__(self, name: str) -> NoReturn:
            advice = f"; {_REMEDIES[name]}" if name in _REMEDIES else ""
            raise AttributeError(f"a {type(self).__name__} has no attribute {name!r}{advice}")

    def scale(self: M, left: VectorLike | None = None, right: VectorLike | None = None) -> M:
        """Multiplies rows and columns by numbers, which may require gradients.

        Args:
            left: a vector of shape [rows].
            right: a vector of shape [columns].

        Returns:
            diag(left) A diag(right), which shares this matrix's plan.

        >>> cbm.compress(torch.ones(2, 2)).scale(left=[1, 10]) @ torch.ones(2)
        tensor([ 2., 20.])
        """
        return type(self)(self.storage.scale(left, right))
