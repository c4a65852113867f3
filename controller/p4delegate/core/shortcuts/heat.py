"""Remembers which keys of one real table take detours, and what its slots have spared."""

import heapq
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from p4delegate.core.shortcuts.cutting import Cutter
from p4delegate.core.state.placement import Shortcut, Table, by_heat
from p4delegate.model.match import Match

_FADING = 0.995  # a period; slow, so that moves die down while the traffic stays as it is
_SURPRISE = 1.5  # times the usual share of detours
_FEWEST_LOOKUPS = 20
_WISHES_PER_SLOT = 4
_CROWDS_SHARE = 0.55  # under Zipf's law it is below a third, and under even traffic above two


class Traffic(NamedTuple):
    """Of one table of one switch, in a period."""

    lookups: int
    detours: int
    keys: Sequence[int]
    """A sample of those that took a detour."""


class Heat:
    def __init__(self, owner: Table, cutter: Cutter) -> None:
        self.owner, self.cutter = owner, cutter
        self.wishes: dict[Match, Shortcut] = {}
        """Shortcuts that are not in the table. Rules may have changed since they were cut."""
        self.sample_size = 1.0
        """The packets that one sampled key stands for."""
        self._periods, self._usual_share = 1.0, math.inf

    def observe(self, traffic: Traffic) -> None:
        if traffic.lookups:
            self._fade(1 / self._periods if self._has_shifted(traffic) else _FADING)
        counts = Counter(traffic.keys)
        found = {self.cutter.around(key, self.owner): count for key, count in counts.items()}
        sampled = sum(each.saving * count for each, count in found.items())
        if sampled:  # the counters are read a little apart from the samples, so allow some slack
            self.sample_size = max(1, round(traffic.detours / sampled))
        for each, count in found.items():
            known = self.owner.shortcuts.get(each.match) or self.wishes.setdefault(each.match, each)
            known.heat += count * each.saving * self.sample_size
        if len(self.wishes) > 2 * (most := _WISHES_PER_SLOT * self.owner.capacity):
            hottest = heapq.nlargest(most, self.wishes.values(), key=by_heat)
            self.wishes = {each.match: each for each in hottest}

    def is_even(self) -> bool:
        """Whether the hottest tenth of the keys falls short of a clear lead over all others."""
        entries = [*self.wishes.values(), *self.owner.shortcuts.values()]
        counts = [each.heat / each.saving / self.sample_size for each in entries if each.saving]
        counts += [rule.heat / self.sample_size for rule in self.owner.front.members]
        counts.sort()
        crowd, total = counts[: len(counts) * 9 // 10], sum(counts)
        return len(crowd) > 1 and sum(crowd) > _CROWDS_SHARE * total

    def _has_shifted(self, traffic: Traffic) -> bool:
        """Far more detours than usual mean that other keys have become the busy ones."""
        if traffic.lookups < _FEWEST_LOOKUPS:
            return False
        usual, share = self._usual_share * traffic.lookups, traffic.detours / traffic.lookups
        has_shifted = traffic.detours > _SURPRISE * usual + 4 * math.sqrt(usual + 1)
        is_fresh = has_shifted or math.isinf(usual)
        self._usual_share = share if is_fresh else 0.7 * self._usual_share + 0.3 * share
        return has_shifted

    def _fade(self, factor: float) -> None:
        self._periods = self._periods * factor + 1
        for shortcut in *self.owner.shortcuts.values(), *self.wishes.values():
            shortcut.heat *= factor
        for rule in self.owner.front.members:
            rule.heat *= factor
