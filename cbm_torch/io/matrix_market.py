"""Matrix Market, through SciPy's reader, once the text has been held against its header.

SciPy stops reading a line where it stops understanding it, and fills a short array up with zeros.
"""

import inspect
import io
import re

import numpy as np
import scipy.io
import scipy.sparse as sp

from cbm_torch._compat.native import ops
from cbm_torch.io.faults import check_count, shown, warn
from cbm_torch.io.graph import Graph, check_claim, numbered, restated
from cbm_torch.io.options import Options
from cbm_torch.io.tables.rows import FEW_ROWS, MANY_ROWS
from cbm_torch.io.text import Text, as_tensor, line_at

_BANNER = re.compile(rb"\s*%+\s*matrixmarket(.*)", re.IGNORECASE)
_FILLED_LINE = re.compile(rb"^[ \t]*[^%\s].*$", re.MULTILINE)
# Edge-list readers pass over comments, so some files have the sizes turned into one.
_COMMENTED_SIZES = re.compile(rb"^%(?=[ \t]*\d+[ \t]+\d+[ \t]+\d+[ \t]*\n\Z)", re.MULTILINE)
_SIZE = re.compile("[0-9]{1,29}")
# SciPy 1.15 added this choice, and 1.18 warns unless it is made.
_AS_ARRAY = dict.fromkeys({"spmatrix"} & set(inspect.signature(scipy.io.mmread).parameters), False)
_SPACES = bytes.maketrans(b"\f\v\x1a", b"   ")


def is_in(text: Text) -> bool:
    """Even a mangled banner counts: read as an edge list, the sizes would pass for an edge."""
    return bool(_BANNER.match(text.head)) or b"%%matrixmarket" in text.head[:4096].lower()


def lacks_only_the_banner(text: Text) -> bool:
    """Whether the first row is certain to be the sizes of the others, and no edge."""
    lines = [line.split() for _, line in text.top if line.strip()[:1] not in ("", "%")]
    if len(lines) < 2 or len(lines[0]) != 3 or not all(map(_SIZE.fullmatch, lines[0])):
        return False
    (rows, columns, count), entries = map(int, lines[0]), lines[1:]
    if not all(len(entry) in (2, 3) and all(map(_SIZE.fullmatch, entry[:2])) for entry in entries):
        return False
    if not all(1 <= int(i) <= rows and 1 <= int(j) <= columns for i, j, *_ in entries):
        return False
    is_square, is_named = rows == columns, ".mtx" in text.suffixes
    if all(len(entry) == 2 for entry in entries) or (is_square and is_named):
        return True  # even if the count is wrong, which is then an error
    if len(entries) > count or not (is_named or count >= (FEW_ROWS if is_square else MANY_ROWS)):
        return False
    return sum(1 for _ in _FILLED_LINE.finditer(text.whole())) == count + 1


def read(text: Text, options: Options) -> Graph:
    options.allow("Matrix Market", "bipartite")
    data = text.whole()
    banner, sizes = _BANNER.match(data), _FILLED_LINE.search(data)
    if not sizes or (is_in(text) and not banner) or b"\0" in data:
        raise ValueError(
            "a Matrix Market file is text with a %%MatrixMarket banner and a line of sizes"
        )
    if banner and b"pattern" in banner[1].lower() and len(sizes[0].split()) == 2:
        data = _COMMENTED_SIZES.sub(b"", data[: sizes.start()]) + data[sizes.start() :]
        sizes = _FILLED_LINE.search(data) or sizes
    if banner:
        matrix = _matrix(data, banner[1].lower(), sizes)
    else:
        entry = _FILLED_LINE.search(data, sizes.end())
        field = b"pattern" if entry and len(entry[0].split()) == 2 else b"real"
        matrix = _matrix(data, b" matrix coordinate %s general" % field, sizes)
        is_lower_triangle = sp.triu(matrix, 1).nnz == 0 and sp.tril(matrix, -1).nnz > 0
        if matrix.shape[0] == matrix.shape[1] and is_lower_triangle:
            warn(
                "it has no banner and only a lower triangle, and is read as it stands; if it is "
                f"symmetric, start it with %%MatrixMarket matrix coordinate {field.decode()} "
                "symmetric"
            )
    return restated(numbered(matrix, 1), options)


def _matrix(data: bytes, kind: bytes, sizes: re.Match[bytes]) -> sp.csr_array:
    line, words = line_at(data, sizes.start()), sizes[0].decode("latin-1").split()
    is_array = b"array" in kind
    if b"matrix" not in kind or b"complex" in kind or (is_array and b"pattern" in kind):
        raise ValueError("only Matrix Market matrices of patterns, integers or reals are graphs")
    if len(words) != (2 if is_array else 3) or not all(map(_SIZE.fullmatch, words)):
        raise ValueError(f"line {line}: {shown(sizes[0])} should state the matrix's sizes")
    rows, columns, *stated = map(int, words)
    if b"general" not in kind and rows != columns:
        raise ValueError(f"line {line}: a symmetric matrix must be square")
    count = _stored_cells(kind, rows, columns) if is_array else stated[0]
    check_claim(max(rows, columns), count, len(data))

    body = memoryview(data)[sizes.end() :]
    integers = (0 if is_array else 2) + (b"integer" in kind)
    reals = int(b"integer" not in kind and b"pattern" not in kind)
    found = ops.count_entries(as_tensor(body), line, integers, reals)
    check_count(count, found, "values" if is_array else "entries")
    if count == 0:
        return sp.csr_array((rows, columns))
    comments = b"\n%" * (line - 2)  # so that SciPy's messages name the right lines
    clean = b"".join([b"%%MatrixMarket", kind, comments, b"\n", sizes[0], body, b"\n"])
    try:
        # SciPy takes no plus sign, and knows fewer blanks than we do.
        listed = scipy.io.mmread(io.BytesIO(clean.translate(_SPACES, b"+")), **_AS_ARRAY)
    except (OverflowError, RuntimeError) as error:
        raise ValueError(str(error)) from None
    matrix = sp.csr_array(listed)
    if not np.isfinite(matrix.data).all():
        raise ValueError("a value is too large for a double")
    if b"general" not in kind and not is_array and matrix.nnz < listed.nnz:
        warn(
            "it is declared symmetric, but lists entries twice or in both triangles, and they add "
            "up; if it lists the whole matrix, make the banner say general"
        )
    return matrix


def _stored_cells(kind: bytes, rows: int, columns: int) -> int:
    if b"general" in kind:
        return rows * columns
    return rows * (rows - 1 if b"skew" in kind else rows + 1) // 2
