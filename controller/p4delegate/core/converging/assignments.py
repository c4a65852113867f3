"""Carries out a planner's assignments, as far as the tables allow at that moment."""

import heapq
from collections.abc import Iterable, Sequence

from p4delegate.core.change import Change
from p4delegate.core.converging.evacuation import attempt
from p4delegate.core.placing.covering import is_allowed, raised, set_cover
from p4delegate.core.placing.room import Room
from p4delegate.core.state.placement import Delegation, Owner, RealTable
from p4delegate.core.state.routes import Tier
from p4delegate.model.cover import Cover
from p4delegate.model.fabric import BACKUP, Route
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule
from p4delegate.model.writes import MOST_AGGREGATION_RULES
from p4delegate.planning.snapshot import LARGEST_MOVE, Assignment, Exchange


def follow(change: Change, owner: Owner, assignment: Assignment) -> Assignment | None:
    """Returns what is left of the assignment, which may work once others have freed slots."""
    template, route, exchange = assignment
    delegation = next((each for each in owner.delegations if each.id == template.delegation), None)
    if delegation is None and (template.delegation or route is None):
        return None  # it has been closed since the snapshot
    if owner.lost.delegations or owner.migration or owner.table.free < 0:
        return None
    if delegation and route is None:
        return None if _recall(change, owner, delegation) else assignment
    assert route
    if delegation is None:
        delegation = _open(change, owner, template.region, route, may_make_room=bool(exchange))
    elif route.remote != delegation.page.holder.switch:
        delegation = _transfer(change, owner, delegation, route)
    if delegation is None:
        return assignment
    delegation.is_assigned = True
    delegation.exchange = exchange
    if exchange and (left := _exchange(change, owner, delegation, exchange)):
        return Assignment(template._replace(delegation=delegation.id), route, left)
    return None


def at_home_in(owner: Owner, regions: Sequence[Match]) -> list[list[Rule]]:
    """Returns, for each region, the rules at home that lie inside it and may leave."""
    staying = owner.usage.busiest(owner.home.rules)
    rules: Iterable[Rule] = owner.home.rules.values()
    if staying or owner.pinned:
        rules = [rule for rule in rules if rule.id not in staying and not owner.is_pinned(rule)]
    inside: dict[Match, list[Rule]] = {region: [] for region in regions}
    for mask in {region.mask for region in regions}:
        by_value = {region.value: its for region, its in inside.items() if region.mask == mask}
        for rule in rules:
            value, its_mask = rule.match
            if value & mask in by_value and its_mask & mask == mask:
                by_value[value & mask].append(rule)
    return [inside[region] for region in regions]


def _holder(owner: Owner, route: Route, cover: Cover) -> RealTable | None:
    if route.remote == BACKUP:
        return owner.pool.backup
    offers = (each for each in owner.offers(Tier.ORDINARY) if each.route.remote == route.remote)
    return next((each.holder for each in offers if is_allowed(owner, each.holder, cover)), None)


def _open_on(change: Change, owner: Owner, holder: RealTable, cover: Cover) -> Delegation:
    offered = (each.route for each in owner.offers(Tier.ORDINARY) if each.holder is holder)
    route = next(offered, Route((owner.switch, BACKUP), (0,)))
    return change.open_delegation(owner, change.open_page(owner, holder, route), cover)


def _open(
    change: Change, owner: Owner, region: Match, route: Route, *, may_make_room: bool
) -> Delegation | None:
    if owner.pool.policy.is_bounded and len(owner.delegations) >= MOST_AGGREGATION_RULES:
        return None
    (inside,) = at_home_in(owner, [region])
    cover = Cover(region, max((rule.rank for rule in inside), default=1))
    slots = owner.pool.policy.aggregation_slots
    holder = _holder(owner, route, cover)
    if not holder or any(d.cover.region.overlaps(region) for d in owner.delegations if not d.group):
        return None
    if owner.table.free >= slots:
        return _open_on(change, owner, holder, cover)
    quietest = _quietest(change, owner, inside, slots)
    if not (may_make_room and quietest and holder.free > 0 and owner.table.vacant):
        return None
    delegation = _open_on(change, owner, holder, cover)
    change.start_moves(owner, {rule.id: delegation for rule in quietest})
    return delegation


