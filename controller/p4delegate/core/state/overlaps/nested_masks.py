"""Overlaps among exact rules or prefixes: of any two masks, one is part of the other."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Generic

from sortedcontainers import SortedKeyList

from p4delegate.core.state.overlaps.queries import BEYOND_ALL, UNBOUNDED, Bounds, Item
from p4delegate.model.match import Match


@dataclass(slots=True)
class _Level(Generic[Item]):
    """The rules of one mask."""

    mask: int
    lowest: int
    """No rule here has ever had a lower priority."""
    wider: list[tuple[int, dict[int, tuple[Item, ...]]]] = field(default_factory=list)
    """The mask and `by_value` of this level and of each wider one."""
    by_value: dict[int, tuple[Item, ...]] = field(default_factory=dict)


class NestedMasks(Generic[Item]):
    """Wider rules are found by a hash for each mask, and narrower ones by their range of values."""

    def __init__(self) -> None:
        self._levels: dict[int, _Level[Item]] = {}
        self._all_bits = 0
        self._in_order: SortedKeyList[Item, int] | None = None
        """Only kept from the second mask on."""

    def accepts(self, match: Match) -> bool:
        mask = match.mask
        return mask in self._levels or all(mask & each in (mask, each) for each in self._levels)

    def add(self, rule: Item) -> Bounds:
        value, mask = match = rule.match
        level = self._levels.get(mask) or self._add_level(mask, rule.priority)
        others = self._around(value, level)
        if mask != self._all_bits:
            others += self._inside(match)
        level.by_value[value] = (*level.by_value.get(value, ()), rule)
        if rule.priority < level.lowest:
            level.lowest = rule.priority
        if self._in_order is not None:
            self._in_order.add(rule)
        if not others:
            return UNBOUNDED
        rule.overlaps_others = True
        for other in others:
            other.overlaps_others = True
        return _bounds(rule, others)

    def remove(self, rule: Item) -> None:
        value, mask = match = rule.match
        by_value = self._levels[mask].by_value
        if len(twins := by_value.pop(value)) > 1:
            by_value[value] = tuple(twin for twin in twins if twin is not rule)
        if self._in_order is not None:
            self._in_order.remove(rule)
        if rule.overlaps_others:
            rule.overlaps_others = False
            for other in self.overlapping(match):
                near = self.overlapping(other.match)
                other.overlaps_others = any(each is not other for each in near)

    def restate(self, rule: Item) -> None:
        """It holds no copy of positions or labels."""

    def overlapping(self, match: Match) -> Iterator[Item]:
        value, mask = match
        for its_mask, level in self._levels.items():
            if its_mask & mask == its_mask:
                yield from level.by_value.get(value & its_mask, ())
        if self._all_bits & ~mask:
            yield from self._inside(match)

    def bounds(self, rule: Item) -> Bounds:
        return _bounds(rule, self._near(rule))

    def above(self, rule: Item, behind: int = -1) -> list[Item]:
        rank = rule.rank
        return [each for each in self._near(rule) if each.rank > rank and each.position > behind]

    def below(self, rule: Item, before: int = BEYOND_ALL) -> list[Item]:
        """Where longer prefixes win, this spares a default route a walk through all others."""
        (value, mask), rank = rule.match, rule.rank
        near = self._around(value, self._levels[mask])
        if any(it.lowest <= rule.priority and it.mask > mask for it in self._levels.values()):
            near += self._inside(rule.match)
        return [each for each in near if each.rank < rank and each.position < before]

    def _near(self, rule: Item) -> Iterable[Item]:
        value, mask = rule.match
        around = self._around(value, self._levels[mask])
        return around if mask == self._all_bits else chain(around, self._inside(rule.match))

    def _around(self, value: int, level: _Level[Item]) -> list[Item]:
        found: list[Item] = []
        for mask, by_value in level.wider:
            if value & mask in by_value:
                found += by_value[value & mask]
        return found

    def _inside(self, match: Match) -> Iterator[Item]:
        """The overlapping rules that test a bit which the match leaves open."""
        value, mask = match
        open_bits = (1 << (self._all_bits & ~mask).bit_length()) - 1
        for rule in self._sorted().irange_key(value & ~open_bits, value | open_bits):
            its_value, its_mask = rule.match
            if its_mask & ~mask and not (value ^ its_value) & mask & its_mask:
                yield rule

    def _sorted(self) -> SortedKeyList[Item, int]:
        if self._in_order is None:
            groups = (twins for level in self._levels.values() for twins in level.by_value.values())
            self._in_order = SortedKeyList(chain.from_iterable(groups), key=_value_of)
        return self._in_order

    def _add_level(self, mask: int, priority: int) -> _Level[Item]:
        self._levels[mask] = _Level(mask, priority)
        self._all_bits |= mask
        for level in self._levels.values():
            level.wider = [(m, it.by_value) for m, it in self._levels.items() if m <= level.mask]
        return self._levels[mask]


def _value_of(rule: Item) -> int:
    return rule.match.value


def _bounds(rule: Item, near: Iterable[Item]) -> Bounds:
    (first, last, floor, ceiling, newest), rank = UNBOUNDED, rule.rank
    for other in near:  # without `min` and `max`, which would take thrice as long
        if other.rank > rank:
            first = other.position if other.position > first else first
            ceiling = other.label if other.label < ceiling else ceiling
            newest = other.id if other.id > newest else newest
        elif other is not rule:
            last = other.position if other.position < last else last
            floor = other.label if other.label > floor else floor
    return Bounds(first, last, floor, ceiling, newest)
