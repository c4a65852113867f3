"""Follows one packet for each rule through the real tables, as the core has them."""

import random
from collections import defaultdict

from p4delegate.core.view import View
from p4delegate.model.match import KeyLayout, Match
from p4delegate.model.overlap_index import OverlapIndex
from p4delegate.model.writes import AggregationEntry, RuleEntry
from p4delegate.pipeline import built_in_frames as frames

_MOST_PACKETS = 2000  # for each table; the mean is then right to about 0.02


def detours_per_packet(view: View, table: str, owner: str, layout: KeyLayout) -> float:
    pages, rng = _Pages(view, table, owner), random.Random(0)
    rules = view.rules(table, owner)
    sample = rng.sample(rules, min(len(rules), _MOST_PACKETS))
    return sum(pages.detours(_key_in(r.match, layout, rng)) for r in sample) / max(1, len(sample))


class _Pages:
    def __init__(self, view: View, table: str, owner: str) -> None:
        self._regions: list[AggregationEntry] = []
        self._rules = defaultdict[int, OverlapIndex[RuleEntry]](OverlapIndex)
        """By delegation, which is 0 at home."""
        for entry in (e for name in view.switches()[table] for e in view.entries(table, name)):
            if entry.owner == owner and isinstance(entry, AggregationEntry):
                self._regions.append(entry)
            elif entry.owner == owner and isinstance(entry, RuleEntry):
                self._rules[entry.delegation].add(entry, entry.match)
        self._regions.sort(key=lambda entry: -entry.priority)

    def detours(self, key: int) -> int:
        at_home, layers = self._best_priority(0, key), set[int]()
        for region in (each for each in self._regions if each.match.has(key)):
            if region.priority < at_home:
                break
            if region.layer not in layers:
                layers.add(region.layer)
                if self._best_priority(region.delegation, key):
                    break
        return len(layers)

    def _best_priority(self, delegation: int, key: int) -> int:
        near = self._rules[delegation].overlapping(Match(key, -1))
        return max((entry.priority for entry in near if entry.match.has(key)), default=0)


def _key_in(match: Match, layout: KeyLayout, rng: random.Random) -> int:
    key = match.value | rng.getrandbits(layout.width) & ~match.mask
    if frames.is_built_in(layout):  # whose parser is known, so the key can be that of a real frame
        kind = next(
            (each for each in frames.possible_keys(layout) if each.overlaps(match)), Match()
        )
        fields = {
            field.name: field.of(Match(key & ~kind.mask | kind.value)).value for field in layout
        }
        return layout.match(**fields | frames.key_of(frames.frame_for(fields))).value
    for field, low, high in match.ranges:
        key = key & ~field.matching(0).mask | rng.randint(low, high) << field.shift
    return key
