"""Carries out an application's writes."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from p4delegate.core.change import Change
from p4delegate.core.converging.restoring import will_take_all_room
from p4delegate.core.placing.admission import Admission, Refusal
from p4delegate.core.placing.covering import raised, set_cover
from p4delegate.core.state.placement import Delegation, Owner
from p4delegate.core.state.ranks import Level
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule
from p4delegate.model.writes import Op


class Update(NamedTuple):
    """An application's write. A MODIFY without an action keeps the action."""

    op: Op
    match: Match
    priority: int
    action: Action | None = None
    group: int | None = None
    """Rules of one group may be delegated together even though no template has them."""


class Updater:
    """Carries out one batch of one owner."""

    def __init__(self, change: Change, owner: Owner, last_rule_id: int) -> None:
        self.last_rule_id = last_rule_id
        """It rises with each rule that is inserted."""
        self._change = change
        self._owner = owner
        self._policy = change.pool.policy
        self._admission = Admission(change, owner, is_urgent=True)
        self._homes = [home for home in owner.homes if home.shortcuts]
        """Those that have shortcuts."""
        self._has_degraded_rules = any(e.lost.delegations for e in change.pool.owners.values())

    def carry_out(self, updates: Iterable[Update]) -> list[Rule | Refusal]:
        """Returns the rule that each update has written. Stops at one that must wait."""
        find = self._owner.index.find
        first_id = self.last_rule_id
        results: list[Rule | Refusal] = []
        result: Rule | Refusal | None
        insert = Op.INSERT
        for op, match, priority, action, group in updates:
            rule_id = find(match, priority)
            if op is insert and action:
                result = Refusal.EXISTS if rule_id else self._insert(match, priority, action, group)
            else:
                result = self._change_rule(rule_id, op, action) if rule_id else Refusal.MISSING
            if result is None:
                break
            results.append(result)
        self._owner.usage.add_new(self.last_rule_id - first_id)
        self._owner.writes += list(map(type, results)).count(Rule)
        return results

    def _change_rule(self, rule_id: int, op: Op, action: Action | None) -> Rule:
        rule = self._owner.rule(rule_id)
        if op is Op.DELETE:
            self._delete(rule)
        elif action:
            self._drop_shortcuts_of(rule)
            rule = rule._replace(action=action)
            self._change.modify(self._owner, rule)
        return rule

    def _insert(
        self, match: Match, priority: int, action: Action, group: int | None
    ) -> Rule | Refusal | None:
        owner = self._owner
        if self._has_degraded_rules and owner.pool.is_restoring():
            is_hopeless = any(map(will_take_all_room, owner.pool.owners.values()))
            return Refusal.NO_ROOM if is_hopeless else None
        if owner.table.is_alone and owner.table.free + len(owner.shortcuts) <= 0:
            return Refusal.NO_ROOM  # before it is ranked, which may need a vacant slot
        cell = 0
        if self._policy.counts_rules and not (cell := owner.cells.take()):
            return None if owner.cells.freed.items else Refusal.NO_CELL
        rule_id = self.last_rule_id + 1
        rank = self._new_rank(rule_id, match, priority) if self._policy.has_priorities else priority
        rule = tuple.__new__(Rule, (rule_id, match, priority, action, rank, cell))  # twice as quick
        if group is not None:
            owner.groups[rule_id] = group
        if self._homes:
            self._drop_shortcuts_under(rule)
        place = self._admission.place_for(rule)
        if place is None:
            self._forget(rule)
            owner.cells.give_back([cell] if cell else [])
            return None if owner.pool.unsure else self._admission.refusal(rule)
        self._change.insert(owner, rule, place)
        owner.index.add(rule)
        self.last_rule_id = rule_id
        return rule

    def _delete(self, rule: Rule) -> None:
        owner = self._owner
        was_degraded = owner.where[rule.id].page is owner.lost
        self._drop_shortcuts_of(rule)
        self._change.delete(owner, rule)
        owner.index.remove(rule)
        owner.usage.remove(rule.id)
        self._forget(rule)
        if rule.cell:
            owner.cells.freed.items.append(rule.cell)
        if self._has_degraded_rules:
            owner.lost_has_changed |= was_degraded
            self._change.pool.note_room()

    def _forget(self, rule: Rule) -> None:
        self._owner.groups.pop(rule.id, None)
        if self._policy.has_priorities:
            self._owner.ranks.remove(rule.rank)

    def _drop_shortcuts_of(self, rule: Rule) -> None:
        for home in self._homes:
            self._change.drop_shortcuts(home, home.shortcuts_of(rule))

    def _drop_shortcuts_under(self, rule: Rule) -> None:
        """Drops those that would hide a new rule."""
        for home in self._homes:
            near = [home.shortcuts[each] for each in home.shortcut_index.overlapping(rule.match)]
            beaten = (each for each in near if each.entry.precedence < rule.precedence)
            self._change.drop_shortcuts(home, beaten)

    def _ties(self, match: Match, priority: int) -> Iterable[int]:
        """Returns the rules of this priority that overlap a new one, the newest first."""
        return self._owner.index.ties(match, priority)

    def _new_rank(self, rule_id: int, match: Match, priority: int) -> int:
        """Returns a rank below those of the older rules that tie with it."""
        owner = self._owner
        ties = self._ties(match, priority)
        below = owner.ranks.lowest_of(ties, lambda each: owner.rule(each).rank) if ties else None
        level, displaced = owner.ranks.add(priority, below)
        owner.ranks.note_member(level, rule_id)
        if displaced:
            self._rerank(displaced)
        return level.rank

    def _rerank(self, levels: list[tuple[Level, int]]) -> None:
        """Rewrites the entries of levels that have new ranks, one by one, in the spare slots."""
        change = self._change
        owner = self._owner
        self._admission.cancel_moves()
        members = defaultdict[int, list[int]](list)
        for priority in {level.priority for level, _ in levels}:
            for rule_id in owner.index.by_priority[priority].values():
                members[owner.rule(rule_id).rank].append(rule_id)
        for level, former_rank in levels:
            for rule_id in members[former_rank]:
                rule = owner.rule(rule_id)._replace(rank=level.rank)
                for place in owner.places_of(rule_id):
                    if isinstance(place, Delegation):
                        set_cover(change, owner, place, raised(place, rule.rank))
                    change.rerank(owner, rule, place)
        change.end_round()
