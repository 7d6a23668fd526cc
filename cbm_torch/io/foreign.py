"""Says what a file is, when it is no graph that we read. Much of this would pass for edges."""

import re
from http import HTTPStatus

from cbm_torch.io.faults import shown
from cbm_torch.io.text import Text

_UNPACK = "unpack it, and read the graph's file"
_EXPORT = "export its edges as CSV"
_UNSUPPORTED = f"which is not supported; {_EXPORT}"
_FAILED = "saved in place of the file: the download failed, or its address was not the raw file's"

# What each is, and how it starts.
_BINARY = {
    f"a tar archive; {_UNPACK}": rb"(?s).{257}ustar(  )?\0",
    f"a ZIP archive; {_UNPACK}": rb"PK\x03\x04",
    f"a 7z or RAR archive; {_UNPACK}": rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07",
    "compressed by zstd, lz4 or compress; unpack it": rb"\(\xb5/\xfd|\x04\x22M\x18|\x1f\x9d",
    "compressed twice; unpack it": rb"\x1f\x8b|\xfd7zXZ\0|BZh\d1AY&SY",
    "a NumPy array, which is read only from a plain .npy file": rb"\x93NUMPY",
    "a pickle, which could run code and is never loaded": rb"\x80[\x02-\x05]",
    f"a Parquet or Arrow table; {_EXPORT}": rb"PAR1\x15|ARROW1\0",
    "an HDF5 or MATLAB file; save its matrix with SciPy's save_npz": rb"\x89HDF|MATLAB \d\.\d MAT",
    f"a spreadsheet's workbook; {_EXPORT}": rb"\xd0\xcf\x11\xe0",
    f"an SQLite database; {_EXPORT}": rb"SQLite format 3\0",
    "a PDF document": rb"%PDF-\d",
}
_PROLOG = r"(<[?!][\s\S]{0,2000}?)?"
_STRING = r'"[^"\n]*"'
_JSON_OBJECT = rf"\{{\s*({_STRING}\s*:|\}}\s*$)"
_JSON_ARRAY = rf'\[\s*(\{{\s*["}}]|\[\s*[-\d"]|\]\s*$|{_STRING}\s*,\s*"|\n)'
_HTML_TAG = r"<(head|body|title|h1|div|script|meta)\b[\s\S]*</\w"
# The same for text, after any blanks and in either case.
_TEXTUAL = {
    "a Git LFS pointer; fetch the file with `git lfs pull`": r"version https://git-lfs\.",
    "a git-annex pointer; fetch the file with `git annex get`": r"[./]*(git)?/annex/objects/",
    f"an HTML page, {_FAILED}": rf"{_PROLOG}<(!doctype html|html[\s>])|{_HTML_TAG}",
    f"a server's error message in XML, {_FAILED}": rf"{_PROLOG}<error>",
    "GEXF, which is not supported; export it as GraphML": rf"{_PROLOG}<gexf\b",
    "XML, but not GraphML": r"<\?xml\s",
    f"JSON, {_UNSUPPORTED}": f"{_JSON_OBJECT}|{_JSON_ARRAY}",
    f"Graphviz's DOT, {_UNSUPPORTED}": rf"(strict\s+)?(di)?graph(\s+(\w+|{_STRING}))?\s*\{{",
    f"UCINET's DL, {_UNSUPPORTED}": r"dl[\s,]+(n\w?|format)\s*=",
    f"GDF, {_UNSUPPORTED}": r"nodedef>",
    f"LEDA's or Ligra's format, {_UNSUPPORTED}": r"(leda\.|(weighted)?adjacency)graph[\r\n]",
}
# These have no mark but the file's name.
_SUFFIXES = {".sif": "Cytoscape's SIF", ".lgl": "the format of LGL"}
_PHRASES = "|".join(re.escape(status.phrase) for status in HTTPStatus if status >= 400)
_SERVER_ERROR = re.compile(
    rf"(HTTP\S* |error:? )?[45]\d\d\W+({_PHRASES}|invalid request|(page|file) not found)\W*"
    r"|(\w+ )?not found\W*|forbidden|unauthorized|access denied\W*|bad (gateway|request)"
    r"|too many requests|internal server error|service unavailable|error code: \d+"
    r"|invalid username or password\.",
    re.IGNORECASE,
)
_MOST_LINES_OF_AN_ERROR = 3


def refuse_binary(text: Text) -> None:
    for kind, pattern in _BINARY.items():
        if re.match(pattern, text.head):
            raise ValueError(f"it is {kind}")
    if b"\0" in text.head[:4096]:
        raise ValueError("it is neither text nor a binary format that read_graph knows")


def refuse_by_name(text: Text) -> None:
    for suffix in _SUFFIXES.keys() & text.suffixes:
        raise ValueError(f"it is {_SUFFIXES[suffix]}, {_UNSUPPORTED}")


def refuse_text(text: Text) -> None:
    start = text.head.lstrip()[:4096].decode("latin-1")
    for kind, pattern in _TEXTUAL.items():
        if re.match(pattern, start, re.IGNORECASE):
            raise ValueError(f"it is {kind}")
    lines = start.strip().splitlines()
    if 0 < len(lines) <= _MOST_LINES_OF_AN_ERROR and _SERVER_ERROR.fullmatch(lines[0].strip()):
        raise ValueError(f"it is a server's error message, {shown(lines[0])}, {_FAILED}")
