"""Finds one switch's rules by their keys, or by what they overlap."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

from p4delegate.model.bitmaps import Bitmaps, each_number_in
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule

_FEW = 64  # Python looks through this many rules in less time than a query of the bitmaps takes
_ODD_RULES = 8  # a table of flows usually has some others, such as a rule for ARP
_ODD_SHARE = 1 / 400
_MIXED = -1


class RuleIndex:
    """Maps keys to rule ids. Most tables never ask for overlaps, so that part is built late."""

    def __init__(self) -> None:
        self.by_priority: dict[int, dict[Match, int]] = {}
        self._only_mask: dict[int, int] = {}
        """For each priority, the mask that all its rules have had, or else `_MIXED`."""
        self._masks = Counter[int]()
        self._bitmaps: Bitmaps | None = None
        self._numbered: list[tuple[Match, int]] = []
        """The keys that the bitmaps number, and then newer ones. Some have been deleted since."""
        self._removals = 0

    @property
    def has_flows(self) -> bool:
        """Whether nearly all rules have one mask, so that next to none of them overlap."""
        count = self._masks.total()
        return count - max(self._masks.values(), default=0) <= _ODD_RULES + _ODD_SHARE * count

    def find(self, match: Match, priority: int) -> int | None:
        """Returns the id of the rule with this key."""
        rules = self.by_priority.get(priority)
        return rules.get(match) if rules else None

    def add(self, rule: Rule) -> None:
        """Files a rule whose key is new."""
        match = rule.match
        priority = rule.priority
        mask = _MIXED if match.ranges else match.mask
        if (rules := self.by_priority.get(priority)) is None:
            rules = self.by_priority[priority] = {}
            self._only_mask[priority] = mask
        elif self._only_mask[priority] != mask:
            self._only_mask[priority] = _MIXED
        rules[match] = rule.id
        self._masks[match.mask] += 1
        if self._bitmaps:
            self._numbered.append((match, priority))

    def remove(self, rule: Rule) -> None:
        """Forgets a rule."""
        rules = self.by_priority[rule.priority]
        del rules[rule.match]
        if not rules:
            del self.by_priority[rule.priority], self._only_mask[rule.priority]
        self._masks[rule.match.mask] -= 1
        if not self._masks[rule.match.mask]:
            del self._masks[rule.match.mask]
        self._removals += 1
        if self._bitmaps and 2 * self._removals > len(self._numbered):
            self._bitmaps = None
            self._numbered = []

    def ties(self, match: Match, priority: int) -> Iterable[int]:
        """Returns the rules of this priority that overlap a new one, the newest first."""
        if self._only_mask.get(priority, match.mask) == match.mask and not match.ranges:
            return ()
        rules = self.by_priority.get(priority, {})
        if len(rules) <= _FEW:
            return (rule_id for other, rule_id in reversed(rules.items()) if match.meets(other))
        return (rule_id for rule_id, its in self._near(match) if its == priority)

    def overlapping(self, match: Match) -> Iterator[int]:
        """Yields the rules that have a packet in common with a match. Some may come twice."""
        return (rule_id for rule_id, _ in self._near(match))

    def _near(self, match: Match) -> Iterator[tuple[int, int]]:
        """Yields the id and the priority of each. Within a priority, the newest come first."""
        if self._bitmaps is None:
            self._bitmaps = Bitmaps()
            self._numbered = [(m, p) for p, rules in self.by_priority.items() for m in rules]
            self._removals = 0
        if len(self._numbered) - self._bitmaps.count > _FEW:
            self._bitmaps.extend([each for each, _ in self._numbered[self._bitmaps.count :]])
        newer = range(self._bitmaps.count, len(self._numbered))
        for number in chain(reversed(newer), each_number_in(self._bitmaps.overlapping(match))):
            other, priority = self._numbered[number]
            if match.meets(other) and (rule_id := self.find(other, priority)):
                yield rule_id, priority
