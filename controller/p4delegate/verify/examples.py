"""Looks for a key that shows a fault.

It tries one key of a region, and then halves the region along the edge of a rule or an entry, until
all the keys of a part fare alike. That may take very long for a fault that higher rules hide, so
the search is bounded. The fault is reported either way.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from p4delegate.model.match import Match
from p4delegate.verify.containment import Fault
from p4delegate.verify.tables import Lookup

_LEAST_EFFORT = 100_000  # in matches looked at, which takes about a tenth of a second
_EFFORT_PER_MATCH = 30  # a search that need not turn back looks at each match about so often


class Search:
    """The search for one fault's example."""

    def __init__(self, lookup: Lookup, fault: Fault) -> None:
        self._keys = Match(*fault.keys)
        self._lookup = _narrowed(lookup, self._keys)
        above = lookup.rules[: fault.rules_above]
        self._above = {id(rule) for rule in above if self._keys.overlaps(rule.match)}

    def key_within(self, wish: Match) -> int | None:
        """Returns a key that matches `wish`, and fares otherwise than the rules say."""
        if not wish.overlaps(self._keys):
            return None
        start = Match(wish.value | self._keys.value, wish.mask | self._keys.mask)
        pending = [(start, self._lookup)]
        effort = _LEAST_EFFORT + _EFFORT_PER_MATCH * _size(self._lookup)
        while pending and effort > 0:
            region, lookup = pending.pop()
            effort -= _size(lookup)
            lookup = _narrowed(lookup, region)
            if any(id(r) in self._above and r.match.contains(region) for r in lookup.rules):
                continue
            if lookup.expected(region.value) != lookup.actual(region.value):
                return region.value
            if edge := next((each for each in _matches(lookup) if _cuts(each, region)), None):
                pending += ((half, lookup) for half in _halves(region, edge))
        return None


def _narrowed(lookup: Lookup, region: Match) -> Lookup:
    """Returns the part of a lookup that a region's keys can meet."""
    overlaps = region.overlaps
    return replace(
        lookup,
        rules=[rule for rule in lookup.rules if overlaps(rule.match)],
        pages={page: [e for e in its if overlaps(e.match)] for page, its in lookup.pages.items()},
        directory=[each for each in lookup.directory if overlaps(each.region)],
    )


def _size(lookup: Lookup) -> int:
    return 1 + len(lookup.rules) + sum(map(len, lookup.pages.values())) + len(lookup.directory)


def _matches(lookup: Lookup) -> Iterator[Match]:
    yield from (rule.match for rule in lookup.rules)
    yield from (each.region for each in lookup.directory)
    yield from (entry.match for entry in chain.from_iterable(lookup.pages.values()))


def _cuts(match: Match, region: Match) -> bool:
    """Returns whether a match that overlaps a region may take some of its keys, but not all."""
    for field, low, high in match.ranges:
        value, mask = field.of(region)
        if value > high or value | field.full_mask ^ mask < low:
            return False
    return not match.contains(region)


def _halves(region: Match, edge: Match) -> tuple[Match, Match]:
    """Halves a region by a bit that the edge looks at. The half that is outside it comes last."""
    bits = edge.mask
    for each in edge.ranges:
        if not each.contains(region):
            bits |= each.field.matching(0).mask
    bit = 1 << (bits & ~region.mask).bit_length() - 1
    clear, is_set = region.halves(bit)
    return (is_set, clear) if edge.value & bit else (clear, is_set)
