"""The writes that a packet on its way may have been too early for.

A packet reads its home table first, and the pages later. So it can see a remote write and have been
too early for an older one elsewhere, which no single table would show. That matters only if the two
rules overlap and lie on different pages, since one lookup sees a page at one moment.
"""

from bisect import bisect_left, insort
from collections.abc import Iterable, Sequence

from p4delegate.core.state.waiting import Waiting
from p4delegate.model.rule import Rule

_MOST_PAIRS = 8192  # comparing more pairs of rules would take longer than a grace period
_MOST_SORTED = 8192  # prefixes; keeping more of them in order would, too
_PAGE_BITS = 14  # enough for a page of its own for each of those
_RANK_BITS = 14  # a prefix's rank is its length, plus one
_KEY_SHIFT = _RANK_BITS + _PAGE_BITS


class RecentWrites:
    """One owner's writes since the start of its last grace period."""

    def __init__(self, prefix_bits: int) -> None:
        """`prefix_bits` is the key's width in a table of prefixes, and otherwise 0."""
        self._writes = Waiting[tuple[object, Sequence[Rule]]]()
        """Each has a page, and some rules that were written to it."""
        self._count = 0
        self._all_bits = (1 << prefix_bits) - 1
        self._sorted: list[int] = []
        """For a table of prefixes: each rule's lowest key, rank and page, as one number."""
        self._page_numbers: dict[object, int] = {}

    def __len__(self) -> int:
        return self._count

    @property
    def end(self) -> int:
        """A grace period notes this as it starts, and passes it to `release` as it ends."""
        return self._writes.end

    def add(self, page: object, rules: Sequence[Rule]) -> None:
        """Notes that some rules have been inserted, modified or deleted on a page."""
        self._writes.items.append((page, rules))
        self._count_in(page, rules)

    def release(self, end: int) -> None:
        """Forgets the writes that every packet has seen."""
        if self._writes.release(end):
            self._count = 0
            self._sorted = []
            self._page_numbers = {}
            for page, rules in self._writes.items:
                self._count_in(page, rules)

    def rule_ids(self) -> set[int]:
        """Returns the ids of the rules that were written."""
        return {rule.id for _, rules in self._writes.items for rule in rules}

    def may_be_overtaken(self, page: object, rules: Sequence[Rule], *, are_new: bool) -> bool:
        """Returns whether writing these rules to a page has to wait for a grace period.

        A new answer can be wrong only for a packet that has missed a better one.
        """
        if are_new and self._all_bits and self._count <= _MOST_SORTED:
            return self._has_a_longer_prefix_inside(page, rules)
        if len(rules) * self._count > _MOST_PAIRS:
            return True
        return any(_overlaps(rule, self._elsewhere(page), are_new=are_new) for rule in rules)

    def _count_in(self, page: object, rules: Sequence[Rule]) -> None:
        self._count += len(rules)
        if self._all_bits and self._count <= _MOST_SORTED:
            number = self._page_numbers.setdefault(page, len(self._page_numbers))
            for rule in rules:
                packed = rule.match.value << _KEY_SHIFT | rule.rank << _PAGE_BITS | number
                insort(self._sorted, packed)

    def _has_a_longer_prefix_inside(self, page: object, rules: Sequence[Rule]) -> bool:
        """Such a prefix comes after a rule's lowest key and rank, and before its highest key."""
        recent = self._sorted
        number = self._page_numbers.get(page)
        for rule in rules:
            match = rule.match
            at = bisect_left(recent, match.value << _KEY_SHIFT | rule.rank + 1 << _PAGE_BITS)
            highest = match.value | self._all_bits ^ match.mask
            while at < len(recent) and recent[at] >> _KEY_SHIFT <= highest:
                if recent[at] & (1 << _PAGE_BITS) - 1 != number:
                    return True
                at += 1
        return False

    def _elsewhere(self, page: object) -> Iterable[Sequence[Rule]]:
        return (rules for its_page, rules in self._writes.items if its_page != page)


def _overlaps(rule: Rule, others: Iterable[Sequence[Rule]], *, are_new: bool) -> bool:
    value, mask = rule.match
    least = rule.rank if are_new else 0
    for some in others:
        for _, (its_value, its_mask), _, _, rank, _ in some:
            if rank > least and not (value ^ its_value) & mask & its_mask:
                return True
    return False
