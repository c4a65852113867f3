"""Gives an owner's rules their ranks again, keeping those that its entries have."""

from collections.abc import Iterable

from p4delegate.core.state.placement import Owner
from p4delegate.core.state.ranks import Level
from p4delegate.model.rule import Rule


class Ranking:
    """Files the rules of a new owner. Their ranks are final only once all have been filed."""

    def __init__(self, owner: Owner) -> None:
        self._owner = owner
        self._has_priorities = owner.pool.policy.has_priorities
        self._reserved: dict[int, Level] = {}
        self._levels: dict[int, Level] = {}

    def reserve(self, rules: Iterable[Rule]) -> None:
        """Notes the ranks that rules have had, as far as they agree with those noted before."""
        for rule in rules if self._has_priorities else ():
            is_new = rule.id not in self._reserved
            if is_new and (level := self._owner.ranks.keep(rule.priority, rule.rank)):
                self._reserved[rule.id] = level

    def file(self, rule: Rule) -> None:
        """Takes the next rule, the oldest first."""
        owner = self._owner
        if self._has_priorities:
            ties = owner.index.ties(rule.match, rule.priority)
            below = owner.ranks.lowest_of(ties, lambda each: self._levels[each].rank)
            level = self._reserved.pop(rule.id, None)
            if level and below is not None and level.rank >= below:
                owner.ranks.remove(level.rank)
                level = None
            self._levels[rule.id] = level or owner.ranks.add(rule.priority, below)[0]
            owner.ranks.note_member(self._levels[rule.id], rule.id)
        owner.index.add(rule)
        owner.usage.add(rule.id)

    def ranked(self, rule: Rule) -> Rule:
        """Returns a filed rule with its rank."""
        rank = self._levels[rule.id].rank if self._has_priorities else rule.priority
        return rule if rule.rank == rank else rule._replace(rank=rank)
