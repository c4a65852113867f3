"""One table's rules, by key, by rank and by overlap."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator
from itertools import pairwise
from operator import attrgetter
from typing import TYPE_CHECKING

from sortedcontainers import SortedKeyList

from p4delegate.model import order
from p4delegate.model.bitmaps import Bitmaps, numbers_in
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule

if TYPE_CHECKING:
    from p4delegate.core.state.placement import Page, Table

_FEW = 64  # Python looks through this many rules or masks in less time than a bitmap query takes
_ODD_RULES, _ODD_SHARE = 8, 1 / 400  # even with a copy in each page, so few fill no table

by_rank = attrgetter("rank")


class PlacedRule:
    """A rule, and the pages that hold it."""

    __slots__ = (
        *("bits", "born", "group", "heat", "is_new", "is_pinned", "label"),
        *("match", "owner", "pages", "rank", "rule"),
    )

    def __init__(self, rule: Rule, owner: Table, born: int, group: int | None = None) -> None:
        self.rule, self.match, self.rank, self.owner = rule, rule.match, rule.rank, owner
        self.born = born  # the period
        self.group = group  # the port of the packet-in that it answers
        self.is_pinned = bool(owner.pinned) and any(p.contains(rule.match) for p in owner.pinned)
        self.pages: tuple[Page, ...] = ()
        self.is_new = False  # so far it has no entries, and moves without a write
        self.label = order.natural_label(rule.priority)
        self.bits: float | None = None  # in a period, once measured
        self.heat = 0.0  # its recent packets

    @property
    def traffic(self) -> float:
        return self.owner.typical_bits if self.bits is None else self.bits

    def above(self) -> Iterator[PlacedRule]:
        """The higher rules that it overlaps."""
        return (each for each in self.owner.rules.overlapping(self.match) if each.rank > self.rank)

    def below(self) -> Iterator[PlacedRule]:
        return (each for each in self.owner.rules.overlapping(self.match) if each.rank < self.rank)


class RuleSet:
    """Adding a rule costs a hash and a bisection. Bitmaps are made only if a query needs them."""

    def __init__(self) -> None:
        self._by_mask: dict[int, dict[int, tuple[PlacedRule, ...]]] = {}
        self._by_rank = SortedKeyList(key=by_rank)
        self._bitmaps, self._mapped = Bitmaps(), list[PlacedRule]()
        self._unmapped: dict[PlacedRule, None] = {}
        self._removed: set[PlacedRule] = set()

    def __len__(self) -> int:
        return len(self._by_rank)

    def __iter__(self) -> Iterator[PlacedRule]:
        """The highest first."""
        rules: Iterator[PlacedRule] = reversed(self._by_rank)
        return rules

    @property
    def is_plain(self) -> bool:
        """Whether nearly all have one mask, as flows do. Then few of them overlap."""
        by_mask = self._by_mask
        if not 1 < len(by_mask) <= _FEW:
            return len(by_mask) <= 1
        return len(self) - max(map(len, by_mask.values())) <= _ODD_RULES + _ODD_SHARE * len(self)

    @property
    def are_nested(self) -> bool:
        """Whether each mask contains all shorter ones, as those of prefixes do."""
        return all(a & b == a for a, b in pairwise(sorted(self._by_mask)))

    def find(self, match: Match, priority: int) -> PlacedRule | None:
        by_value = self._by_mask.get(match.mask)
        for each in by_value.get(match.value, ()) if by_value else ():
            if each.rule.priority == priority and each.match == match:
                return each
        return None

    def add(self, rule: PlacedRule) -> None:
        value, mask = rule.match
        by_value = self._by_mask.setdefault(mask, {})
        by_value[value] = (*by_value.get(value, ()), rule)
        self._by_rank.add(rule)
        if rule in self._removed:
            self._removed.remove(rule)
        elif self._mapped:
            self._unmapped[rule] = None

    def remove(self, rule: PlacedRule) -> None:
        value, mask = rule.match
        by_value = self._by_mask[mask]
        if len(twins := by_value.pop(value)) > 1:
            by_value[value] = tuple(each for each in twins if each is not rule)
        elif not by_value:
            del self._by_mask[mask]
        self._by_rank.remove(rule)
        if rule in self._unmapped:
            del self._unmapped[rule]
        elif self._mapped:
            self._removed.add(rule)
            if len(self._removed) > len(self):
                self._bitmaps, self._mapped, self._unmapped = Bitmaps(), [], {}
                self._removed = set()

    def upwards(self, rank: int) -> Iterator[PlacedRule]:
        """Those of this rank or more. The set must not change meanwhile."""
        rules: Iterator[PlacedRule] = self._by_rank.irange_key(rank)
        return rules

    def downwards(self, rank: int) -> Iterator[PlacedRule]:
        """Those below this rank."""
        rules: Iterator[PlacedRule] = self._by_rank.irange_key(None, rank - 1, reverse=True)
        return rules

    def overlapping(self, match: Match) -> Iterable[PlacedRule]:
        value, mask = match
        if len(self._by_mask) > _FEW:
            return self._overlapping_by_bitmaps(match)
        near: list[PlacedRule] = []
        for its_mask, by_value in self._by_mask.items():
            if its_mask & mask == its_mask:
                near += by_value.get(value & its_mask, ())
            elif len(near) + len(by_value) <= _FEW:
                near += [each for twins in by_value.values() for each in twins]
            else:
                return self._overlapping_by_bitmaps(match)
        return [each for each in near if match.overlaps(each.match)] if near else near

    def _overlapping_by_bitmaps(self, match: Match) -> Iterator[PlacedRule]:
        if len(self._unmapped) > _FEW or not self._mapped:
            fresh = list(self._unmapped or self._by_rank)
            self._bitmaps.extend([each.match for each in fresh])
            self._mapped += fresh
            self._unmapped = {}
        yield from (each for each in self._unmapped if match.overlaps(each.match))
        mapped = map(self._mapped.__getitem__, numbers_in(self._bitmaps.overlapping(match)))
        yield from (each for each in mapped if each not in self._removed)


def closure(
    rules: Iterable[PlacedRule], gone: Container[PlacedRule] = (), *, upwards: bool
) -> Iterator[PlacedRule]:
    """The rules, and all that must go along if they rise into the front, or sink out of it."""
    found = dict.fromkeys(rules)
    queue = list(found)
    for rule in queue:
        yield rule
        for other in rule.above() if upwards else rule.below():
            page = other.pages[0]
            is_in_the_way = page is not rule.owner.front if upwards else page.is_ahead
            if is_in_the_way and other not in found and other not in gone:
                found[other] = None
                queue.append(other)


def inside(rules: Iterable[PlacedRule], region: Match) -> list[PlacedRule]:
    value, mask = region
    return [r for r in rules if r.match[0] & mask == value and r.match[1] & mask == mask]
