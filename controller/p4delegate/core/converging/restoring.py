"""Finds slots for degraded rules, and drops as few packets as it can for those that remain."""

from collections.abc import Iterator
from functools import partial

from p4delegate.core.change import Change
from p4delegate.core.converging.evacuation import attempt, relocate
from p4delegate.core.converging.regrouping import Grouping, regroup
from p4delegate.core.state.placement import STEP, Owner
from p4delegate.core.state.routes import Tier
from p4delegate.model.rule import Rule
from p4delegate.planning.layout.degrading import DroppedGroup, least_missed_first, narrow_groups

_MOST_REGIONS = 32  # each costs every packet some time in the directory


def restore(change: Change, owner: Owner) -> bool:
    """Starts to move some degraded rules to free slots. Returns whether there were any."""
    if not (owner.may_restore and owner.degraded()):
        owner.may_restore = False
        return False
    if not owner.restoring:
        rules = [rule for each in owner.lost.delegations for rule in owner.resting(each)]
        tables = [owner.table, *(offer.holder for offer in owner.offers(Tier.LAST_RESORT))]
        if len(rules) + STEP >= sum(max(0, table.free) for table in tables):
            rules = least_missed_first(rules)
        owner.restoring = [rule.id for rule in rules]
    while owner.restoring and not _is_degraded(owner, owner.restoring[-1]):
        owner.restoring.pop()
    if attempt(owner, "restore", partial(relocate, change, owner, _neediest(owner))):
        owner.lost_has_changed = True
        return True
    owner.may_restore = False
    return False


def will_take_all_room(owner: Owner) -> bool:
    """Returns whether an owner's degraded rules are sure to get every slot that can be had."""
    pool = owner.pool
    offered = {offer.holder for offer in owner.offers(Tier.LAST_RESORT)}
    is_unbound = not (owner.pinned or pool.policy.has_fixed_regions)
    if not (owner.may_restore and is_unbound and pool.policy.max_detours >= len(offered)):
        return False
    up = (each for name, each in pool.owners.items() if name not in pool.network.obstacles.down)
    room = {each.table: max(0, each.table.free) + len(each.shortcuts) for each in up}
    within_reach = all(t in offered or t is owner.table for t, slots in room.items() if slots)
    return within_reach and owner.degraded() > sum(room.values()) + STEP


def narrow_what_is_dropped(change: Change, owner: Owner) -> bool:
    """Takes a step in fitting the aggregation rules that drop to the degraded rules.

    Returns whether there was one. Many rules take many steps, and may change in between.
    """
    lost = owner.lost
    if owner.narrowing is None:
        is_due = owner.lost_has_changed and not owner.may_restore
        if not (is_due or len(lost.delegations) > _MOST_REGIONS):
            return False
        owner.lost_has_changed = any(move.source.page is lost for move in owner.moving.values())
        rules = [rule for each in lost.delegations for rule in each.rules.values()]
        owner.narrowing = narrow_groups(rules, _MOST_REGIONS)
    if (groups := next(owner.narrowing)) is None:
        return True
    owner.narrowing = None
    if {group.cover for group in groups} == lost.written and len(groups) == len(lost.delegations):
        return False
    if (groupings := _brought_up_to_date(owner, groups)) is None:
        owner.lost_has_changed = True
    else:
        regroup(change, owner, lost, groupings)
    return True


def _brought_up_to_date(owner: Owner, groups: list[DroppedGroup]) -> list[Grouping] | None:
    """Leaves out the rules that have gone. Returns None if any has come, or has a higher rank."""
    present: dict[int, Rule] = {}
    for delegation in owner.lost.delegations:
        present |= delegation.rules
    groupings = []
    for group in groups:
        if rules := [present.pop(rule.id) for rule in group.rules if rule.id in present]:
            if max(rule.rank for rule in rules) > group.cover.ceiling:
                return None
            groupings.append(Grouping(rules, None, group.cover))
    return None if present else groupings


def _neediest(owner: Owner) -> Iterator[Rule]:
    return (owner.rule(n) for n in reversed(owner.restoring) if _is_degraded(owner, n))


def _is_degraded(owner: Owner, rule_id: int) -> bool:
    return rule_id in owner.where and owner.where[rule_id].page is owner.lost