def _transfer(change: Change, owner: Owner, source: Delegation, route: Route) -> Delegation | None:
    """Starts to move all of a delegation's rules to another switch."""
    holder = _holder(owner, route, source.cover)
    slots = owner.pool.policy.aggregation_slots
    if (
        not holder
        or holder.free < len(source.rules)
        or not owner.moving.keys().isdisjoint(source.rules)
    ):
        return None

    def make_room() -> bool:
        Room(change, Tier.ORDINARY).make([owner.table], wanted=slots)
        return owner.table.free >= slots and holder.free >= len(source.rules)

    job = f"transfer {source.id} to {holder.switch}"
    if owner.table.free < slots and not attempt(owner, job, make_room):
        return None
    if not change.unsettled(owner).isdisjoint(source.rules):
        change.wait(owner)
    target = _open_on(change, owner, holder, source.cover)
    target.group = source.group
    source.is_assigned = False
    change.start_moves(owner, dict.fromkeys(source.rules, target))
    return target


def _recall(change: Change, owner: Owner, delegation: Delegation) -> bool:
    """Starts to bring the rules home, the busiest first. Returns whether all had room."""
    delegation.is_assigned = False
    rules = list(owner.resting(delegation))
    return _fetch(change, owner, rules, LARGEST_MOVE) == len(rules)


def _exchange(
    change: Change, owner: Owner, delegation: Delegation, exchange: Exchange
) -> Exchange | None:
    """Sends quiet rules and fetches busy ones. Returns what has found no room yet."""
    send, fetch, credit, quiet_bits = exchange
    if not (send or fetch or credit):
        return None
    traffic = owner.usage.traffic
    (at_home,) = at_home_in(owner, [delegation.cover.region])
    quiet = [rule for rule in at_home if traffic(rule.id) <= quiet_bits]
    route = delegation.page.detour.route
    if route.remote != BACKUP and owner.pool.network.tier(route) >= Tier.LAST_RESORT:
        quiet = []  # they would only be evacuated again
    quietest = _quietest(change, owner, quiet, send + fetch + credit)
    loudest = heapq.nlargest(fetch, owner.resting(delegation), key=lambda rule: traffic(rule.id))
    # A swap frees no slot, so it has to bring home more traffic than it sends away.
    lacking = max(0, fetch - owner.table.free - send)
    pairs = zip(loudest[:lacking], quietest, strict=False)
    swaps = sum(traffic(loud.id) > traffic(calm.id) for loud, calm in pairs)
    going = quietest[: max(0, min(send + credit + swaps, delegation.page.holder.free))]
    if going:
        set_cover(change, owner, delegation, raised(delegation, max(rule.rank for rule in going)))
        change.start_moves(owner, {rule.id: delegation for rule in going})
    fetched = _fetch(change, owner, loudest, fetch - lacking + swaps)
    unsent = min(send, len(quietest)) - len(going)
    return Exchange(unsent, 0, 0, quiet_bits) if unsent > 0 and (fetched or not going) else None


def _quietest(change: Change, owner: Owner, rules: Iterable[Rule], count: int) -> list[Rule]:
    """Of equally quiet rules the youngest come first, since they will last longest."""
    barred = change.unsettled(owner) | owner.moving.keys()
    free = (rule for rule in rules if rule.id not in barred)
    return heapq.nsmallest(count, free, key=lambda rule: (owner.usage.traffic(rule.id), -rule.id))


def _fetch(change: Change, owner: Owner, rules: Iterable[Rule], most: int) -> int:
    count = max(0, min(most, owner.table.free))
    loudest = heapq.nlargest(count, rules, key=lambda rule: owner.usage.traffic(rule.id))
    change.start_moves(owner, {rule.id: owner.home for rule in loudest})
    return len(loudest)
