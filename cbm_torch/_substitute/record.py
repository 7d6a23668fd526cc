"""The record of what ran."""

import os
from collections import Counter


class Record:
    """What `accelerated()` gives. Print it to see each call site, and what became of its calls."""

    def __init__(self) -> None:
        self._sites: dict[tuple[str, str], Counter[tuple[bool, str]]] = {}

    def count(self, site: str, operation: str, outcome: str, answered: bool) -> None:
        self._sites.setdefault((site, operation), Counter())[answered, outcome] += 1

    def __repr__(self) -> str:
        lines = []
        for (site, operation), outcomes in self._sites.items():
            calls = sum(outcomes.values())
            site = site.removeprefix(os.getcwd() + os.sep)
            lines.append(f"{site}  {operation}, {calls:,} call{'s' * (calls != 1)}")
            for (answered, outcome), count in outcomes.most_common():
                lines.append(f"  {count:>8,} {'by' if answered else 'declined:'} {outcome}")
        return "\n".join(lines) or "Nothing was recognised, so everything ran as it was written."
