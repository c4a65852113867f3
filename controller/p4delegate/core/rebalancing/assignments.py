"""Carries out a planner's assignments, as far as the tables allow at that moment."""

import heapq
import operator
from collections.abc import Callable, Iterator
from functools import partial

from p4delegate.core.admission.cover_sets import cover_set, homecoming, send_quietest
from p4delegate.core.rebalancing.merging import merge_small_delegations
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import Delegation, Intake, Placement, Table, by_traffic
from p4delegate.model import order
from p4delegate.model.fabric import BACKUP, Route
from p4delegate.model.match import Match
from p4delegate.planning.snapshot import LARGEST_MOVE, Assignment, Exchange, Plan
from p4delegate.planning.templates import TemplateScheme


def edits_for(
    plan: Plan, placement: Placement, scheme: TemplateScheme
) -> Iterator[tuple[str, Callable[[Change], object]]]:
    """Each with its switch. What comes next depends on how the earlier ones went."""
    unplaced = plan.unplaced if BACKUP in placement.tables else ()
    to_backup = [Assignment(each, Route((each.owner, BACKUP), (0,))) for each in unplaced]
    postponed: dict[Assignment, None] = {}

    def attempt(change: Change, assignment: Assignment) -> None:
        if not _follow(change, assignment):
            postponed[assignment] = None

    for assignment in *plan.assignments, *to_backup:
        yield assignment.template.owner, partial(attempt, assignment=assignment)
    for assignment in list(postponed):  # the later ones may have freed the room
        yield assignment.template.owner, partial(_follow, assignment=assignment)
    for switch, table in placement.tables.items():
        if len(list(table.delegations())) > 1:
            yield switch, partial(merge_small_delegations, owner=table, scheme=scheme)


def _follow(change: Change, assignment: Assignment) -> bool:
    """False if the assignment could not be carried out in full. It may work after the others."""
    template, route, exchange = assignment
    owner = change.placement.tables[template.owner]
    delegation = change.placement.delegations.get(template.delegation or 0)
    if delegation is None and (template.delegation or route is None):
        return True  # admission has replaced it since the snapshot
    if owner.free < 0 or owner.has_lost_rules:
        return True  # the evacuation comes first
    if delegation and route is None:
        change.set_intake(delegation, delegation.intake._replace(takes_new_rules=False))
        return _recall(change, delegation)
    assert route
    if delegation is None or route != delegation.route:
        if route not in owner.routes and route.remote != BACKUP:
            return False
        if delegation:
            delegation = _reroute(change, delegation, route)
        else:
            delegation = _start(change, owner, template.region, route, needs_room=not exchange)
    if delegation is None:
        return False
    change.set_intake(delegation, delegation.intake._replace(takes_new_rules=exchange is None))
    if exchange:
        _exchange(change, delegation, exchange)
    return True


def _start(
    change: Change, owner: Table, region: Match, route: Route, *, needs_room: bool
) -> Delegation | None:
    if any(other.region.overlaps(region) for other in owner.layers.get(owner.main_layer, ())):
        return None
    if not owner.may_open:
        return None
    if owner.free >= owner.aggregation_slots:
        return change.open(owner, region, owner.main_layer, route)
    if needs_room or change.placement.tables[route.remote].free <= 0:
        return None
    # One rule has to go, for the aggregation rule's sake.
    pool = [r for r in owner.at_home if region.contains(r.match) and not r.is_pinned]
    cover = cover_set(
        pool, set(pool).__contains__, order.position_of_layer(owner.main_layer), 1, {}
    )
    cover.clear_the_way(change)
    return change.open(owner, region, owner.main_layer, route, cover.rules) if cover.rules else None


def _exchange(change: Change, delegation: Delegation, exchange: Exchange) -> None:
    owner, (send, fetch, credit, quiet_bits) = delegation.owner, exchange
    change.set_intake(delegation, Intake(False, credit, quiet_bits))
    lacking = max(0, fetch - owner.free - send)
    swaps = _swaps_worth_making(delegation, lacking)
    send, fetch = send + swaps, fetch - lacking + swaps
    loudest = homecoming(delegation.members, fetch, {}) if fetch else {}
    # Either table may be full, so the rules take turns; if both are, by way of the spare slot.
    while send > 0 or loudest:
        savepoint, remote = change.savepoint(), delegation.remote
        may_borrow = bool(loudest) and remote.used < remote.capacity
        count = min(send, remote.free or int(may_borrow)) if delegation.is_open else 0
        sent = send_quietest(change, delegation, count) if count > 0 else 0
        wanted = min(len(loudest), owner.free)
        coming = homecoming(loudest.keys(), wanted, {}) if wanted > 0 else {}
        change.bring_home(coming)
        if remote.free < 0 or not (sent or coming):
            change.roll_back(savepoint)
            return
        send -= sent
        loudest = {rule: tier for rule, tier in loudest.items() if rule not in coming}


def _swaps_worth_making(delegation: Delegation, most: int) -> int:
    """A swap frees no slot, so it has to bring home more traffic than it sends away."""
    coming = heapq.nlargest(most, map(by_traffic, delegation.members))
    going = heapq.nsmallest(most, map(by_traffic, delegation.stayers))
    return sum(map(operator.gt, coming, going))


def _reroute(change: Change, delegation: Delegation, route: Route) -> Delegation | None:
    if change.placement.tables[route.remote].free < len(delegation.members):
        return None
    return change.open(delegation.owner, delegation.region, delegation.layer, route)


def _recall(change: Change, delegation: Delegation) -> bool:
    members, room = delegation.members, min(delegation.owner.free, LARGEST_MOVE)
    all_fit = len(members) <= room + delegation.owner.aggregation_slots
    tiers = homecoming(members, len(members) if all_fit else room, {})
    change.bring_home(tiers, closing=delegation if all_fit else None)
    return all_fit
