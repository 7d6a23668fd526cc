"""Matrix Market, through SciPy's reader, once its header has been held against the file's size."""

import io
import re

import numpy as np
import scipy.io
import scipy.sparse as sp

from cbm_torch.io.graph import Graph, check_claim, numbered

_BANNER = re.compile(rb"\s*%+\s*matrixmarket", re.IGNORECASE)
_SIZES = re.compile(rb"^[ \t]*[^%\s].*$", re.MULTILINE)


def is_named_in(head: bytes) -> bool:
    """Even a mangled banner counts: read as an edge list, the sizes would pass for an edge."""
    return bool(_BANNER.match(head)) or b"%%matrixmarket" in head[:4096].lower()


def read(text: bytes) -> Graph:
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    banner, sizes = _BANNER.match(text), _SIZES.search(text)
    if not (banner and sizes) or b"\0" in text:
        raise ValueError(
            "a Matrix Market file is text with a %%MatrixMarket banner and a line of sizes"
        )
    kind = text[banner.end() :].split(b"\n", 1)[0].lower()
    line = text.count(b"\n", 0, sizes.start()) + 1
    words = sizes[0].split()
    if b"matrix" not in kind or b"complex" in kind:
        raise ValueError("only Matrix Market matrices of patterns, integers or reals are graphs")
    if len(words) != (2 if b"array" in kind else 3) or not all(
        w.isdigit() and len(w) < 30 for w in words
    ):
        raise ValueError(f"line {line}: {sizes[0]!r:.60} should state the matrix's sizes")
    rows, columns, *stated = map(int, words)
    if b"general" not in kind and rows != columns:
        raise ValueError(f"line {line}: a symmetric matrix must be square")
    # An entry takes four bytes at least. A cell of an array takes two, and may stand for two.
    entries, most = (stated[0], len(text) // 4) if stated else (rows * columns, len(text) + rows)
    check_claim(max(rows, columns), entries, most)
    if entries == 0 and not text[sizes.end() :].strip():
        return numbered(sp.csr_array((rows, columns)), 1)
    _check_entries(text, sizes.end(), kind)
    numbers = entries * (2 if b"pattern" in kind else 3)
    if stated and _count_words(text, sizes.end()) > numbers:
        raise ValueError(
            f"the entries hold more than the {numbers:,} numbers that line {line} states"
        )

    comments = b"\n%" * (line - 2)  # so that SciPy's messages name the right lines
    clean = b"%%MatrixMarket" + kind + comments + b"\n" + text[sizes.start() :] + b"\n"
    try:
        return numbered(sp.csr_array(scipy.io.mmread(io.BytesIO(clean))), 1)
    except (OverflowError, RuntimeError) as error:
        raise ValueError(str(error)) from None


def _check_entries(text: bytes, start: int, kind: bytes) -> None:
    """SciPy stops reading a line where it stops understanding it, and would take 2,5 for 2."""
    allowed = b"0123456789+- \t\n" + (b".eE" if b"real" in kind or b"double" in kind else b"")
    if strays := text[start:].translate(None, allowed):
        line = text.count(b"\n", 0, text.index(strays[:1], start)) + 1
        raise ValueError(
            f"line {line}: {strays[:1].decode('latin-1')!r} has no place among these entries"
        )


def _count_words(text: bytes, start: int) -> int:
    is_blank = np.frombuffer(text, np.uint8, offset=start) <= ord(" ")
    return int(np.count_nonzero(is_blank[:-1] > is_blank[1:]))
