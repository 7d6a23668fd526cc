"""Installs torch for the Python that runs this, without CUDA where that can be had.

On Linux the usual package brings gigabytes of CUDA, of which this project uses nothing.
"""

import os
import subprocess
import sys
from importlib.util import find_spec

VERSION = "2.13.0"
CPU_INDEX = os.environ.get("CBM_TORCH_INDEX", "https://download.pytorch.org/whl/cpu")


def pip_installs(*arguments: str, may_fail: bool = False) -> bool:
    command = [sys.executable, "-m", "pip", "install", "--quiet", *arguments]
    return subprocess.run(command, stderr=subprocess.DEVNULL if may_fail else None).returncode == 0


def main() -> None:
    if find_spec("torch") is not None:
        return
    print(f"Installing torch {VERSION}", flush=True)
    if sys.platform == "linux":
        # pip's own sources come first, as they may be a mirror with no way out.
        for source in ([], ["--index-url", CPU_INDEX, "--retries", "1"]):
            if pip_installs(f"torch=={VERSION}+cpu", *source, may_fail=True):
                return
        print(
            f"Its CPU build could not be had from {CPU_INDEX}. The usual build follows, with about "
            "3 GB of CUDA. To avoid that, press Ctrl-C, and install any torch from 2.10 to 2.15 "
            f"with `{sys.executable} -m pip`.",
            flush=True,
        )
    if not pip_installs(f"torch=={VERSION}"):
        raise SystemExit(f"torch {VERSION} could not be installed")


if __name__ == "__main__":
    main()
