"""A pytest plugin for builds that are slow to test: `-p sampling --sample N`.

It keeps N cases of each test, and fails the run unless every native operator was called. It leaves
out the tests that start another Python, read real graphs, or run torch's compiler.
"""

import os
import random
import re
from collections import defaultdict

import pytest

_uncalled = set()


def pytest_addoption(parser):
    parser.addoption("--sample", type=int, default=1, help="how many cases of each test to run")


def pytest_sessionstart():
    import graphs
    import torch

    from cbm_torch._compat.native import ops

    def watched(name, operator):
        return lambda *args: _uncalled.discard(name) or operator(*args)

    for full_name in torch._C._dispatch_get_all_op_names():
        space, _, name = full_name.partition("::")
        if space == "cbm_native":
            _uncalled.add(name)
            setattr(ops, name, watched(name, getattr(ops, name)))
    assert _uncalled
    os.environ.pop("CBM_TEST_DATA", None)
    graphs.run_python = lambda *_, **__: pytest.skip("a sample starts no other Python")


def pytest_collection_modifyitems(config, items):
    from cbm_torch._ops import kernel

    cases = defaultdict(list)
    for item in items:
        chosen = item.callspec.params if hasattr(item, "callspec") else {}
        runs_here = chosen.get("target", "baseline") in kernel.TARGETS and (
            chosen.get("backend") != "mkl" or kernel.HAS_MKL
        )
        if runs_here and not re.search("compile|opcheck", item.originalname):
            # Each instruction set and layout has its own kernels, so each gets its own sample.
            group = item.path, item.originalname, chosen.get("target"), chosen.get("layout")
            cases[group].append(item)
    count, draw = config.getoption("sample"), random.Random(0)
    kept = {item for group in cases.values() for item in draw.sample(group, min(count, len(group)))}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def pytest_sessionfinish(session):
    if _uncalled:
        print(f"\nNo test called these native operators: {', '.join(sorted(_uncalled))}")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
