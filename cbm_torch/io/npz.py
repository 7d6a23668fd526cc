"""SciPy's .npz, through its own reader, once the sizes inside have been held against the file's."""

import math
import zipfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from cbm_torch._core import csr
from cbm_torch.io.graph import Graph, check_claim, numbered

_BEST_DEFLATION = 1032


def read(path: Path) -> Graph:
    try:
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith("/data.pkl") for name in archive.namelist()):
                raise ValueError("torch.save wrote this file; open it with torch.load()")
            if not {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
                raise ValueError("this archive was not written by scipy.sparse.save_npz; unpack it")
            sizes = {name: _checked_size(archive, name, path) for name in archive.namelist()}
        with np.load(path) as arrays:
            check_claim(int(arrays["shape"].max()), sizes["data.npy"], sizes["data.npy"])
        matrix = sp.load_npz(path)
    except ValueError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and SciPy each have kinds of their own
        raise ValueError(f"the archive is cut short or damaged: {error}") from error
    try:
        return numbered(csr.to_csr(matrix), 0)
    except TypeError as error:
        raise ValueError(str(error)) from None


def _checked_size(archive: zipfile.ZipFile, name: str, path: Path) -> int:
    with archive.open(name) as member:
        if np.lib.format.read_magic(member) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    room = min(archive.getinfo(name).file_size, _BEST_DEFLATION * path.stat().st_size)
    check_claim(0, math.prod(shape), room // max(1, dtype.itemsize))
    return math.prod(shape)
