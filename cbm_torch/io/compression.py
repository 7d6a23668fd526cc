"""Undoes gzip, bzip2 and xz, and limits how far any compressed file may expand."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

# Published graphs shrink up to 12 times, and regular GraphML some 80. gzip's best is 1,032.
MAX_EXPANSION, FREE_BYTES = 250, 2**26
_UNUSUAL_EXPANSION = 30
_UNPACKERS: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}


def check_expansion(packed: int, unpacked: int, limit: float) -> None:
    if unpacked > FREE_BYTES + limit * packed:
        raise ValueError(
            f"it expands {unpacked // packed:,} times ({packed:,} bytes give {unpacked:,}), past "
            f"the limit of {limit:,g}; if you trust it, raise the option `max_expansion`"
        )


def start_of(path: Path, size: int) -> bytes:
    """Of a regular file. On macOS all who open /dev/stdin share one position, which this leaves."""
    with path.open("rb") as file:
        return os.pread(file.fileno(), size, 0)


def chunks(path: Path, size: int, limit: float) -> Iterator[bytes]:
    """The file's content in pieces of that size."""
    vetted = limit == math.inf or not path.is_file()  # a pipe can be read only once
    for chunk, expansion in _unpacked(path, size, limit):
        if expansion > _UNUSUAL_EXPANSION and not vetted:
            # A pass that keeps nothing meets the limit before a reader has filled the memory.
            for _ in _unpacked(path, size, limit):
                pass
            vetted = True
        yield chunk


def _unpacked(path: Path, size: int, limit: float) -> Iterator[tuple[bytes, float]]:
    """Each piece, and how many times the file has expanded up to its end."""
    with path.open("rb") as file:
        is_regular = path.is_file()
        start = start_of(path, 10) if is_regular else file.peek(10)[:10]
        unpack = next((f for magic, f in _UNPACKERS.items() if re.match(magic, start)), None)
        packed, unpacked = _Counted(file, is_regular), 0
        stream = unpack(packed) if unpack else packed
        try:
            while chunk := stream.read(size):
                unpacked += len(chunk)
                check_expansion(packed.count, unpacked, limit)
                yield chunk, unpacked / packed.count
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            if not unpack:
                raise
            raise ValueError(f"the compressed file is cut short or damaged: {error}") from None


class _Counted:
    """A file that keeps its own position: a pipe tells none, and a regular file's may be shared."""

    def __init__(self, file: io.BufferedIOBase, is_regular: bool) -> None:
        self.file, self.is_regular, self.count = file, is_regular, 0

    def read(self, size: int) -> bytes:
        file = self.file
        data = os.pread(file.fileno(), size, self.count) if self.is_regular else file.read(size)
        self.count += len(data)
        return data
