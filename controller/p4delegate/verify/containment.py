"""The conditions under which the best answer is the right one, for every key.

1. The directory asks pages by falling ceiling, each once, and each of them answers.
2. Every entry that a key can meet is a rule's, or a shortcut to what wins all of its keys.
3. Every rule has an entry at home, or within an aggregation rule of its page.
4. Of two rules that overlap, the one that wins has the higher rank, and each has its own cell.

By 1 and 3, a key's winning rule is asked unless an answer of at least its rank is known. By 2 and
4, only that rule gives such an answer. Each entry is looked at once, and no key is tried.

In a shared table without priorities, a key also meets the entries of other members' rules. Such an
entry must answer as the longest of this member's rules that contains it, or as a miss if none does.
If it beats a key's winning rule, it lies inside that rule, and so gives that rule's action.
"""

import functools
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from p4delegate.model.match import EVERYTHING, Match, RangeMatch
from p4delegate.model.rule import SHORTCUT_RANK
from p4delegate.verify.overlaps import Group, in_groups
from p4delegate.verify.tables import Aggregation, Entry, Lookup, Page, Wanted


class Fault(NamedTuple):
    """A condition that does not hold."""

    cause: str
    """In words."""
    keys: Match
    """Any key that fares wrongly because of it is one of these."""
    rules_above: int = 0
    """The keys of so many of the highest rules do not fare wrongly because of it."""


def faults_in(lookup: Lookup) -> Iterator[Fault]:
    """Yields what is wrong. If nothing is, every key fares as in an unbounded table."""
    if not lookup.is_open:
        yield Fault("the switch's gate is closed", EVERYTHING)
        return
    proof = _Proof(lookup)
    yield from proof.check_entries()
    yield from proof.check_rules()
    yield from _check_directory(lookup.directory)
    if lookup.real_default != lookup.default:
        yield Fault("the default action is not the application's", EVERYTHING)
    yield from proof.check_ranks()
    yield from proof.check_shortcuts()


def _check_directory(directory: Sequence[Aggregation]) -> Iterator[Fault]:
    page_by_bit = {each.bit: each.page for each in directory if each.page}
    for each in directory:
        if not each.hops:
            yield Fault("an aggregation rule drops packets, as for degraded rules", each.region)
        elif each.page is None:
            yield Fault("an aggregation rule lacks a link, a switch or a permit", each.region)
        elif each.least_rank or each.priority // 2 != each.ceiling:
            yield Fault("an aggregation rule's ranks and priority disagree", each.region)
        elif each.asked != Match(0, 1 << each.bit):
            yield Fault("an aggregation rule does not go by its page's bit", each.region)
        elif page_by_bit[each.bit] != each.page:
            yield Fault("two pages have the same bit", EVERYTHING)


