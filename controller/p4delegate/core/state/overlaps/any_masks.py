"""Overlaps among ternary rules.

A filter of a real access list overlaps up to half of the others, so no tree can narrow the search.
Bitmaps test 64 rules at a time instead: one for each key bit and value, of the rules that want it.
"""

from collections.abc import Iterable
from typing import Generic

import numpy as np
from numpy.typing import NDArray

from p4delegate.core.state.overlaps.queries import BEYOND_ALL, UNBOUNDED, Bounds, Item
from p4delegate.model.match import Match

_WORD = 64
_PRIORITY, _ID, _POSITION, _LABEL, _OVERLAPS = _FACTS = range(5)
_Columns = NDArray[np.intp]


class AnyMasks(Generic[Item]):
    """Each rule has a column in a few arrays. The last column fills the gap that a rule leaves."""

    def __init__(self, rules: Iterable[Item] = ()) -> None:
        self._columns: dict[Item, int] = {}
        self._rules = np.empty(_WORD, object)
        self._facts = np.zeros((len(_FACTS), _WORD), np.int64)
        self._width = 0
        self._wanting = np.zeros((0, 1), "<u8")
        """A row for each key bit to be set, then one for each to be clear."""
        self._ones = self._zeros = 0
        """The bits that some rule has wanted set, and clear."""
        for rule in rules:
            self.add(rule)

    def accepts(self, match: Match) -> bool:
        return True

    def add(self, rule: Item) -> Bounds:
        value, mask = match = rule.match
        if len(self._columns) == len(self._rules) or mask >> self._width:
            self._grow(mask)
        near, column = self._meeting(match), len(self._columns)
        self._columns[rule], self._rules[column] = column, rule
        self._facts[:, column] = rule.priority, rule.id, rule.position, rule.label, len(near)
        self._flip(match, column)
        self._ones |= value
        self._zeros |= mask ^ value
        rule.overlaps_others = len(near) > 0
        if not rule.overlaps_others:
            return UNBOUNDED
        facts = self._facts.take(near, axis=1)
        self._facts[_OVERLAPS, near] = facts[_OVERLAPS] + 1
        if not facts[_OVERLAPS].all():
            for other in self._rules[near[facts[_OVERLAPS] == 0]]:
                other.overlaps_others = True
        return _bounds(rule, facts)

    def remove(self, rule: Item) -> None:
        column = self._columns.pop(rule)
        last = len(self._columns)
        self._flip(rule.match, column)
        if column != last:
            moved = self._rules[column] = self._rules[last]
            self._columns[moved], self._facts[:, column] = column, self._facts[:, last]
            self._flip(moved.match, last)
            self._flip(moved.match, column)
        self._rules[last] = None
        if rule.overlaps_others:
            rule.overlaps_others = False
            near, counts = self._meeting(rule.match), self._facts[_OVERLAPS]
            counts[near] -= 1
            for other in self._rules[near[counts[near] == 0]]:
                other.overlaps_others = False

    def restate(self, rule: Item) -> None:
        column = self._columns[rule]
        self._facts[_POSITION, column], self._facts[_LABEL, column] = rule.position, rule.label

    def overlapping(self, match: Match) -> list[Item]:
        return self._rules_in(self._meeting(match))

    def bounds(self, rule: Item) -> Bounds:
        near = self._meeting(rule.match)
        return _bounds(rule, self._facts.take(near[near != self._columns[rule]], axis=1))

    def above(self, rule: Item, behind: int = -1) -> list[Item]:
        near = self._meeting(rule.match)
        near = near[self._facts[_POSITION].take(near) > behind]
        return self._rules_in(near[_outrank(self._facts[:2].take(near, axis=1), rule)])

    def below(self, rule: Item, before: int = BEYOND_ALL) -> list[Item]:
        near = self._meeting(rule.match)
        near = near[self._facts[_POSITION].take(near) < before]
        lower = self._rules_in(near[~_outrank(self._facts[:2].take(near, axis=1), rule)])
        if rule.position < before:
            lower.remove(rule)
        return lower

    def _rules_in(self, columns: _Columns) -> list[Item]:
        rules: list[Item] = self._rules.take(columns).tolist()
        return rules

    def _meeting(self, match: Match) -> _Columns:
        (value, mask), count = match, len(self._columns)
        opposed = self._rows((mask ^ value) & self._ones, value & self._zeros)
        clashes = np.bitwise_or.reduce(self._wanting.take(opposed, axis=0))
        return _set_bits((~clashes).view(np.uint8), count)

    def _flip(self, match: Match, column: int) -> None:
        word = self._wanting[:, column // _WORD]
        word[self._rows(match.value, match.mask ^ match.value)] ^= 1 << column % _WORD

    def _rows(self, ones: int, zeros: int) -> _Columns:
        both = (zeros << self._width | ones).to_bytes(self._width // 4, "little")
        return _set_bits(np.frombuffer(both, np.uint8), 2 * self._width)

    def _grow(self, mask: int) -> None:
        """By a quarter, since a query pays for the empty columns too."""
        words = (len(self._rules) // _WORD // 4 + 1) * (len(self._columns) == len(self._rules))
        bits = max(0, (mask.bit_length() + 7) // 8 * 8 - self._width)
        halves = self._wanting.reshape(2, self._width, len(self._rules) // _WORD)
        self._width += bits
        self._rules = np.pad(self._rules, (0, words * _WORD))
        self._facts = np.pad(self._facts, ((0, 0), (0, words * _WORD)))
        self._wanting = np.pad(halves, ((0, 0), (0, bits), (0, words))).reshape(
            2 * self._width, len(self._rules) // _WORD
        )


def _set_bits(data: NDArray[np.uint8], count: int) -> _Columns:
    return np.unpackbits(data, count=count, bitorder="little").view(np.bool_).nonzero()[0]


def _outrank(facts: NDArray[np.int64], rule: Item) -> NDArray[np.bool_]:
    """Priority first, then age."""
    higher: NDArray[np.bool_] = facts[_PRIORITY] + (facts[_ID] < rule.id) > rule.priority
    return higher


def _bounds(rule: Item, facts: NDArray[np.int64]) -> Bounds:
    (first, last, floor, ceiling, newest), is_higher = UNBOUNDED, _outrank(facts, rule)
    above, below = facts.compress(is_higher, axis=1), facts.compress(~is_higher, axis=1)
    if above.size:
        newest, first = above[_ID : _POSITION + 1].max(axis=1).tolist()
        ceiling = int(above[_LABEL].min())
    if below.size:
        last, floor = int(below[_POSITION].min()), int(below[_LABEL].max())
    return Bounds(first, last, floor, ceiling, newest)
