"""Says in one line why this machine cannot build the library, before anything is downloaded."""

import os
import shlex
import subprocess
import sys


def _has_compiler(command: str) -> bool:
    # macOS has a `c++` even without a compiler, so it is not enough to find the program.
    try:
        subprocess.run([*shlex.split(command), "--version"], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


def check() -> None:
    if sys.platform in ("win32", "cygwin"):
        raise SystemExit("cbm-torch does not build on Windows itself: install it inside WSL.")
    compiler = os.environ.get("CXX") or "c++"
    if not _has_compiler(compiler):
        remedy = (
            "run `xcode-select --install`"
            if sys.platform == "darwin"
            else "install g++ (`apt install g++`, `dnf install gcc-c++`)"
        )
        raise SystemExit(
            f"cbm-torch needs a C++ compiler, and `{compiler}` does not run: {remedy}."
        )


if __name__ == "__main__":
    check()
