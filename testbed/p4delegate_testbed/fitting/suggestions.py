"""Finds the tables whose rules are so much alike that sharing them would halve the table."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from p4delegate.model.match import Match
from p4delegate.model.sharing import MOST_MEMBERS
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.sharing import why_not_shared
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.rules.model import RuleFile
from p4delegate.rules.transfer import switch_for

Key = tuple[Match, int]
"""A rule's match and priority."""

_FEWEST_SLOTS = 8  # any switch has as many, so halving a smaller table is not worth a detour


class Suggestion(NamedTuple):
    """A table that would need at most half its slots if it were shared."""

    table: str
    share: str
    """The name to give to `--share`."""
    rules: int
    entries: int
    """The distinct keys among the rules."""
    capacity: int
    shared_capacity: int

    @property
    def halves(self) -> bool:
        """Whether sharing halves the table, but for the slot that each table keeps to spare."""
        return self.capacity >= max(_FEWEST_SLOTS, 2 * (self.shared_capacity - 1))

    def to_json(self) -> dict[str, Any]:
        """Returns it as `--json` prints it."""
        return self._asdict() | {"option": f"--share {self.share}"}


def suggestion_in_words(suggestion: Mapping[str, Any]) -> str:
    """Returns a suggestion's JSON as a sentence."""
    return (
        "Try {option}: the {rules:,} rules of {table} have only {entries:,} different keys, so"
        " tables of about {shared_capacity:,} would do, instead of {capacity:,}."
    ).format(**suggestion)


def by_counting(table: WovenTable, keys: Collection[Key], switches: int) -> Suggestion | None:
    """Compares the least capacities that counting allows, if the table could be shared.

    `keys` has the key of each rule of each switch.
    """
    if table.classes or why_not_shared(table.visible) or not 2 <= switches <= MOST_MEMBERS:
        return None
    entries = len(set(keys))
    return Suggestion(
        table.visible.name,
        table.visible.alias or table.visible.name,
        len(keys),
        entries,
        math.ceil(len(keys) / switches) + 1,
        math.ceil(entries / switches) + 1,
    )


def for_rule_files(
    programs: Mapping[str, Program], files: Iterable[tuple[str, RuleFile]]
) -> list[Suggestion]:
    """Takes each switch's program, and each file with the switch for its rules that name none."""
    rules = defaultdict[str, set[tuple[str, Key]]](set)
    for default, file in files:
        for rule in file.rules:
            switch = switch_for(programs, rule.switch or default, f"{file.source}: {rule.place}")
            if rule.match is not None and (table := programs[switch].tables.get(rule.table.id)):
                rules[table.key].add((switch, (rule.match, rule.priority)))
    suggestions = []
    for key, its_rules in rules.items():
        tables = [each.by_key[key] for each in programs.values() if key in each.by_key]
        found = by_counting(tables[0], [each for _, each in its_rules], len(tables))
        if found and found.halves:
            suggestions.append(found)
    return suggestions
