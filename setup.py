"""Builds the native library. Everything else about the package is in pyproject.toml."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from setuptools import setup

ROOT = Path(__file__).resolve().parent
OLDEST_TORCH = "0x020A000000000000"  # 2.10: the binary runs on that release and every later one


def sources(pattern: str) -> list[str]:
    return sorted(str(path.relative_to(ROOT)) for path in (ROOT / "csrc").rglob(pattern))


def native_library() -> dict[str, Any]:
    from torch.utils.cpp_extension import BuildExtension, CppExtension, include_paths

    flags = ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-ffp-contract=fast"]
    flags += ["-Wall", "-Wextra", "-Wshadow", f"-DTORCH_TARGET_VERSION={OLDEST_TORCH}"]
    flags += [f"-isystem{path}" for path in include_paths()]
    if os.environ.get("CBM_WERROR"):
        flags.append("-Werror")
    # `make sanitize` sets this.
    checks = ["-fsanitize=address,undefined"] if os.environ.get("CBM_SANITIZE") else []
    flags += [*checks, "-O1", "-g1", "-fno-wrapv", "-fno-sanitize-recover=all"] if checks else []
    # Apple's compiler has no OpenMP; the library then runs on one thread.
    openmp = [] if sys.platform == "darwin" else ["-fopenmp"]
    extension = CppExtension(
        "cbm_torch._C",
        sources("*.cpp"),
        depends=sources("*.h"),
        include_dirs=[str(ROOT / "csrc")],
        extra_compile_args=flags + openmp,
        extra_link_args=openmp + checks,
        py_limited_api=True,
    )
    return {
        "ext_modules": [extension],
        "cmdclass": {"build_ext": BuildExtension},
        "options": {"bdist_wheel": {"py_limited_api": "cp310"}},
    }


# An sdist compiles nothing, so it can be made without torch.
only_metadata = {"sdist", "egg_info"} & set(sys.argv) and find_spec("torch") is None
setup(**({} if only_metadata else native_library()))
