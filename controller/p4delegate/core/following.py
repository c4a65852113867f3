"""Carries out a planner's assignments, as far as the tables allow at that moment."""

from __future__ import annotations

from p4delegate.core import order
from p4delegate.core.change import Change
from p4delegate.core.cover import cover_set, homecoming, send_quietest
from p4delegate.core.placement import BACKUP, Delegation, Switch
from p4delegate.model.fabric import Route
from p4delegate.model.match import Match
from p4delegate.planning.snapshot import Assignment, Exchange


def follow(change: Change, assignment: Assignment) -> bool:
    """False if the assignment could not be carried out in full. It may work after the others."""
    template, route, exchange = assignment
    owner = change.placement.switches[template.owner]
    delegation = change.placement.delegations.get(template.delegation or 0)
    if delegation is None and (template.delegation or route is None):
        return True  # admission has replaced it since the snapshot
    if owner.room < 0 or owner.has_lost_rules:
        return True  # the rescue comes first
    if delegation and route is None:
        change.assign(delegation, "takes_new_rules", False)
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
    change.assign(delegation, "takes_new_rules", exchange is None)
    if exchange:
        _exchange(change, delegation, exchange)
    return True


def _start(
    change: Change, owner: Switch, region: Match, route: Route, *, needs_room: bool
) -> Delegation | None:
    if any(other.region.overlaps(region) for other in owner.layers.get(order.MAIN_LAYER, ())):
        return None
    if owner.room > 0:
        return change.open(owner, region, order.MAIN_LAYER, route)
    if needs_room or change.placement.switches[route.remote].room <= 0:
        return None
    # One rule has to go, for the aggregation rule's sake.
    pool = [r for r in owner.at_home if region.contains(r.match) and not r.is_pinned]
    cover = cover_set(pool, lambda _: True, order.position_of_layer(order.MAIN_LAYER), 1, {})
    cover.clear_the_way(change)
    return change.open(owner, region, order.MAIN_LAYER, route, cover.rules) if cover.rules else None


def _exchange(change: Change, delegation: Delegation, exchange: Exchange) -> None:
    owner, (send, fetch, credit, quiet_bits) = delegation.owner, exchange
    change.assign(delegation, "quiet_bits", quiet_bits)
    change.assign(delegation, "credit", credit)
    send += max(0, fetch - owner.room - send)
    loudest = homecoming(delegation.members, fetch, {}) if fetch else {}
    # Either table may be full, so the rules take turns; if both are, by way of the spare slot.
    while send > 0 or loudest:
        savepoint, remote = change.savepoint(), delegation.remote
        count = min(send, remote.room or int(bool(loudest))) if delegation.is_open else 0
        sent = send_quietest(change, delegation, count) if count > 0 else 0
        wanted = min(len(loudest), owner.room)
        coming = homecoming(loudest.keys(), wanted, {}) if wanted > 0 else {}
        change.bring_home(coming)
        if remote.room < 0 or not (sent or coming):
            change.roll_back(savepoint)
            return
        send -= sent
        loudest = {rule: tier for rule, tier in loudest.items() if rule not in coming}


def _reroute(change: Change, delegation: Delegation, route: Route) -> Delegation | None:
    if change.placement.switches[route.remote].room < len(delegation.members):
        return None
    return change.open(delegation.owner, delegation.region, delegation.layer, route)


def _recall(change: Change, delegation: Delegation) -> bool:
    members, room = delegation.members, delegation.owner.room
    all_fit = len(members) <= room + 1  # the aggregation rule's slot comes free
    tiers = homecoming(members, len(members) if all_fit else room, {})
    change.bring_home(tiers, closing=delegation if all_fit else None)
    return all_fit
