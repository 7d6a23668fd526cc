"""The setuptools backend, made to build against the torch that the user already has.

Naming torch in `build-system.requires` would download a second one, with gigabytes of CUDA, into
the installer's isolated environment. The library uses torch's stable ABI, so any recent torch will
do. Installers do not say which environment they install into, so it is looked for as they do.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import ParamSpec, TypeVar

import prerequisites
from setuptools import build_meta

P = ParamSpec("P")
T = TypeVar("T")

_PRINT_TORCH_FOLDER = f"""
import importlib.util, pathlib, sys
if sys.version_info[:2] == {sys.version_info[:2]}:
    print(pathlib.Path(importlib.util.find_spec("torch").origin).parents[1])
"""


def _installer() -> tuple[list[str], Path]:
    """The command line and the working folder of the program that started this build."""
    import psutil  # a build without isolation may lack it, but then has found torch

    try:
        parent = psutil.Process(os.getppid())
        return parent.cmdline(), Path(parent.cwd())
    except psutil.Error:
        return [], Path.cwd()


def _places() -> Iterator[str | Path]:
    """Pythons and environments that may be the user's, the likeliest first."""
    yield sys.executable  # pip runs the backend in it; `build` and uv do not
    command, folder = _installer()
    named = [word for word in command[:1] if Path(word).name.startswith("python")]
    named += [value for flag, value in pairwise(command) if flag in ("--python", "-p")]
    named += [word.removeprefix("--python=") for word in command if word.startswith("--python=")]
    variables = "UV_PYTHON", "UV_PROJECT_ENVIRONMENT", "VIRTUAL_ENV", "CONDA_PREFIX"
    for name in filter(None, (*named, *map(os.environ.get, variables))):
        yield from (folder / name, name)
    yield from (above / ".venv" for above in (folder, *folder.parents))
    yield from (Path(entry, "python3") for entry in os.get_exec_path())


def _expose_installed_torch() -> bool:
    """Makes the user's torch importable here, and says whether there is one."""
    if find_spec("torch") is not None:
        return True
    for place in _places():
        if python := shutil.which(Path(place, "bin", "python")) or shutil.which(place):
            # -E drops the PYTHONPATH through which pip hides the user's packages.
            command = [python, "-E", "-c", _PRINT_TORCH_FOLDER]
            if folder := subprocess.run(command, capture_output=True, text=True).stdout.strip():
                sys.path.append(folder)
                return True
    return False


def _prepared(hook: Callable[P, T]) -> Callable[P, T]:
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        prerequisites.check()
        _expose_installed_torch()
        return hook(*args, **kwargs)

    return run


def get_requires_for_build_wheel(config_settings: dict[str, str] | None = None) -> list[str]:
    prerequisites.check()
    # The same range as at run time, so that one download serves both.
    return [] if _expose_installed_torch() else ["torch>=2.10"]


get_requires_for_build_editable = get_requires_for_build_wheel
prepare_metadata_for_build_wheel = _prepared(build_meta.prepare_metadata_for_build_wheel)
prepare_metadata_for_build_editable = _prepared(build_meta.prepare_metadata_for_build_editable)
build_wheel = _prepared(build_meta.build_wheel)
build_editable = _prepared(build_meta.build_editable)
build_sdist = build_meta.build_sdist
