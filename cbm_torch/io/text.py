"""The one place that undoes a text file's compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import unicodedata
import warnings
import zlib
from collections.abc import Callable, Iterator
from io import BufferedIOBase
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

CHUNK_BYTES = 2**22
_UNPACKERS: dict[bytes, Callable[..., BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def chunks(path: Path, encoding: str | None) -> Iterator[bytes]:
    """The text in pieces: in UTF-8, or as it is if nothing says what its encoding is."""
    with path.open("rb") as file:
        start = file.peek(10)[:10]
        unpack = next((f for magic, f in _UNPACKERS.items() if start.startswith(magic)), None)
        if unpack is bz2.open and not start[3:4].isdigit():  # text may start with BZh too
            unpack = None
        stream = unpack(file) if unpack else file
        try:
            chunk = stream.read(CHUNK_BYTES)
            encoding = encoding or _wide_encoding(chunk)
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            first = True
            while chunk:
                text = decoder.decode(chunk).encode() if decoder else chunk
                yield text.removeprefix(codecs.BOM_UTF8) if first else text
                chunk, first = stream.read(CHUNK_BYTES), False
            if decoder:
                decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise ValueError(f"the text is not valid {encoding}: {error}") from None
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            if stream is file:
                raise
            raise ValueError(f"the compressed file is cut short or damaged: {error}") from None


def _wide_encoding(start: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero half of each digit and Latin letter.
    even, odd = start[:400:2], start[1:400:2]
    for name, low, high in [("utf-16-le", even, odd), ("utf-16-be", odd, even)]:
        if 2 * high.count(0) > len(high) and 8 * low.count(0) < len(low):
            return name
    return None


def decode_names(names: list[bytes]) -> list[str]:
    """An accent may be written in two ways, and both give the same name."""
    table = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))
    decoded, legacy = [], []
    for name in names:
        try:
            decoded.append(unicodedata.normalize("NFC", name.decode()))
        except UnicodeError:
            decoded.append(name.decode("latin-1").translate(table))
            legacy.append(name)
    if legacy:  # any code page keeps names apart this way, so the edges are right whichever it is
        warnings.warn(
            f"ids such as {legacy[0]!r} are not UTF-8, and were read as Windows-1252; "
            "for another code page, give the option `encoding`",
            stacklevel=2,
        )
    return decoded


def as_tensor(data: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(data, np.uint8).copy())
