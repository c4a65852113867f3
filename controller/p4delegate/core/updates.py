"""Carries out an application's writes."""

from collections import defaultdict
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

    def __init__(self, change: Change, owner: Owner) -> None:
        self._change = change
        self._owner = owner
        self._policy = change.pool.policy
        self._admission = Admission(change, owner, is_urgent=True)
        self._has_degraded_rules = any(e.lost.delegations for e in change.pool.owners.values())

    def update(self, update: Update, new_id: int) -> Rule | Refusal | None:
        """Returns the rule that was written. None means that it must wait for other work."""
        op, match, priority, action, group = update
        owner = self._owner
        rule_id = owner.index.find(match, priority)
        if op is Op.INSERT and action:
            if rule_id:
                return Refusal.EXISTS
            return self._insert(new_id, match, priority, action, group)
        if rule_id is None:
            return Refusal.MISSING
        rule = owner.rule(rule_id)
        if op is Op.DELETE:
            self._delete(rule)
        elif action:
            self._drop_shortcuts_of(rule)
            rule = rule._replace(action=action)
            self._change.modify(owner, rule)
        return rule

    def _insert(
        self, rule_id: int, match: Match, priority: int, action: Action, group: int | None
    ) -> Rule | Refusal | None:
        change = self._change
        owner = self._owner
        pool = change.pool
        if self._has_degraded_rules and pool.is_restoring():
            return Refusal.NO_ROOM if any(map(will_take_all_room, pool.owners.values())) else None
        if owner.table.is_alone and owner.table.free + len(owner.shortcuts) <= 0:
            return Refusal.NO_ROOM  # before it is ranked, which may need a vacant slot
        counts = self._policy.counts_rules
        if counts and owner.cells.are_exhausted:
            return None if owner.cells.freed.items else Refusal.NO_CELL
        rank = self._new_rank(rule_id, match, priority) if self._policy.has_priorities else priority
        rule = Rule(rule_id, match, priority, action, rank, owner.cells.take() if counts else 0)
        if group is not None:
            owner.groups[rule_id] = group
        if owner.shortcuts:
            self._drop_shortcuts_under(rule)
        place = self._admission.place_for(rule)
        if place is None:
            self._forget(rule)
            owner.cells.give_back([rule.cell] if counts else [])
            return None if pool.unsure else self._admission.refusal(rule)
        change.insert(owner, rule, place)
        owner.index.add(rule)
        owner.usage.add(rule_id)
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
        if self._owner.shortcuts:
            self._change.drop_shortcuts(self._owner, self._owner.shortcuts_of(rule))

    def _drop_shortcuts_under(self, rule: Rule) -> None:
        """Drops those that would hide a new rule."""
        owner = self._owner
        near = [owner.shortcuts[each] for each in owner.shortcut_index.overlapping(rule.match)]
        beaten = (each for each in near if each.entry.precedence < rule.precedence)
        self._change.drop_shortcuts(owner, beaten)

    def _new_rank(self, rule_id: int, match: Match, priority: int) -> int:
        """Returns a rank below those of the older rules that tie with it."""
        owner = self._owner
        ties = owner.index.ties(match, priority)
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
