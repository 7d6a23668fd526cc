"""All talk between ranks.

Gloo hangs or aborts if ranks disagree on a message's size, or if one raises and never calls. So
ranks first compare a few numbers of fixed size, and then all go on or all raise.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor

from cbm_torch._matrices.base import Holders

_FACTS = 8


class Ranks(Holders):
    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                'call torch.distributed.init_process_group("gloo") first, under torchrun'
            )
        self.group = group
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)

    def gather(self, *numbers: int) -> list[list[int]]:
        """For each number, its value on every rank."""
        own = torch.tensor([*numbers, *[0] * (_FACTS - len(numbers))])
        everyone = [torch.empty_like(own) for _ in range(self.size)]
        with _contact():
            dist.all_gather(everyone, own, self.group)
        return torch.stack(everyone, 1)[: len(numbers)].tolist()

    @contextmanager
    def together(self) -> Iterator[dict[str, int]]:
        facts: dict[str, int] = {}
        try:
            yield facts
        except Exception:
            self.gather(1)
            raise
        failed, *values = self.gather(0, *facts.values())
        if any(failed):
            raise ValueError(f"rank {failed.index(1)} had bad input; its own error names the cause")
        for name, found in zip(facts, values, strict=True):
            if len(set(found)) > 1:
                raise ValueError(f"the ranks disagree on {name}: {found}")

    def total(self, values: Tensor) -> Tensor:
        with _contact():
            dist.all_reduce(values, group=self.group)
        return values

    def largest(self, values: Tensor) -> Tensor:
        with _contact():
            dist.all_reduce(values, dist.ReduceOp.MAX, self.group)
        return values

    def any(self, holds: bool) -> bool:
        return any(self.gather(holds)[0])

    def swap(self, rows: Tensor, sending: list[int], receiving: list[int]) -> Callable[[], Tensor]:
        """Starts to send each rank its run of rows. The function returned waits for theirs."""
        arrived = rows.new_empty(sum(receiving), *rows.shape[1:])
        with _contact():
            work = dist.all_to_all_single(
                arrived, rows.contiguous(), receiving, sending, self.group, async_op=True
            )

        def wait() -> Tensor:
            with _contact():
                work.wait()
            return arrived

        return wait


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RuntimeError(
            f"another rank has stopped, or did not answer in time: {error}"
        ) from error
