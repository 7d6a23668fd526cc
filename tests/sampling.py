"""A pytest plugin for builds that are slow to test: `-p sampling --sample N`.

It keeps N cases of each test, and fails the run unless every native operator was called. It leaves
out the tests that start another program, read real graphs, or run torch's compiler.
"""

import os
import random
import re
import subprocess
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

# Cases that differ in one of these run different kernels, so each kind gets its own sample.
KINDS = "target", "layout", "name", "kind", "score"
_uncalled = set()


def _watch(name):
    def call(*args):
        _uncalled.discard(name)
        return operator(*args)

    operator, call.default = getattr(torch.ops.cbm_native, name), call
    setattr(torch.ops.cbm_native, name, call)
    _uncalled.add(name)


# Before the package is imported, as it calls some operators only then.
torch.ops.load_library(Path(find_spec("cbm_torch").origin).with_name("_C.abi3.so"))
for _full_name in torch._C._dispatch_get_all_op_names():
    if _full_name.startswith("cbm_native::"):
        _watch(_full_name.removeprefix("cbm_native::"))
_uncalled.remove("release_threads")  # only a fork calls it


def pytest_addoption(parser):
    parser.addoption("--sample", type=int, default=1, help="how many cases of each test to run")


def pytest_sessionstart():
    os.environ.pop("CBM_TEST_DATA", None)


@pytest.fixture(autouse=True)
def _no_other_programs(monkeypatch):
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: pytest.skip("it starts a program"))


def pytest_collection_modifyitems(config, items):
    from cbm_torch._ops import kernel

    cases = defaultdict(list)
    for item in items:
        chosen = item.callspec.params if hasattr(item, "callspec") else {}
        runs_here = chosen.get("target", "baseline") in kernel.TARGETS and (
            chosen.get("backend") != "mkl" or kernel.HAS_MKL
        )
        if runs_here and not re.search("compile|opcheck", item.originalname):
            kind = tuple(str(chosen.get(name)) for name in KINDS)
            cases[item.path, item.originalname, kind].append(item)
    count, draw = config.getoption("sample"), random.Random(0)
    kept = {item for group in cases.values() for item in draw.sample(group, min(count, len(group)))}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def pytest_sessionfinish(session):
    if _uncalled:
        print(f"\nNo test called these native operators: {', '.join(sorted(_uncalled))}")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
