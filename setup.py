"""Builds the native library. Everything else about the package is in pyproject.toml."""

import os
import sys
from pathlib import Path
from typing import Any

from setuptools import setup

ROOT = Path(__file__).resolve().parent
OLDEST_TORCH = "0x020A000000000000"  # 2.10: the binary runs on that release and every later one


def sources(pattern: str) -> list[str]:
    return sorted(str(path.relative_to(ROOT)) for path in (ROOT / "csrc").rglob(pattern))


def library_sources() -> list[str]:
    """`make test-wide-vectors` swaps two files and no flag, so it reuses the other object files."""
    left_out = "_avx512.cpp" if os.environ.get("CBM_EMULATE_AVX512") else "_emulated.cpp"
    return [name for name in sources("*.cpp") if not name.endswith(left_out)]


def native_library() -> dict[str, Any]:
    from torch.utils.cpp_extension import BuildExtension, CppExtension, include_paths

    flags = ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-ffp-contract=fast"]
    flags += ["-fopenmp-simd"]  # `#pragma omp simd` alone, which needs no run time
    flags += ["-Wall", "-Wextra", "-Wshadow", f"-DTORCH_TARGET_VERSION={OLDEST_TORCH}"]
    flags += [f"-isystem{path}" for path in include_paths()]
    if os.environ.get("CBM_WERROR"):
        flags.append("-Werror")
    # `make sanitize` sets this.
    checks = ["-fsanitize=address,undefined"] if os.environ.get("CBM_SANITIZE") else []
    flags += [*checks, "-O1", "-g1", "-fno-wrapv", "-fno-sanitize-recover=all"] if checks else []
    extension = CppExtension(
        "cbm_torch._C",
        library_sources(),
        depends=sources("*.h"),
        include_dirs=[str(ROOT / "csrc")],
        extra_compile_args=flags,
        extra_link_args=checks,
        py_limited_api=True,
    )
    return {
        "ext_modules": [extension],
        "cmdclass": {"build_ext": BuildExtension},
        "options": {"bdist_wheel": {"py_limited_api": "cp310"}},
    }


# An sdist compiles nothing, so it needs no torch. The Makefile compiles in a step of its own.
only_metadata = {"sdist", "egg_info"} & set(sys.argv) or os.environ.get("CBM_NO_LIBRARY")
setup(**({} if only_metadata else native_library()))
