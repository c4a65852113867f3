"""Finds a new rule a label between those of the rules that it overlaps."""

import heapq

from p4delegate.core.state.change import Change
from p4delegate.core.state.overlaps.queries import Bounds
from p4delegate.core.state.placement import PlacedRule
from p4delegate.model.fabric import LOST
from p4delegate.model.order import HIGHEST_LABEL, LOWEST_LABEL

_GAP = 4
_CLEARANCE = 1024  # where one rule found no label, more are likely to come


def assign_label(change: Change, rule: PlacedRule, bounds: Bounds) -> bool:
    """False if other rules would need new labels, and there is no free slot to do it in."""
    _, _, floor, ceiling, _ = bounds
    if floor + _GAP <= rule.label <= ceiling - _GAP:
        return True
    if ceiling - floor > 1:
        gap = min(_GAP, (ceiling - floor) // 2)
        change.relabel(rule, min(max(rule.label, floor + gap), ceiling - gap))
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
    for other in reversed(labels):  # the farthest first, so that each finds its new label free
        change.relabel(other, labels[other])
    return True


def _has_a_free_slot(rule: PlacedRule) -> bool:
    holder = rule.holder
    return not rule.is_installed or holder.switch == LOST or holder.used < holder.capacity


def _push_aside(rule: PlacedRule, label: int, *, downwards: bool) -> dict[PlacedRule, int]:
    """The new labels, nearest rule first, if `rule` takes `label` and others give way."""
    labels = {rule: label - _CLEARANCE if downwards else label}
    sign = -1 if downwards else 1
    pending = [(sign * rule.rank, rule)]
    in_order = {}
    while pending:
        _, pusher = heapq.heappop(pending)
        in_order[pusher] = limit = labels[pusher]
        for other in pusher.below() if downwards else pusher.above():
            if sign * (labels.get(other, other.label) - limit) <= 0:
                if other not in labels:
                    heapq.heappush(pending, (sign * other.rank, other))
                labels[other] = limit + sign * _GAP
    return in_order | {rule: label}
