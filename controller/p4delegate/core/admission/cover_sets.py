"""Cover sets: rules that can move to a position together, and those that must make way.

This is the paper's Algorithm 1, mended. There, every lower rule that overlaps a moved one is
moved too, and loses the packets that it has outside the region. Here such a rule stays at home,
in a tier behind the aggregation rule.
"""

import heapq
from collections.abc import Callable, Collection, Mapping
from itertools import islice
from typing import NamedTuple

from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import Delegation, PlacedRule, Table, by_rank, by_traffic
from p4delegate.model import order

Limits = Mapping[PlacedRule, range]
"""The positions that some rules are confined to, on top of what their windows allow."""


class CoverSet(NamedTuple):
    rules: list[PlacedRule]
    making_way: dict[PlacedRule, int]
    """Rules at home and the tiers that they must move to first, in this order."""

    def clear_the_way(self, change: Change) -> None:
        for rule, tier in self.making_way.items():
            change.bring_home({rule: tier})


def cover_set(
    pool: Collection[PlacedRule],
    fits: Callable[[PlacedRule], bool],
    position: int,
    count: int,
    limits: Limits,
) -> CoverSet:
    """Up to `count` rules of one switch's `pool` that `fit` a delegation at `position`."""
    # Of equally quiet rules the youngest go, since they are likely to stay longest.
    quietest = [rule for rule in pool if not (rule.above or rule.below)][::-1]
    if quietest and quietest[0].owner.has_lost_rules:
        quietest = [rule for rule in quietest if _allowed(limits, rule, position)]
    quietest.sort(key=by_traffic)
    loners = list(islice(filter(fits, quietest), count))
    if len(loners) == count:
        return CoverSet(loners, {})
    candidates = [rule for rule in pool if rule.overlaps_others and fits(rule)]
    for downwards in True, False:
        side = {rule: None for rule in candidates if (rule.position < position) == downwards}
        if side:
            owner = next(iter(side)).owner
            found = _sweep(owner, side, position, count - len(loners), limits, downwards)
            if found.rules:
                return CoverSet(loners + found.rules, found.making_way)
    return CoverSet(loners, {})


def send_quietest(change: Change, delegation: Delegation, count: int) -> int:
    """Moves up to `count` quiet rules from home into a delegation, and tells how many that were."""
    quiet = [rule for rule in delegation.stayers if rule.traffic <= delegation.intake.quiet_bits]
    cover = cover_set(quiet, delegation.accepts, delegation.position, count, {})
    cover.clear_the_way(change)
    change.delegate(cover.rules, delegation)
    return len(cover.rules)


def homecoming(
    members: Collection[PlacedRule], count: int, limits: Limits
) -> dict[PlacedRule, int]:
    """Up to `count` rules of one delegation, each with a tier at home that it can move to."""
    loners = [rule for rule in members if not rule.overlaps_others]
    tiers = dict.fromkeys(heapq.nlargest(count, loners, key=by_traffic), order.FIRST_POSITION)
    if len(tiers) == count or len(loners) == len(members):
        return tiers
    ranked = sorted((rule for rule in members if rule.overlaps_others), key=by_rank)
    for rule in reversed(ranked):
        first = max((tiers.get(higher, higher.position) for higher in rule.above), default=0)
        tier = order.first_tier_from(first)
        if tier < rule.position and _allowed(limits, rule, tier) and len(tiers) < count:
            tiers[rule] = tier
    if not tiers:
        for rule in ranked:
            tier = rule.position + 1
            clear = all(tiers.get(lower, lower.position) >= tier for lower in rule.below)
            if clear and _allowed(limits, rule, tier) and len(tiers) < count:
                tiers[rule] = tier
    return tiers


def everything_beyond(rule: PlacedRule, *, downwards: bool) -> list[PlacedRule]:
    """All rules that a chain of overlaps puts below `rule`, or above it; nearest rank first."""
    found: dict[PlacedRule, None] = {}
    pending = [rule]
    while pending:
        current = pending.pop()
        fresh = [r for r in (current.below if downwards else current.above) if r not in found]
        found.update(dict.fromkeys(fresh))
        pending += fresh
    return sorted(found, key=by_rank, reverse=downwards)


def _sweep(
    owner: Table,
    candidates: Collection[PlacedRule],
    position: int,
    count: int,
    limits: Limits,
    downwards: bool,
) -> CoverSet:
    """Goes through the rules from the far end of the move, where nothing stands in the way."""
    sign = 1 if downwards else -1
    beyond, has_spare = position + sign, owner.used < owner.capacity
    bystanders = [r for r in owner.at_home if (position - r.position) * sign > 0]
    chosen: dict[PlacedRule, None] = {}
    can_make_way: dict[PlacedRule, None] = {}
    for rule in sorted({*candidates, *bystanders}, key=by_rank, reverse=not downwards):
        meets_the_layer = False
        for other in rule.below if downwards else rule.above:
            if other.position == position or other in chosen:
                meets_the_layer = True
            elif (position - other.position) * sign > 0 and other not in can_make_way:
                break
        else:
            if rule in candidates and _allowed(limits, rule, position):
                chosen[rule] = None
                if len(chosen) == count:
                    break
            elif (
                has_spare
                and not meets_the_layer
                and not rule.delegation
                and _allowed(limits, rule, beyond)
            ):
                can_make_way[rule] = None

    needed = set(chosen)
    for rule in reversed(can_make_way):
        if not needed.isdisjoint(rule.above if downwards else rule.below):
            needed.add(rule)
    return CoverSet(list(chosen), {rule: beyond for rule in can_make_way if rule in needed})


def _allowed(limits: Limits, rule: PlacedRule, position: int) -> bool:
    is_within = rule not in limits or position in limits[rule]
    return is_within and not rule.owner.would_drop(rule, position)
