"""Cover sets: rules that can move to a position together, and those that must make way.

This is the paper's Algorithm 1, mended. There, every lower rule that overlaps a moved one is
moved too, and loses the packets that it has outside the region. Here such a rule stays at home,
in a tier behind the aggregation rule.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import Delegation, PlacedRule, by_rank, by_traffic
from p4delegate.model import order

Limits = Mapping[PlacedRule, range]
"""The positions that some rules are confined to, on top of what their windows allow."""
Fits = Callable[[PlacedRule], bool]


class CoverSet(NamedTuple):
    rules: list[PlacedRule]
    making_way: dict[PlacedRule, int]
    """Rules at home and the tiers that they must move to first, in this order."""

    def clear_the_way(self, change: Change) -> None:
        for rule, tier in self.making_way.items():
            change.bring_home({rule: tier})


def cover_set(
    pool: Collection[PlacedRule],
    fits: Fits,
    position: int,
    count: int,
    limits: Limits,
    room: int | None = None,
) -> CoverSet:
    """`count` rules that `fit` a delegation at `position`, mostly from one switch's `pool`.

    They may be fewer; or, with those that must come along, as many as there is `room` for.
    The quietest go first, and of those the lowest, which hold the most others back. Among equals
    these are the youngest, which are likely to stay longest.
    """
    in_order, room = sorted(pool, key=by_rank), room or count
    sinking = [rule for rule in in_order if rule.position < position or not rule.overlaps_others]
    sinking.sort(key=by_traffic)
    found = _Sweep(fits, position, room, limits, downwards=True).over(sinking, count)
    if found.rules or len(sinking) == len(pool):
        return found
    rising = (rule for rule in reversed(in_order) if rule.position > position)
    return _Sweep(fits, position, room, limits, downwards=False).over(rising, count)


def can_move(
    pool: Collection[PlacedRule], fits: Fits, position: int, limits: Limits, room: int
) -> bool:
    loners = (rule for rule in pool if not rule.overlaps_others and fits(rule))
    if any(_allowed(limits, rule, position) for rule in loners):
        return True
    return bool(cover_set(pool, fits, position, 1, limits, room).rules)


def send_quietest(change: Change, delegation: Delegation, count: int) -> int:
    """Moves up to `count` quiet rules from home into a delegation, and tells how many that were."""
    limit = delegation.intake.quiet_bits

    def fits(rule: PlacedRule) -> bool:
        return rule.delegation is None and rule.traffic <= limit and delegation.accepts(rule)

    cover = cover_set(delegation.stayers, fits, delegation.position, count, {})
    cover.clear_the_way(change)
    change.delegate(cover.rules, delegation)
    return len(cover.rules)


def homecoming(
    members: Collection[PlacedRule], count: int, limits: Limits
) -> dict[PlacedRule, int]:
    """Up to `count` rules of one delegation, each with a tier at home that it can move to."""
    loners = sorted((r for r in members if not r.overlaps_others), key=by_traffic, reverse=True)
    tiers = dict.fromkeys(loners[:count], order.FIRST_POSITION)
    if len(tiers) == count or len(loners) == len(members):
        return tiers
    ranked = sorted((rule for rule in members if rule.overlaps_others), key=by_rank)
    for rule in reversed(ranked):
        higher = rule.above(behind=order.FIRST_POSITION)
        tier = order.first_tier_from(max([tiers.get(r, r.position) for r in higher], default=0))
        if tier < rule.position and _allowed(limits, rule, tier):
            tiers[rule] = tier
            if len(tiers) == count:
                break
    for rule in () if tiers else ranked:
        tier = rule.position + 1
        if _allowed(limits, rule, tier) and all(lower in tiers for lower in rule.below(tier)):
            tiers[rule] = tier
            if len(tiers) == count:
                break
    return tiers


def all_in_the_way(rule: PlacedRule, position: int, *, downwards: bool) -> list[PlacedRule]:
    """Those that a chain of overlaps takes along, if `rule` goes there; the farthest first."""
    found: dict[PlacedRule, None] = {}
    pending = [rule]
    while pending:
        near = pending.pop().in_the_way(position, downwards=downwards)
        fresh = [other for other in near if other not in found]
        found.update(dict.fromkeys(fresh))
        pending += fresh
    return sorted(found, key=by_rank, reverse=not downwards)


class _Sweep:
    """Collects rules that all sink to a position, or all rise to it."""

    def __init__(
        self, fits: Fits, position: int, room: int, limits: Limits, *, downwards: bool
    ) -> None:
        self._fits, self._position, self._limits = fits, position, limits
        self._room, self._downwards = room, downwards
        self._beyond = position + (1 if downwards else -1)
        self._targets: dict[PlacedRule, int] = {}
        self._stuck: set[PlacedRule] = set()
        self._wanted = 0
        """The slots that the rule being tried would take, with those that come along."""

    def over(self, candidates: Iterable[PlacedRule], enough: int) -> CoverSet:
        targets, least_room = self._targets, self._room - enough
        for rule in candidates:
            if self._room <= least_room:
                break
            if rule not in targets and rule not in self._stuck and self._may_join(rule):
                self._try(rule)
        rules = [rule for rule, target in targets.items() if target == self._position]
        others = [rule for rule, target in targets.items() if target == self._beyond]
        others.sort(key=by_rank, reverse=not self._downwards)
        return CoverSet(rules, dict.fromkeys(others, self._beyond))

    def _try(self, rule: PlacedRule) -> None:
        moving, self._wanted = {rule: self._position}, 1
        for other in rule.in_the_way(self._position, downwards=self._downwards):
            if not self._take_along(other, moving):
                # Whatever holds one rule back tends to hold back many. They need no query each.
                self._stuck.update([other, *(other.above() if self._downwards else other.below())])
                return
        self._targets |= moving
        self._room -= [*moving.values()].count(self._position)

    def _take_along(self, first: PlacedRule, moving: dict[PlacedRule, int]) -> bool:
        """Adds a rule to `moving`, with all that are in its way in turn."""
        pending = [(first, self._position)]
        while pending:
            rule, least = pending.pop()
            if moving.get(rule, self._targets.get(rule)) in (least, self._beyond):
                continue
            if rule in self._stuck or rule in self._targets:
                return False
            if least == self._position and self._may_join(rule):
                moving[rule] = self._position
                self._wanted += 1
                if self._wanted > self._room:
                    return False
            elif self._may_make_way(rule):
                moving[rule] = self._beyond
            else:
                return False
            near = rule.in_the_way(moving[rule], downwards=self._downwards)
            pending += [(other, moving[rule]) for other in near]
        return True

    def _may_join(self, rule: PlacedRule) -> bool:
        return self._fits(rule) and _allowed(self._limits, rule, self._position)

    def _may_make_way(self, rule: PlacedRule) -> bool:
        has_spare = rule.owner.used < rule.owner.capacity
        return has_spare and not rule.delegation and _allowed(self._limits, rule, self._beyond)


def _allowed(limits: Limits, rule: PlacedRule, position: int) -> bool:
    is_within = rule not in limits or position in limits[rule]
    return rule.is_installed and is_within and not rule.owner.would_drop(rule, position)
