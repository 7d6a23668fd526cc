"""Forks under Intel's or LLVM's OpenMP, which Conda's torch uses in place of GNU's."""

import os
import sys
from ctypes.util import find_library

import pytest
from graphs import run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="preloads a library, reads /proc")

# Each line is a child's number of threads, and whether it has started any.
FORKS = """
import ctypes, os, signal, sys, numpy as np, torch, cbm_torch as cbm
for library in sys.argv[1:]:
    ctypes.CDLL(library, os.RTLD_GLOBAL)
torch.set_num_threads(3)
A, x = cbm.compress(np.random.default_rng(0).random((3000, 900)) < 0.1), torch.rand(900, 128)
expected = A @ x

def fork(generations=1):
    if os.fork() == 0:
        signal.alarm(60)
        assert torch.equal((A @ x).exp(), expected.exp())
        print(torch.get_num_threads(), len(os.listdir("/proc/self/task")) > 1, flush=True)
        if generations > 1:
            fork(generations - 1)
        os._exit(0)
    assert os.wait()[1] == 0

fork()
fork()  # with no work since the last
assert torch.equal(A @ x, expected)
fork(generations=2)
"""


@pytest.fixture(params=["iomp5", "omp"])
def library(request):
    found = find_library(request.param)
    if found is None:
        pytest.skip(f"lib{request.param} is not installed")
    return found


def assert_every_child_has_threads(*libraries, **variables):
    result = run_python("-c", FORKS, *libraries, env=os.environ | variables)
    assert result.stdout.splitlines() == ["3 True"] * 4
    assert "runs on one thread" not in result.stderr


def test_every_child_keeps_its_threads(library):
    assert_every_child_has_threads(LD_PRELOAD=library)


def test_a_run_time_that_torch_does_not_use_changes_nothing(library):
    assert_every_child_has_threads(library)
