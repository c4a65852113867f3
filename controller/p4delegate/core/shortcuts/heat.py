"""Remembers which keys of one owner take detours, and what its slots at home have spared."""

import heapq
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from p4delegate.core.shortcuts.cutting import Cutter
from p4delegate.core.state.placement import Owner, Shortcut
from p4delegate.model.match import Match

_FADING = 0.995  # a period; slow, so that moves die down while the traffic stays as it is
_SURPRISE = 1.5  # times the usual share of detours
_FEWEST_LOOKUPS = 20
_WISHES_PER_SLOT = 4
_CROWDS_SHARE = 0.55  # under Zipf's law it is below a third, and under even traffic above two


class Traffic(NamedTuple):
    """What one table of one switch has done in a period."""

    lookups: int
    detours: int
    keys: Sequence[int]
    """A sample of those that took a detour."""


def by_heat(shortcut: Shortcut) -> float:
    """Sorts shortcuts from cold to hot."""
    return shortcut.heat


class Heat:
    """The *heat* of an entry is the number of detours that it has lately spared, or would have."""

    def __init__(self, cutter: Cutter) -> None:
        self.cutter = cutter
        self.wishes: dict[Match, Shortcut] = {}
        """Shortcuts that are not in the table. Rules may have changed since they were cut."""
        self.sample_size = 1.0
        """The packets that one sampled key stands for."""
        self._periods = 1.0
        self._usual_share = math.inf

    def observe(self, owner: Owner, traffic: Traffic) -> None:
        """Takes a period's sample of keys."""
        if traffic.lookups:
            self._fade(owner, 1 / self._periods if self._has_shifted(traffic) else _FADING)
        counts = Counter(traffic.keys)
        found = {self.cutter.around(key, owner): count for key, count in counts.items()}
        sampled = sum(each.saving * count for each, count in found.items())
        if sampled:  # the counters are read a little apart from the samples, so allow some slack
            self.sample_size = max(1, round(traffic.detours / sampled))
        for each, count in found.items():
            match = each.entry.match
            known = owner.shortcuts.get(match) or self.wishes.setdefault(match, each)
            known.heat += count * each.saving * self.sample_size
        if len(self.wishes) > 2 * (most := _WISHES_PER_SLOT * owner.table.capacity):
            hottest = heapq.nlargest(most, self.wishes.values(), key=by_heat)
            self.wishes = {each.entry.match: each for each in hottest}

    def count(self, owner: Owner, by_cell: Mapping[int, int], by_rule: Mapping[int, int]) -> None:
        """Takes what has been counted since the last time. A rule's shortcuts share its count."""
        for rule_id in by_rule.keys() & owner.home.rules.keys():
            owner.usage.heat[rule_id] = owner.usage.heat.get(rule_id, 0) + by_rule[rule_id]
        sharers = Counter(each.entry.cell for each in owner.shortcuts.values())
        for shortcut in owner.shortcuts.values():
            if packets := by_cell.get(shortcut.entry.cell):
                shortcut.heat += packets * shortcut.saving / sharers[shortcut.entry.cell]
                shortcut.last_hit = owner.pool.calendar.period

    def is_even(self, owner: Owner) -> bool:
        """Returns whether the hottest tenth of the keys falls short of a clear lead."""
        entries = [*self.wishes.values(), *owner.shortcuts.values()]
        counts = [each.heat / each.saving for each in entries if each.saving]
        counts += [
            owner.usage.heat.get(rule_id, 0) for rule_id in owner.home.rules if owner.usage.heat
        ]
        counts.sort()
        crowd = counts[: len(counts) * 9 // 10]
        return len(crowd) > 1 and sum(crowd) > _CROWDS_SHARE * sum(counts)

    def _has_shifted(self, traffic: Traffic) -> bool:
        """Far more detours than usual mean that other keys have become the busy ones."""
        if traffic.lookups < _FEWEST_LOOKUPS:
            return False
        usual = self._usual_share * traffic.lookups
        share = traffic.detours / traffic.lookups
        has_shifted = traffic.detours > _SURPRISE * usual + 4 * math.sqrt(usual + 1)
        is_fresh = has_shifted or math.isinf(usual)
        self._usual_share = share if is_fresh else 0.7 * self._usual_share + 0.3 * share
        return has_shifted

    def _fade(self, owner: Owner, factor: float) -> None:
        self._periods = self._periods * factor + 1
        for shortcut in *owner.shortcuts.values(), *self.wishes.values():
            shortcut.heat *= factor
        heat = owner.usage.heat
        owner.usage.heat = {n: heat[n] * factor for n in heat.keys() & owner.home.rules.keys()}
