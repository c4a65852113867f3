"""Which counters to read in a period. The live controller and the simulator both ask here."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from p4delegate.core.state.placement import Table
from p4delegate.model.writes import RuleEntry

_LEAST_PER_S = 600  # entries of each switch, until reading has been timed, and in a simulation
_NEARLY_FULL = 0.85


class Reading(NamedTuple):
    """Of one switch."""

    is_whole: bool
    """Whether to read all its delegated tables."""
    unrated: Iterable[RuleEntry]
    """The entries among those to read whose rules have no rate yet. Until the next event."""


class CounterBudget:
    """Large tables are read whole less often. In between, only new rules that may move are."""

    def __init__(self, period_s: float) -> None:
        self._period_s, self._entries = period_s, _LEAST_PER_S * period_s
        self._periods_waited = Counter[str]()

    def afford(self, entries_per_s: float, sizes: Iterable[int]) -> None:
        """For all switches together. Each gets an equal share, and what small ones leave."""
        left, waiting = entries_per_s * self._period_s, sorted(sizes, reverse=True)
        while len(waiting) > 1 and waiting[-1] * len(waiting) < left:
            left -= waiting.pop()
        self._entries = max(_LEAST_PER_S * self._period_s, left / len(waiting))

    def spend(self, switch: str, tables: Sequence[Table]) -> Reading:
        self._periods_waited[switch] += 1
        if self._periods_waited[switch] * self._entries >= sum(each.used for each in tables):
            del self._periods_waited[switch]
            return Reading(bool(tables), _unrated(tables, at_home=tables))
        crowded = [t for t in tables if t.pages or t.used > _NEARLY_FULL * t.capacity]
        newest = islice(_unrated(tables, at_home=crowded), int(_LEAST_PER_S * self._period_s))
        return Reading(False, newest)


def _unrated(hosts: Sequence[Table], at_home: Sequence[Table]) -> Iterator[RuleEntry]:
    """Guests first, since an elephant among them loads links already; then the latest arrivals."""
    pages = [page for table in hosts for page in table.guests]
    pages += [page for table in at_home for page in dict.fromkeys([table.front, table.back])]
    return (p.entry(rule) for p in pages for rule in reversed(p.members) if rule.bits is None)
