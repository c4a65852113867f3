"""Finds slots for degraded rules, and drops as few packets as it can for those that remain."""

from collections.abc import Iterator, Sequence

from p4delegate.core.change import Change
from p4delegate.core.converging.evacuation import relocate
from p4delegate.core.converging.regrouping import Grouping, regroup
from p4delegate.core.state.placement import STEP, Owner
from p4delegate.core.state.routes import Tier
from p4delegate.model.cover import Cover
from p4delegate.model.rule import Rule
from p4delegate.planning.layout.degrading import least_missed_first, narrow_groups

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
    if relocate(change, owner, _neediest(owner)):
        owner.lost_has_changed = True
        return True
    owner.may_restore = False
    return False


def narrow_what_is_dropped(change: Change, owner: Owner) -> bool:
    """Fits the aggregation rules that drop to the degraded rules. Returns whether it did."""
    lost = owner.lost
    is_due = owner.lost_has_changed and not owner.may_restore
    if not (is_due or len(lost.delegations) > _MOST_REGIONS):
        return False
    owner.lost_has_changed = any(move.source.page is lost for move in owner.moving.values())
    rules = [rule for each in lost.delegations for rule in each.rules.values()]
    groups: Sequence[Sequence[Rule]] = narrow_groups(rules, _MOST_REGIONS) if rules else []
    if {Cover.of(group) for group in groups} == lost.written and len(groups) == len(
        lost.delegations
    ):
        return False
    regroup(change, owner, lost, [Grouping(list(group), None) for group in groups])
    return True


def _neediest(owner: Owner) -> Iterator[Rule]:
    return (owner.rule(n) for n in reversed(owner.restoring) if _is_degraded(owner, n))


def _is_degraded(owner: Owner, rule_id: int) -> bool:
    return rule_id in owner.where and owner.where[rule_id].page is owner.lost
