"""Finds the matches that overlap a given one, without looking at the rest."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

from p4delegate.model.match import Match
from p4delegate.model.split_bits import best_split_bit

Item = TypeVar("Item", bound=Hashable)

_LEAF_SIZE = 24
_REMOVALS_PER_REBUILD = 32  # times the number of items


class _Node(Generic[Item]):
    """A leaf (`bit` is 0) that holds items, or a test of one bit with three children."""

    __slots__ = ("bit", "either", "items", "limit", "one", "zero")
    zero: _Node[Item]
    one: _Node[Item]
    either: _Node[Item]

    def __init__(self) -> None:
        self.bit = 0
        self.items: dict[Item, Match] = {}
        self.limit = _LEAF_SIZE

    def leaf_for(self, match: Match) -> _Node[Item]:
        value, mask = match
        node = self
        while bit := node.bit:
            node = node.one if value & bit else node.zero if mask & bit else node.either
        return node

    def split_if_crowded(self) -> None:
        if len(self.items) <= self.limit:
            return
        self.bit = best_split_bit(list(self.items.values()))
        if not self.bit:
            self.limit = 2 * len(self.items)
            return
        items, self.items = self.items, {}
        children = self.zero, self.one, self.either = _Node[Item](), _Node[Item](), _Node[Item]()
        for item, match in items.items():
            self.leaf_for(match).items[item] = match
        for child in children:
            child.split_if_crowded()


class OverlapIndex(Generic[Item]):
    """A decision tree over key bits, with a third branch for matches that ignore the bit.

    As long as all matches have one mask, as exact-match rules do, a hash table is enough.
    """

    def __init__(self) -> None:
        self._matches: dict[Item, Match] = {}
        self._only_mask: int | None = None
        self._by_value: dict[int, list[Item]] = {}
        self._root: _Node[Item] | None = None
        self._removals = 0

    def add(self, item: Item, match: Match) -> None:
        if root := self._tree_for(match.mask):
            leaf = root.leaf_for(match)
            leaf.items[item] = match
            leaf.split_if_crowded()
        else:
            self._by_value.setdefault(match.value, []).append(item)
        self._matches[item] = match

    def remove(self, item: Item) -> None:
        match = self._matches.pop(item)
        if self._root is None:
            if len(twins := self._by_value.pop(match.value)) > 1:
                self._by_value[match.value] = [twin for twin in twins if twin != item]
            return
        del self._root.leaf_for(match).items[item]
        self._removals += 1
        # Starting afresh now and then sheds the branches that only earlier items needed.
        if self._removals > _REMOVALS_PER_REBUILD * (len(self._matches) + _LEAF_SIZE):
            self._plant()

    def overlapping(self, match: Match) -> Iterator[Item]:
        """The index must not change until the caller is done with them."""
        root = self._tree_for(match.mask)
        if root is None:
            yield from self._by_value.get(match.value, ())
            return
        value, mask = match
        pending = [root]
        while pending:
            node = pending.pop()
            while bit := node.bit:
                if node.either.bit or node.either.items:
                    pending.append(node.either)
                if not mask & bit:
                    pending.append(node.one)
                node = node.one if value & bit else node.zero
            for item, (other_value, other_mask) in node.items.items():
                if not (value ^ other_value) & mask & other_mask:
                    yield item

    def _tree_for(self, mask: int) -> _Node[Item] | None:
        if self._root is None and mask != self._only_mask:
            if self._matches:
                self._plant()
            else:
                self._only_mask = mask
        return self._root

    def _plant(self) -> None:
        self._root, self._by_value, self._removals = _Node(), {}, 0
        self._root.items = dict(self._matches)
        self._root.split_if_crowded()
