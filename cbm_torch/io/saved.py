"""Our own objects in safetensors files. docs/files.md specifies the format."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import get_args

import numpy as np
import safetensors.torch
import torch
import xxhash
from torch import Tensor

from cbm_torch._compat.modes import outside_autograd
from cbm_torch._core.format_version import FIRST_VERSION, check_version
from cbm_torch.io import bvgraph
from cbm_torch.io.atomic import replacing
from cbm_torch.io.compression import start_of
from cbm_torch.io.text import as_tensor
from cbm_torch.matrix import CompressedMatrix, matrix_inside
from cbm_torch.succinct.kache_tree import KacheTree
from cbm_torch.succinct.multigraph import PackedMultigraph

Saveable = CompressedMatrix | KacheTree | PackedMultigraph
_KINDS: dict[str, type[Saveable]] = {kind.__name__: kind for kind in get_args(Saveable)}
_EXTRA = "extra."


def save(obj: Saveable, path: str | os.PathLike[str]) -> None:
    """Writes a CompressedMatrix with its scales and weights, a KacheTree or a PackedMultigraph.

    The file appears whole or not at all, and holds no pickle.

    Args:
        obj: what to write.
        path: of the safetensors file. One that exists is replaced.

    >>> cbm.save(cbm.compress(torch.eye(3)), "eye.safetensors")
    """
    write(obj, Path(path), {})


def load(path: str | os.PathLike[str]) -> Saveable:
    """Opens what `save` wrote. A cut, damaged or newer file raises ValueError and says which.

    Args:
        path: a file from `save` or from `cbm-torch compress`; or WebGraph's NAME.graph.

    Returns:
        An object of the class that was saved. A BVGraph gives a `CompressedMatrix` whose plan is
        the file's own references, which subtract as those of the method "window" do.

    >>> cbm.save(cbm.compress(torch.ones(2, 3)), "ones.safetensors")
    >>> cbm.load("ones.safetensors").shape
    (2, 3)
    """
    return read(Path(path))[0]


def write(obj: Saveable, path: Path, extras: dict[str, np.ndarray]) -> None:
    """`extras` are arrays of integers or of strings to keep beside the object, such as its ids."""
    kind = next((name for name, known in _KINDS.items() if isinstance(obj, known)), None)
    if kind is None:
        advice = "" if matrix_inside(obj) is None else "; pass adj_t.matrix"
        raise TypeError(f"obj must be one of {', '.join(_KINDS)}, not {type(obj).__name__}{advice}")
    state = obj.__getstate__()
    names = [name for name, value in state.items() if isinstance(value, Tensor)]
    tensors = {name: state.pop(name).detach().contiguous() for name in names}
    for name in {"left", "right"} & {*names}:  # they may share memory, which safetensors refuses
        tensors[name] = tensors[name].clone()
    tensors |= {_EXTRA + name: _stored(array) for name, array in extras.items()}
    version = obj.storage.structure.version if isinstance(obj, CompressedMatrix) else FIRST_VERSION
    metadata = {
        "format": "cbm-torch",
        "version": str(version),
        "kind": kind,
        "state": json.dumps(state),
    }
    metadata["checksum"] = _checksum(metadata, tensors)
    with replacing(path) as file:
        file.write(safetensors.torch.save(tensors, metadata))


def read(path: Path) -> tuple[Saveable, dict[str, np.ndarray]]:
    try:
        if not is_saved(path) and bvgraph.is_at(path):
            return bvgraph.load(path), {}
        with outside_autograd():
            return _read(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def is_saved(path: Path) -> bool:
    return path.is_file() and start_of(path, 10)[4:] == b'\0\0\0\0{"'


def _read(data: bytes) -> tuple[Saveable, dict[str, np.ndarray]]:
    header_end = 8 + int.from_bytes(data[:8], "little")
    if len(data) >= 9 and data[8:9] != b"{":
        raise ValueError(
            "the file is damaged, or was not written by save(); see read_graph() and torch.load()"
        )
    if len(data) < header_end:
        raise ValueError("the file is cut short inside its header, or its first bytes are damaged")
    with _as_damage():
        header = json.loads(data[8:header_end])
        metadata = header.pop("__metadata__", {})
        if metadata.get("format") != "cbm-torch":
            raise ValueError("it does not say that cbm-torch wrote it")
        version = int(metadata["version"])
        size = header_end + max(entry["data_offsets"][1] for entry in header.values())
    check_version(version)
    if len(data) < size:
        raise ValueError(f"the file is cut short: it has {len(data):,} of {size:,} bytes")
    with _as_damage():
        tensors = safetensors.torch.load(data)
        if metadata.pop("checksum") != _checksum(metadata, tensors):
            raise ValueError("its checksum does not match")
        names = [name for name in tensors if name.startswith(_EXTRA)]
        extras = {name.removeprefix(_EXTRA): _array(tensors.pop(name)) for name in names}
        obj = object.__new__(_KINDS[metadata["kind"]])
        obj.__setstate__(json.loads(metadata["state"]) | tensors)
    return obj, extras


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # whatever a malformed header or state trips over
        raise ValueError(f"the file is damaged: {error}") from error


def _stored(array: np.ndarray) -> Tensor:
    if array.dtype == object:
        return as_tensor(json.dumps(array.tolist()).encode())
    return torch.tensor(array).long()


def _array(stored: Tensor) -> np.ndarray:
    is_text = stored.dtype == torch.uint8
    return np.array(json.loads(stored.numpy().tobytes()), object) if is_text else stored.numpy()


def _checksum(metadata: dict[str, str], tensors: dict[str, Tensor]) -> str:
    layout = {name: [str(tensor.dtype), *tensor.shape] for name, tensor in tensors.items()}
    digest = xxhash.xxh3_128(json.dumps([metadata, layout], sort_keys=True).encode())
    for name in sorted(tensors):
        if tensors[name].numel():
            digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
