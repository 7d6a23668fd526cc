"""The sharded matrix."""

from torch import Tensor

from cbm_torch._matrices.public import Matrix
from cbm_torch._matrices.state import State
from cbm_torch.distributed._storage import Boundary, ShardedStorage  # pickles name Boundary here
from cbm_torch.matrix import CompressedMatrix


class ShardedMatrix(Matrix):
    """Make one with `shard`. Vectors, features and scales are each rank's own part.

    All ranks must make the same products in the same order, backward passes included.

    `shape` is that of the whole. `A @ x` takes this rank's rows of x, and gives its rows of A x.

    >>> import torch.distributed as dist
    >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    >>> A = cbm.distributed.shard(torch.tensor([[0.0, 2.0], [1.0, 0.0]]))
    >>> (A.T @ torch.ones(2)).tolist(), A.degrees().tolist()
    ([1.0, 2.0], [2.0, 1.0])
    >>> dist.destroy_process_group()
    """

    storage: ShardedStorage

    @property
    def nbytes(self) -> int:
        """This rank's plans and routes."""
        remote, rows, shared, *_ = self.storage.boundary
        return self.storage.local.nbytes + remote.nbytes + rows.nbytes + shared.nbytes

    def degrees(self) -> Tensor:
        """The sums of this rank's rows, in float64. `A.T.degrees()` gives those of its columns."""
        return self.storage.weighted_row_sums().clone()

    def __repr__(self) -> str:
        rank, rows = self.storage.holders.rank, self.storage.sides[0]
        return f"ShardedMatrix(shape={self.shape}, rank={rank}, rows={rows})"

    def __getstate__(self) -> State:
        storage = self.storage
        remote, *routes = storage.boundary
        return {
            "_holders": storage.holders,
            "_shape": storage.stored_shape,
            "_local": CompressedMatrix(storage.local),
            "_boundary": (CompressedMatrix(remote), *routes),
            "_transposed": storage.transposed,
            "_left": storage.left,
            "_right": storage.right,
        }

    def __setstate__(self, state: State) -> None:
        remote, *routes = state["_boundary"]
        boundary = Boundary(remote.storage, *routes)
        whole = ShardedStorage(
            state["_holders"], state["_shape"], state["_local"].storage, boundary
        )
        oriented = whole.T if state["_transposed"] else whole
        self.storage = oriented.with_scales(state["_left"], state["_right"])
