"""Overlaps among ternary rules.

A filter of a real access list overlaps up to half of the others, so no tree can narrow the search.
NumPy tests all rules in less time than Python takes to touch a hundredth of them.
"""

from collections.abc import Iterable
from typing import Generic

import numpy as np
from numpy.typing import NDArray

from p4delegate.core.state.overlaps.queries import BEYOND_ALL, UNBOUNDED, Bounds, Item
from p4delegate.model.match import Match

_WORD_BITS = 64
_WORD = (1 << _WORD_BITS) - 1
_FIRST_SIZE = 64
_PRIORITY, _ID, _POSITION, _LABEL, _OVERLAPS = _FACTS = range(5)
_Columns = NDArray[np.intp]


class AnyMasks(Generic[Item]):
    """Each rule has a column in a few arrays. The last column fills the gap that a rule leaves."""

    def __init__(self, rules: Iterable[Item] = ()) -> None:
        self._columns: dict[Item, int] = {}
        self._rules = np.empty(_FIRST_SIZE, object)
        self._facts = np.zeros((len(_FACTS), _FIRST_SIZE), np.int64)
        self._values = np.zeros((0, _FIRST_SIZE), np.uint64)
        self._masks = np.zeros((0, _FIRST_SIZE), np.uint64)
        """A row for each word of the key."""
        self._ones = self._zeros = 0
        """The bits that some rule has wanted set, and clear."""
        for rule in rules:
            self.add(rule)

    def accepts(self, match: Match) -> bool:
        return True

    def add(self, rule: Item) -> Bounds:
        value, mask = match = rule.match
        near, column = self._meeting(match), len(self._columns)
        if column == len(self._rules) or mask >> _WORD_BITS * len(self._masks):
            self._grow(mask)
        self._columns[rule], self._rules[column] = column, rule
        self._facts[:, column] = rule.priority, rule.id, rule.position, rule.label, len(near)
        for row in range(len(self._masks)):
            if mask_word := mask >> _WORD_BITS * row & _WORD:
                self._masks[row, column] = mask_word
                self._values[row, column] = value >> _WORD_BITS * row & _WORD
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
        if column != last:
            self._columns[self._rules[last]] = column
        for array in self._rules, self._facts, self._values, self._masks:
            array[..., column] = array[..., last]
            array[..., last] = 0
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
        telling = value & self._zeros | (mask ^ value) & self._ones
        clashes, row = None, 0
        while telling:
            if word := telling & _WORD:
                differences = self._values[row, :count] ^ (value & _WORD)
                differences &= self._masks[row, :count]
                differences &= word
                if clashes is None:
                    clashes = differences
                else:
                    clashes |= differences
            value, telling, row = value >> _WORD_BITS, telling >> _WORD_BITS, row + 1
        return np.arange(count) if clashes is None else (clashes == 0).nonzero()[0]

    def _grow(self, mask: int) -> None:
        columns = len(self._rules) * (len(self._columns) == len(self._rules))
        rows = max(0, -(-mask.bit_length() // _WORD_BITS) - len(self._masks))
        self._rules = np.pad(self._rules, (0, columns))
        self._facts = np.pad(self._facts, ((0, 0), (0, columns)))
        self._values = np.pad(self._values, ((0, rows), (0, columns)))
        self._masks = np.pad(self._masks, ((0, rows), (0, columns)))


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
