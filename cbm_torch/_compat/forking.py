"""Keeps threads usable in a forked child.

A child inherits OpenMP's record of its workers but not the workers, and would wait for them for
ever, in torch's operators as in ours. So they are ended before a fork, and both processes start
new ones at need. Intel's and LLVM's OpenMP start afresh in a child by themselves, but forget how
many threads were asked for.
"""

import os
import threading
import warnings

import torch

from cbm_torch._compat.native import ops

_fork = threading.local()


def _release_threads() -> None:
    _fork.is_safe, _fork.threads = False, torch.get_num_threads()
    _fork.is_safe = ops.release_threads()


def _check_threads() -> None:
    threads = _fork.threads if _fork.is_safe else 1
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
    if threads < _fork.threads:
        warnings.warn(
            "this forked process runs on one thread, as its OpenMP cannot start more after a "
            'fork. Start processes by "spawn" to use several.',
            stacklevel=2,
        )


os.register_at_fork(before=_release_threads, after_in_child=_check_threads)
