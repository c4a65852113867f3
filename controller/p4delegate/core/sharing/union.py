"""Keeps one entry for all members' rules of a key, and knows what it means to each member.

A member's *part* in an entry is the rule whose action its packets get from that entry:

    exact keys    its rule of that key; without one, the entry is a miss for it
    prefixes      its longest prefix that contains the entry's, the entry's own included
    priorities    its rule of that key; without one, the entry does not match its packets

Of two overlapping rules of one priority, the older wins. Members may have written them in
different orders, and then need separate entries for one of them.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from p4delegate.core.state.classes import Choices
from p4delegate.core.state.placement import Policy
from p4delegate.core.state.rule_index import RuleIndex
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule
from p4delegate.model.sharing import MOST_MEMBERS, entry_id_of

Parts = list[Rule | None]
"""In the members' order."""


class Union:
    """The entries of one shared table, by id, apart from where they lie."""

    def __init__(self, members: Sequence[str], policy: Policy) -> None:
        self.parts: dict[int, Parts] = {}
        self.position = {name: position for position, name in enumerate(members)}
        """Each member's place among the parts."""
        self._policy = policy
        self._by_key = defaultdict[tuple[Match, int], list[int]](list)

    def entry_to_join(
        self, member: str, rules: RuleIndex, match: Match, priority: int
    ) -> int | None:
        """Returns the entry that can stand for a new rule of a member that has these rules."""
        entries = self._by_key.get((match, priority))
        if not entries or not self._policy.has_priorities:
            return entries[0] if entries else None
        newest_tie = max(map(entry_id_of, rules.ties(match, priority)), default=0)
        position = self.position[member]
        free = (each for each in entries if self.parts[each][position] is None)
        return next((each for each in free if each > newest_tie), None)

    def has_key(self, match: Match, priority: int) -> bool:
        """Returns whether any entry has this key."""
        return (match, priority) in self._by_key

    def add(self, entry_id: int, match: Match, priority: int, parts: Parts) -> None:
        """Files a new entry."""
        self.parts[entry_id] = parts
        self._by_key[match, priority].append(entry_id)

    def remove(self, entry_id: int, match: Match, priority: int) -> None:
        """Forgets an entry."""
        del self.parts[entry_id]
        self._by_key[match, priority].remove(entry_id)
        if not self._by_key[match, priority]:
            del self._by_key[match, priority]

    def inherited(self, shorter: Iterable[Rule]) -> Parts:
        """Returns the parts of a prefix that no member has, given the entries that contain it."""
        parent = max(shorter, key=lambda entry: entry.priority, default=None)
        return list(self.parts[parent.id]) if parent else [None] * len(self.position)

    def falling_back_on(self, member: str, priority: int, longer: Iterable[Rule]) -> list[int]:
        """Returns those of the entries inside a prefix in which a member has no longer one."""
        position = self.position[member]
        parts = ((entry.id, self.parts[entry.id][position]) for entry in longer)
        return [entry_id for entry_id, part in parts if part is None or part.priority <= priority]


def choices_of(parts: Parts) -> Choices:
    """Returns the class that some parts make."""
    return tuple([part and part.action for part in parts])


def members_in(parts: Parts) -> int:
    """Returns the bits of the members that have a part."""
    return sum(1 << part.id % MOST_MEMBERS for part in parts if part)
