"""Gives each live step a register, and writes a program as csrc/bindings/program.cpp reads it."""

import struct
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from cbm_torch._compat.modes import outside_autograd
from cbm_torch._ops.blocks.code import NONE, Opcode, Step

_SCATTERS = Opcode.SCATTER_ADD, Opcode.SCATTER_MAX
_MAY_OVERWRITE = frozenset(range(Opcode.ADD, Opcode.DROPOUT + 1))  # their own operands
# In numbers. A block's registers should fit the first cache, and a chunk's messages the second.
_BLOCK_SIZE, _TASK_SIZE = 2**13, 2**14
_ROW_GROUP, _MOST_BLOCK_ROWS = 16, 256
# A dense product needs more rows, to repay reading its weight and writing that one's gradient.
_DENSE_BLOCK_ROWS, _DENSE_TASK_BLOCKS, _SMALL_WEIGHT = 96, 2, 2**10


def live_steps(steps: Sequence[Step], writers: Sequence[int] = ()) -> dict[int, Step]:
    """These steps, or else all that write to memory, and what they need, by their places."""
    originals: dict[int, int] = {}
    for place, step in enumerate(steps):
        if step.opcode is Opcode.DETACH:
            originals[place] = originals.get(step.a, step.a)
    live: dict[int, Step] = {}
    needed = set(writers or (place for place, step in enumerate(steps) if not step.width))
    for place, step in reversed(list(enumerate(steps))):
        if step.opcode is Opcode.GATHER_SUM:
            step = step._replace(opcode=Opcode.GATHER, a=NONE)
        if place in needed:
            live[place] = step._replace(
                a=originals.get(step.a, step.a), b=originals.get(step.b, step.b)
            )
            needed.update(live[place].inputs)
    return dict(reversed(live.items()))


def encode(steps: dict[int, Step]) -> Tensor:
    offsets, local_width, buffer_width = _allocate(steps)
    widths = {NONE: 0} | {place: step.width for place, step in steps.items()}
    has_dense = any(
        step.opcode in (Opcode.LINEAR, Opcode.WEIGHT_GRADIENT)
        and widths[step.a] * (step.width or widths[step.b]) > _SMALL_WEIGHT
        for step in steps.values()
    )
    fitting = _BLOCK_SIZE // (local_width + buffer_width) // _ROW_GROUP * _ROW_GROUP
    rows = _DENSE_BLOCK_ROWS if has_dense else min(max(fitting, _ROW_GROUP), _MOST_BLOCK_ROWS)
    blocks = _TASK_SIZE // (rows * max(buffer_width, _ROW_GROUP))
    words = [
        rows,
        rows * max(blocks, _DENSE_TASK_BLOCKS if has_dense else 1),
        local_width,
        buffer_width,
    ]
    for place, step in steps.items():
        words += step.opcode, step.function
        for name in (place, step.a, step.b):
            words += offsets.get(name, 0), widths[name]
        words += (
            step.tensor,
            step.index,
            step.other_tensor,
            step.other_index,
            step.outer,
            step.start,
        )
        words += struct.unpack("q", struct.pack("d", step.number))
    with outside_autograd():
        return torch.tensor(words, dtype=torch.int64, device="cpu")


def _allocate(steps: dict[int, Step]) -> tuple[dict[int, int], int, int]:
    """Each register's offset; the width of those that a block reuses; that of the messages."""
    messages = dict.fromkeys(step.a for step in steps.values() if step.opcode in _SCATTERS)
    last_uses = {operand: place for place, step in steps.items() for operand in step.inputs}
    offsets: dict[int, int] = {}
    free: dict[int, list[int]] = defaultdict(list)  # by width
    end = 0

    def release(place: int) -> None:
        for operand in dict.fromkeys(steps[place].inputs):
            if last_uses[operand] == place and operand not in messages:
                free[steps[operand].width].append(offsets[operand])

    for place, step in steps.items():
        if step.opcode in _MAY_OVERWRITE:
            release(place)
        if step.width and place not in messages:
            offsets[place] = free[step.width].pop() if free[step.width] else end
            end = max(end, offsets[place] + step.width)
        if step.opcode not in _MAY_OVERWRITE:
            release(place)
    local_width = end
    for place in messages:
        offsets[place], end = end, end + steps[place].width
    return offsets, local_width, end - local_width
