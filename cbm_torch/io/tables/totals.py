"""Notices the row of totals with which a spreadsheet may end, and which would pass for an edge."""

import re
from collections.abc import Iterable, Iterator

from cbm_torch.io.edges import Edges
from cbm_torch.io.faults import shown, warn
from cbm_torch.io.tables.dialect import Dialect
from cbm_torch.io.tables.rows import Top, split

_TAIL_BYTES = 4096
_LABEL = re.compile(r"((grand|sub) ?)?totals?:?|sum(me)?:?|gesamt\w*:?", re.IGNORECASE)


class Tail:
    """Keeps the end of a text as it passes, which may be only once."""

    def __init__(self) -> None:
        self._end = b""

    def follow(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self._end = (self._end + chunk[-_TAIL_BYTES:])[-_TAIL_BYTES:]
            yield chunk

    def check(self, dialect: Dialect, edges: Edges) -> None:
        """Refuses totals below the numbers of the rows. A name may be Total, so that only warns."""
        lines = [(0, line.decode(errors="replace")) for line in self._end.splitlines()]
        layout, above = dialect.layout, dialect.rows[: len(edges.sources) - 1]
        rows = split(Top.of(lines, layout.comments).data, layout.delimiter)
        if len(rows) < 2 or len(edges.sources) < 3:
            return
        label, message = rows[-1].fields[0], f"the last row, {shown(rows[-1].text)},"
        is_labelled = bool(_LABEL.fullmatch(label))
        if 0 not in (layout.source, layout.target) and all(row.has_numbers(0) for row in above):
            if is_labelled or (not label and _ends_with_sums(edges)):
                raise ValueError(f"{message} holds totals and is no edge; remove it")
        elif is_labelled and dialect.titles and not any(label in row.fields for row in above):
            warn(f"{message} is read as an edge; if it holds totals, remove it")


def _ends_with_sums(edges: Edges) -> bool:
    ends = edges.sources, edges.targets
    return edges.names is None and all(end[-1] == end[:-1].sum() for end in ends)
