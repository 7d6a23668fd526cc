"""Signs that an edge list's ends are other columns than its first two, though nothing says so."""

import itertools
from dataclasses import replace

import numpy as np

from cbm_torch.io.edges import Edges
from cbm_torch.io.tables.columns import Kind, Profile, overlap
from cbm_torch.io.tables.dialect import Dialect
from cbm_torch.io.tables.rows import FEW_ROWS, MANY_ROWS, is_ragged, trimmed
from cbm_torch.io.tables.titles import is_row_id

_ALIKE_NUMBERS, _ALIKE_NAMES = 0.5, 0.05


def has_rivals(dialect: Dialect, edges: Edges, bipartite: bool) -> bool:
    layout = dialect.layout
    if len(dialect.columns) < layout.target + 2:
        return False
    table = _Table(dialect, edges, bipartite)
    if not (table.source.may_be_ids and table.target.may_be_ids):
        # Ids may look like times or fractions, but then those of both ends do.
        return table.source.may_be_ids or table.target.may_be_ids or not table.are_alike
    return bool(table.spare) and (
        (table.is_titled and is_row_id(dialect.titles[layout.source]))
        or table.has_more_nodes()
        or table.has_lists()
        or table.has_row_numbers()
        or table.has_a_likelier_pair()
        or table.has_a_relation()
    )


class _Table:
    """The two columns that were read as the ends, and the `spare` ones that could hold ids."""

    def __init__(self, dialect: Dialect, edges: Edges, bipartite: bool) -> None:
        layout, self.rows, self.is_titled = dialect.layout, dialect.rows, bool(dialect.titles)
        self.edges, self.bipartite = edges, bipartite
        self.ends = self.source, self.target = dialect.columns[layout.source : layout.target + 1]
        self.spare = [
            column
            for k, column in enumerate(dialect.columns)
            if k > layout.target and k != layout.weight and column.may_be_ids
        ]
        self.likeness = self._likeness_in_the_whole_file()
        self.are_alike = self.likeness >= (_ALIKE_NUMBERS if self.source.span else _ALIKE_NAMES)
        # By SNAP's convention, bare integers start with the ends. It takes more to doubt those.
        self.is_bare = not self.is_titled and edges.names is None

    def has_more_nodes(self) -> bool:
        """A third column is full of the names in the first two."""
        nodes = self.source.values | self.target.values
        names = (column.values for column in self.spare if column.kind == Kind.NAMES)
        return any(2 * len(values & nodes) >= len(values) for values in names)

    def has_lists(self) -> bool:
        """Rows of several lengths, one for each node, go on with more of the same."""
        third, target = self.spare[0], self.target
        if self.is_titled or len(self.source.values) < len(self.rows):
            return False
        is_more = third.kind == target.kind and (not target.span or third.likeness(target) > 0)
        return is_more and is_ragged(trimmed(self.rows))

    def has_row_numbers(self) -> bool:
        """The sources rise from row to row, and not because the edges form a path."""
        sources, targets = self.edges.sources[:MANY_ROWS], self.edges.targets[:MANY_ROWS]
        if (
            not self.source.rises
            or len(self.rows) < FEW_ROWS
            or (sources[1:] == targets[:-1]).all()
        ):
            return False
        if self.is_titled:
            return True
        rival = max(map(self.target.likeness, self.spare))
        if len(self.rows) < MANY_ROWS:
            return len(self.rows) > 2 * FEW_ROWS and rival > max(self.likeness, _ALIKE_NUMBERS)
        is_varied = len(self.spare[0].values) > max(len(self.target.values) / 2, MANY_ROWS)
        return self.bipartite or rival >= _ALIKE_NUMBERS or is_varied

    def has_a_likelier_pair(self) -> bool:
        """Two other columns look more like the same nodes than the ends do."""
        if self.bipartite or len(self.rows) < FEW_ROWS:
            return False
        ends = [*self.ends]
        if self.edges.names is None:  # a sorted file's first rows span only a part of its nodes
            ends.append(replace(self.source, span=_span(self.edges.sources)))
            ends.append(replace(self.target, span=_span(self.edges.targets)))
        pairs: list[tuple[Profile, Profile]] = [*itertools.product(ends, self.spare)]
        if not self.are_alike:
            pairs += itertools.combinations(self.spare, 2)
        least = 2 * self.likeness if self.is_bare else self.likeness
        return any(a.likeness(b) > max(least, _ALIKE_NUMBERS if a.span else 0) for a, b in pairs)

    def has_a_relation(self) -> bool:
        """The ends share few nodes, and one is less varied than a spare column of its kind."""
        if self.is_bare or self.are_alike:
            return False
        return any(
            column.kind == end.kind
            and (len(column.values) > len(end.values) or len(column.values) == len(self.rows) > 1)
            for column, end in itertools.product(self.spare, self.ends)
        )

    def _likeness_in_the_whole_file(self) -> float:
        edges = self.edges
        if edges.names is None:
            return overlap(_span(edges.sources), _span(edges.targets))
        if self.source.span or self.target.span:
            return self.source.likeness(self.target)
        occurs = np.zeros((2, len(edges.names)), bool)
        occurs[0, edges.sources] = occurs[1, edges.targets] = True
        return float(occurs.all(0).mean())


def _span(ids: np.ndarray) -> tuple[float, float]:
    return float(ids.min()), float(ids.max())