class _Proof:
    """Rules are known by their numbers, from 0 for the highest. `check_entries` comes first."""

    def __init__(self, lookup: Lookup) -> None:
        self._lookup = lookup
        self._rules = lookup.rules
        self._numbers = {rule.match: number for number, rule in enumerate(self._rules)}
        self._namesakes = {
            (rule.match, rule.priority): number
            for number, rule in enumerate(self._rules)
            if self._numbers[rule.match] != number
        }
        """The rules that have the same match as a lower one."""
        self._entry_of: list[Entry | None] = [None] * len(self._rules)
        self._can_answer = [False] * len(self._rules)
        self._rule_by_cell: dict[int, int] = {}
        self._shortcuts: list[Entry] = []

    def check_entries(self) -> Iterator[Fault]:
        """Checks that each entry which a key can meet is a rule's, and notes the shortcuts."""
        leading_to = defaultdict[Page | None, list[Aggregation]](list)
        for each in self._lookup.directory:
            leading_to[each.page].append(each)
        for page, entries in self._lookup.pages.items():
            covered, outside = entries, list[Entry]()
            if page != self._lookup.home:
                covered, outside = _parted(entries, leading_to[page])
            for entry in covered:
                if cause := self._take(entry, is_covered=True):
                    yield Fault(f"an entry on {page[0]} {cause}", entry.match)
            for entry in outside:
                is_met = any(each.region.overlaps(entry.match) for each in leading_to[page])
                if is_met and (cause := self._take(entry, is_covered=False)):
                    yield Fault(f"an entry on {page[0]} {cause}", entry.match)

    def _take(self, entry: Entry, *, is_covered: bool) -> str | None:
        """Notes an entry under its rule, and returns what is wrong with it, if anything."""
        lookup = self._lookup
        if lookup.has_priorities and entry.priority != entry.rank:
            return "has another priority than its rank"
        if entry.rank == SHORTCUT_RANK:
            self._shortcuts.append(entry)
            return None
        number = self._numbers.get(entry.match)
        if self._namesakes:
            number = self._namesakes.get((entry.match, entry.rule_priority), number)
        if number is None and lookup.is_shared and not lookup.has_priorities:
            return self._check_another_members(entry)
        if number is None:
            return "belongs to no rule"
        self._can_answer[number] |= is_covered
        first = self._entry_of[number] = self._entry_of[number] or entry
        if lookup.action_of(entry.action) != self._rules[number].action:
            return self._wrong_action(entry, "its rule")
        if not lookup.has_priorities and entry.rank != entry.priority:
            return "has another rank than its length"
        if entry.rank != first.rank:
            return "has another rank than its rule's other entry"
        if lookup.counts_rules and entry.cell != first.cell:
            return "has another cell than its rule's other entry"
        if lookup.counts_rules and not entry.cell:
            return "has no cell"
        if lookup.counts_rules and self._rule_by_cell.setdefault(entry.cell, number) != number:
            return "has the cell of another rule"
        return None

    def _check_another_members(self, entry: Entry) -> str | None:
        """Returns what is wrong with an entry whose exact key or prefix this member lacks."""
        rule = self._longest_containing(entry)
        action = self._lookup.action_of(entry.action)
        if rule and action != rule.action:
            return self._wrong_action(entry, "the longest rule that contains it")
        if not rule and action is not None:
            return "has a class with an action, though no rule contains it"
        if entry.rank != entry.priority:
            return "has another rank than its length"
        if self._lookup.counts_rules and entry.cell:
            return "counts packets, though it belongs to no rule"
        return None

    def _longest_containing(self, entry: Entry) -> Wanted | None:
        for priority, shape in self._shapes.items():
            if priority <= entry.priority:
                match = Match(entry.match.value & shape.mask, shape.mask)
                number = self._numbers.get(RangeMatch.narrowing(match, shape.ranges))
                if number is not None:
                    return self._rules[number]
        return None

    @functools.cached_property
    def _shapes(self) -> dict[int, Match]:
        """Has a match of each length, the longest first. Others differ from it only in value."""
        return {rule.priority: rule.match for rule in self._rules}

    def _wrong_action(self, entry: Entry, rule_in_words: str) -> str:
        if not self._lookup.is_shared:
            return f"has another action than {rule_in_words}"
        if self._lookup.action_of(entry.action) is None:
            return f"has a class without the action of {rule_in_words}"
        return f"has a class with another action than {rule_in_words}"

    def check_rules(self) -> Iterator[Fault]:
        """Checks that each rule has an entry which is asked whenever it could win."""
        dropping = [each for each in self._lookup.directory if not each.hops]
        for number, rule in enumerate(self._rules):
            if self._can_answer[number]:
                continue
            if any(each.region.contains(rule.match) for each in dropping):
                yield Fault("a rule is degraded", rule.match, number)
            elif self._entry_of[number]:
                yield Fault("a rule is within no aggregation rule of its page", rule.match, number)
            else:
                yield Fault("a rule has no entry within reach", rule.match, number)

    def check_ranks(self) -> Iterator[Fault]:
        """Checks that no rule overlaps a higher one whose rank is not higher too."""
        if not self._lookup.has_priorities:  # then each rank has been compared with a length
            return
        cause = "a rule does not outrank one that it should beat"
        reported = set()
        for group in in_groups([rule.match for rule in self._rules]):
            for number, rival in self._out_of_order(group):
                if number not in reported:  # a rule may be in several groups
                    reported.add(number)
                    yield Fault(cause, self._rules[number].match, rival)

    def _out_of_order(self, group: Group) -> Iterator[tuple[int, int]]:
        """Yields pairs of a rule and a higher one that overlaps it without outranking it."""
        entries = (self._entry_of[number] for number in group.numbers)
        by_rank = sorted((entry.rank, place) for place, entry in enumerate(entries) if entry)
        not_outranking = 0
        for _, place in by_rank:
            rivals = not_outranking & (1 << place) - 1
            number = group.numbers[place]
            if rivals and (rival := group.first(number, rivals)) is not None:
                yield number, rival
            not_outranking |= 1 << place

    def check_shortcuts(self) -> Iterator[Fault]:
        """Checks that one rule, or else the default action, wins all the keys of each shortcut."""
        if not self._shortcuts:
            return
        highest = self._highest_overlapping([each.match for each in self._shortcuts])
        for shortcut, number in zip(self._shortcuts, highest, strict=True):
            rule = None if number is None else self._rules[number]
            if rule and not rule.match.contains(shortcut.match):
                yield Fault("a shortcut has keys that different rules win", shortcut.match)
            elif self._lookup.action_of(shortcut.action) != (rule and rule.action):
                yield Fault("a shortcut has another action than its rule", shortcut.match)
            elif self._lookup.counts_rules and not self._has_its_cell(shortcut, number):
                yield Fault("a shortcut has another cell than its rule", shortcut.match)

    def _has_its_cell(self, shortcut: Entry, number: int | None) -> bool:
        """Where there is no entry to compare with, the cell must be no other rule's."""
        entry = None if number is None else self._entry_of[number]
        return shortcut.cell == entry.cell if entry else shortcut.cell not in self._rule_by_cell

    def _highest_overlapping(self, wanted: Sequence[Match]) -> list[int | None]:
        """Returns, for each match, the highest rule that overlaps it."""
        count = len(self._rules)
        matches = [*(rule.match for rule in self._rules), *wanted]
        found = defaultdict[int, list[int]](list)
        for group in in_groups(matches):
            rules = bisect_left(group.numbers, count)
            for number in group.numbers[rules:]:
                if (rule := group.first(number, (1 << rules) - 1)) is not None:
                    found[number].append(rule)
        return [min(found[number], default=None) for number in range(count, len(matches))]


def _parted(
    entries: Sequence[Entry], aggregations: Sequence[Aggregation]
) -> tuple[list[Entry], list[Entry]]:
    """Returns the entries that lie within one of the aggregation rules, and the others."""
    ceilings = defaultdict[int, dict[int, int]](dict)  # by a region's mask, and then by its value
    for each in aggregations:
        value, mask = each.region
        ceilings[mask][value] = max(each.ceiling, ceilings[mask].get(value, 0))
    covered: list[Entry] = []
    outside = list(entries)
    for mask, by_value in ceilings.items():
        untried = outside
        outside = []
        for entry in untried:
            value, its_mask = entry.match
            is_within = its_mask & mask == mask and entry.rank <= by_value.get(value & mask, -1)
            (covered if is_within else outside).append(entry)
    return covered, outside
