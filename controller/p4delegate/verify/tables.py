"""One switch's rules, and the real entries that serve them, in the plain form of the proof."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from p4delegate.model.match import Match

Page = tuple[str, int]
"""A switch, and a scope in its table. The entries at home, and all shared ones, have scope 0."""

LOST = "lost on the detour"
HELD = "dropped until the switch is filled"
NONSENSE = -1
"""Stands for the action of an entry whose answer a packet could not use."""


class Wanted(NamedTuple):
    """One of an application's rules."""

    match: Match
    priority: int
    """In a table without priorities, it is the number of bits that the rule matches, plus one."""
    action: str
    """In words, with its arguments."""


class Entry(NamedTuple):
    """An entry of a real table."""

    match: Match
    priority: int
    """The switch goes by it. In a table without priorities it is as for a rule."""
    rank: int
    cell: int
    action: int
    """The rest of its answer, or its class. Only the owner's switch can say what that means."""
    rule_priority: int
    """What its tag says. It only tells apart the rules that have the same match."""


class Aggregation(NamedTuple):
    """An entry of the directory."""

    region: Match
    priority: int
    asked: Match
    """What it requires of the bits of the pages that have been asked."""
    least_rank: int
    ceiling: int
    """It is met while the best answer's rank is from `least_rank` to just below this."""
    bit: int
    page: Page | None
    """None if no answer would come back."""
    hops: int
    """It is 0 for one that drops the packets of degraded rules."""


@dataclass(frozen=True, slots=True)
class Lookup:
    """All that decides how keys fare in one table of one switch, and how they should."""

    rules: Sequence[Wanted]
    """In the order in which they win."""
    default: str
    """The default action that the application has set."""
    real_default: str
    home: Page
    pages: Mapping[Page, Sequence[Entry]]
    """The entries at home, and those of the pages that the directory leads to."""
    directory: Sequence[Aggregation]
    """By falling priority."""
    action_of: Callable[[int], str | None]
    """Puts an entry's action into words. None stands for the default action."""
    has_priorities: bool = True
    counts_rules: bool = False
    """Whether each rule needs a cell of its own."""
    is_open: bool = True
    """Whether the switch's gate lets its own packets pass."""
    is_shared: bool = False
    """Whether entries answer with classes, and may stand for other switches' rules."""

    def expected(self, key: int) -> str:
        """Returns the action that an unbounded table would run for a key."""
        return next((rule.action for rule in self.rules if rule.match.has(key)), self.default)

    def actual(self, key: int) -> str:
        """Follows a key through the real tables, as the woven program does."""
        if not self.is_open:
            return HELD
        best = self._answer(self.home, key)
        asked = 0
        while first := self._first_aggregation(key, asked, best[0]):
            if first.page is None or asked >> first.bit & 1:  # the latter goes round for ever
                return LOST
            asked |= 1 << first.bit
            best = max(best, self._answer(first.page, key))
        return self.action_of(best[-1]) or self.real_default

    def _answer(self, page: Page, key: int) -> tuple[int, int, int]:
        """Returns the rank, the cell and the action that a page answers with; all 0 for none."""
        hits = (entry for entry in self.pages[page] if entry.match.has(key))
        hit = max(hits, key=lambda entry: entry.priority, default=None)
        return (hit.rank, hit.cell, hit.action) if hit else (0, 0, 0)

    def _first_aggregation(self, key: int, asked: int, rank: int) -> Aggregation | None:
        hits = (each for each in self.directory if each.region.has(key) and each.asked.has(asked))
        return next((each for each in hits if each.least_rank <= rank < each.ceiling), None)
