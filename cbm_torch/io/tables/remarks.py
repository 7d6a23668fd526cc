"""What SNAP and KONECT state in the comments above their edges."""

import re
from typing import NamedTuple

from cbm_torch.io.text import Line

_KONECT = r"%\s*(sym|asym|bip)\s+(unweighted|positive|dynamic|\w*weighted|\w*signed)\b"
_KONECT_COUNTS = r"%\s*([0-9]{1,18})\s+[0-9]+\s+[0-9]+[\s,;]*$"
_SNAP_COUNTS = r"#\s*nodes:\s*[0-9,]+\s+edges:\s*([0-9]{1,18}(,[0-9]{3}){0,5})\b"


class Stated(NamedTuple):
    symmetry: str  # KONECT's "sym", "asym" or "bip"; SNAP's "undirected"; or ""
    weights: str  # KONECT's name for their kind, or ""
    edges: int | None


def stated_in(remarks: list[Line]) -> Stated:
    def find(pattern: str) -> re.Match[str] | None:
        return next(filter(None, (re.match(pattern, text.lower()) for _, text in remarks)), None)

    konect = find(_KONECT)
    counts = find(_KONECT_COUNTS if konect else _SNAP_COUNTS)
    edges = int(counts[1].replace(",", "")) if counts else None
    if konect:
        return Stated(konect[1], konect[2], edges)
    return Stated("undirected" if find(r"#\s*undirected\b") else "", "", edges)
