"""One table's rules, by key, by rank and by overlap."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from operator import attrgetter
from typing import Generic, Protocol, TypeVar

from sortedcontainers import SortedKeyList

from p4delegate.model.bitmaps import Bitmaps, numbers_in
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule

_FEW = 64  # Python looks through this many rules or masks in less time than a bitmap query takes
_ODD_RULES, _ODD_SHARE = 8, 1 / 400  # even with a copy in each page, so few fill no table

by_rank = attrgetter("rank")


class Ranked(Protocol):
    rule: Rule
    match: Match
    rank: int


Item = TypeVar("Item", bound=Ranked)


class RuleSet(Generic[Item]):
    """Adding a rule costs a hash. It is sorted in, or mapped, only when a query needs that."""

    def __init__(self) -> None:
        self._by_mask: dict[int, dict[int, tuple[Item, ...]]] = {}
        self._sorted, self._unsorted = SortedKeyList(key=by_rank), list[Item]()
        self._bitmaps, self._mapped = Bitmaps(), list[Item]()
        self._unmapped: dict[Item, None] = {}
        self._removed: set[Item] = set()

    def __len__(self) -> int:
        return len(self._sorted) + len(self._unsorted)

    def __iter__(self) -> Iterator[Item]:
        """The highest first."""
        rules: Iterator[Item] = reversed(self._by_rank)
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

    @property
    def _by_rank(self) -> SortedKeyList:
        if len(self._unsorted) == 1:
            self._sorted.add(self._unsorted.pop())
        elif self._unsorted:
            self._sorted.update(self._unsorted)
            self._unsorted = []
        return self._sorted

    def find(self, match: Match, priority: int) -> Item | None:
        by_value = self._by_mask.get(match.mask)
        for each in by_value.get(match.value, ()) if by_value else ():
            if each.rule.priority == priority and each.match == match:
                return each
        return None

    def add(self, rule: Item) -> None:
        value, mask = rule.match
        by_value = self._by_mask.setdefault(mask, {})
        by_value[value] = (*by_value.get(value, ()), rule)
        self._unsorted.append(rule)
        if rule in self._removed:
            self._removed.remove(rule)
        elif self._mapped:
            self._unmapped[rule] = None

    def remove(self, rule: Item) -> None:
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

    def upwards(self, rank: int) -> Iterator[Item]:
        """Those of this rank or more. The set must not change meanwhile."""
        rules: Iterator[Item] = self._by_rank.irange_key(rank)
        return rules

    def downwards(self, rank: int) -> Iterator[Item]:
        """Those below this rank."""
        rules: Iterator[Item] = self._by_rank.irange_key(None, rank - 1, reverse=True)
        return rules

    def overlapping(self, match: Match) -> Iterable[Item]:
        value, mask = match
        if len(self._by_mask) > _FEW:
            return self._overlapping_by_bitmaps(match)
        near: list[Item] = []
        for its_mask, by_value in self._by_mask.items():
            if its_mask & mask == its_mask:
                near += by_value.get(value & its_mask, ())
            elif len(near) + len(by_value) <= _FEW:
                near += [each for twins in by_value.values() for each in twins]
            else:
                return self._overlapping_by_bitmaps(match)
        return [each for each in near if match.overlaps(each.match)] if near else near

    def _overlapping_by_bitmaps(self, match: Match) -> Iterator[Item]:
        if len(self._unmapped) > _FEW or not self._mapped:
            fresh = list(self._unmapped or self._by_rank)
            self._bitmaps.extend([each.match for each in fresh])
            self._mapped += fresh
            self._unmapped = {}
        yield from (each for each in self._unmapped if match.overlaps(each.match))
        mapped = map(self._mapped.__getitem__, numbers_in(self._bitmaps.overlapping(match)))
        yield from (each for each in mapped if each not in self._removed)


def inside(rules: Iterable[Item], region: Match) -> list[Item]:
    value, mask = region
    return [r for r in rules if r.match[0] & mask == value and r.match[1] & mask == mask]
