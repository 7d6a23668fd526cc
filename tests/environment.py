"""A pytest plugin that prepares the process before torch and the package are imported."""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# Workers share the cores, and threads that spin while they wait would hold each other up.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

# Sources without the native library, as in an unpacked sdist, must not hide an installed package.
if not (ROOT / "cbm_torch" / "_C.abi3.so").exists():
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != ROOT]
sys.path.append(str(ROOT))  # for `bench`
