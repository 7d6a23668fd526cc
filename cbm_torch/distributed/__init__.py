"""A matrix whose rows are spread over the ranks of torch.distributed."""

from cbm_torch import _registrations  # noqa: F401
from cbm_torch.distributed.build import shard
from cbm_torch.distributed.files import load_shard
from cbm_torch.distributed.matrix import ShardedMatrix

__all__ = ["ShardedMatrix", "load_shard", "shard"]
