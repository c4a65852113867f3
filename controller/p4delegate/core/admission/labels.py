"""Finds a new rule a label between those of the rules that it overlaps."""

from p4delegate.core.admission.cover_sets import everything_beyond
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import PlacedRule
from p4delegate.model.fabric import LOST
from p4delegate.model.order import HIGHEST_LABEL, LOWEST_LABEL

_GAP = 4
_CLEARANCE = 1024  # where one rule found no label, more are likely to come


def assign_label(change: Change, rule: PlacedRule) -> bool:
    """False if other rules would need new labels, and there is no free slot to do it in."""
    floor = max([lower.label for lower in rule.below], default=LOWEST_LABEL - 1)
    ceiling = min([higher.label for higher in rule.above], default=HIGHEST_LABEL + 1)
    if ceiling - floor > 1:
        gap = min(_GAP, (ceiling - floor) // 2)
        rule.label = min(max(rule.label, floor + gap), ceiling - gap)
        return True

    attempts = [
        _push_aside(rule, ceiling - _GAP, downwards=True),
        _push_aside(rule, floor + _CLEARANCE, downwards=False),
    ]
    in_range = [
        labels
        for labels in attempts
        if all(LOWEST_LABEL <= label <= HIGHEST_LABEL for label in labels.values())
    ]
    possible = [labels for labels in in_range if all(map(_has_a_free_slot, labels))]
    if not possible:
        return False
    labels = min(possible, key=len)
    rule.label = labels.pop(rule)
    for other in reversed(labels):  # the farthest first, so that each finds its new label free
        change.relabel(other, labels[other])
    return True


def _has_a_free_slot(rule: PlacedRule) -> bool:
    holder = rule.delegation.remote if rule.delegation else rule.owner
    return not rule.is_installed or holder.switch == LOST or holder.used < holder.capacity


def _push_aside(rule: PlacedRule, label: int, *, downwards: bool) -> dict[PlacedRule, int]:
    """The new labels, nearest rule first, if `rule` takes `label` and others give way."""
    labels = {rule: label - _CLEARANCE if downwards else label}
    for other in everything_beyond(rule, downwards=downwards):
        pushers = [labels[r] for r in (other.above if downwards else other.below) if r in labels]
        if pushers and downwards and other.label >= min(pushers):
            labels[other] = min(pushers) - _GAP
        elif pushers and not downwards and other.label <= max(pushers):
            labels[other] = max(pushers) + _GAP
    return labels | {rule: label}
