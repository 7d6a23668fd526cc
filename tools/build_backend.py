"""The setuptools backend, made to build against the torch that the user already has.

Naming torch in `build-system.requires` would download a second one, with gigabytes of CUDA, into
pip's isolated environment. The library uses torch's stable ABI, so any recent torch will do.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from setuptools.build_meta import (
    build_editable,
    build_sdist,
    build_wheel,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_editable",
    "prepare_metadata_for_build_wheel",
]

_TESTED_TORCH = "torch==2.13.0"
_PRINT_TORCH_FOLDER = f"""
import importlib.util, pathlib, sys
if sys.version_info[:2] == {sys.version_info[:2]}:
    print(pathlib.Path(importlib.util.find_spec("torch").origin).parents[1])
"""


def _interpreters() -> Iterator[str | None]:
    """Pythons that may be the user's. pip runs the backend in it; `build` and uv do not."""
    yield sys.executable
    caller = Path(f"/proc/{os.getppid()}/cmdline")
    if caller.exists():
        program = os.fsdecode(caller.read_bytes().split(b"\0")[0])
        if Path(program).name.startswith("python"):
            yield shutil.which(program)
    for variable in ("VIRTUAL_ENV", "CONDA_PREFIX"):
        if variable in os.environ:
            yield shutil.which("python", path=Path(os.environ[variable], "bin"))
    for folder in os.get_exec_path():
        yield shutil.which("python3", path=folder)


def _expose_installed_torch() -> bool:
    """Makes the user's torch importable here, and says whether there is one."""
    if find_spec("torch") is not None:
        return True
    for python in filter(None, _interpreters()):
        # -E drops the PYTHONPATH through which pip hides the user's packages.
        command = [python, "-E", "-c", _PRINT_TORCH_FOLDER]
        if folder := subprocess.run(command, capture_output=True, text=True).stdout.strip():
            sys.path.append(folder)
            return True
    return False


_HAS_TORCH = _expose_installed_torch()


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    return [] if _HAS_TORCH else [_TESTED_TORCH]


get_requires_for_build_editable = get_requires_for_build_wheel
