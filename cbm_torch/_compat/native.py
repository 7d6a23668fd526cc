"""Loads the C++ library, whose operators are defined in csrc/bindings."""

import ctypes
from pathlib import Path

import torch

_LIBRARY = Path(__file__).parents[1] / "_C.abi3.so"
if not _LIBRARY.exists():
    raise ImportError(
        f"cbm_torch's native library is missing from {_LIBRARY.parent}. In a checkout, run "
        "`make build`, or import an installed copy from another folder."
    )
torch.ops.load_library(str(_LIBRARY))
ops = torch.ops.cbm_native

# Like an operator, it runs without Python's lock. See csrc/bindings/product.cpp.
multiply_directly = ctypes.CDLL(str(_LIBRARY)).cbm_multiply
multiply_directly.restype = ctypes.c_bool

# Rows, columns and shared sums are numbered in 32 bits.
MAX_SIZE = 2**31 - 2
