"""Carries out a planner's assignments, as far as the tables allow at that moment."""

from __future__ import annotations

from p4delegate.core import order
from p4delegate.core.change import Change
from p4delegate.core.cover import homecoming
from p4delegate.core.placement import BACKUP, Delegation, Switch
from p4delegate.model.fabric import Route
from p4delegate.model.match import Match
from p4delegate.planning.snapshot import Assignment


def follow(change: Change, assignment: Assignment) -> bool:
    """False if the assignment could not be carried out in full. It may work after the others."""
    template, route = assignment
    owner = change.placement.switches[template.owner]
    if route is not None and route not in owner.routes and route.remote != BACKUP:
        return False
    if template.delegation is None:
        return route is None or _start(change, owner, template.region, route)
    delegation = change.placement.delegations.get(template.delegation)
    if delegation is None:
        return True  # admission has replaced it since the snapshot
    change.assign(delegation, "takes_new_rules", route is not None)
    if route is None:
        return _recall(change, delegation)
    return route == delegation.route or _reroute(change, delegation, route)


def _start(change: Change, owner: Switch, region: Match, route: Route) -> bool:
    neighbours = owner.layers.get(order.MAIN_LAYER, ())
    if owner.room > 0 and not any(other.region.overlaps(region) for other in neighbours):
        change.open(owner, region, order.MAIN_LAYER, route)
        return True
    return False


def _reroute(change: Change, delegation: Delegation, route: Route) -> bool:
    if change.placement.switches[route.remote].room < len(delegation.members):
        return False
    change.open(delegation.owner, delegation.region, delegation.layer, route)
    return True


def _recall(change: Change, delegation: Delegation) -> bool:
    members, room = delegation.members, delegation.owner.room
    all_fit = len(members) <= room + 1  # the aggregation rule's slot comes free
    tiers = homecoming(members, len(members) if all_fit else room, {})
    change.bring_home(tiers, closing=delegation if all_fit else None)
    return all_fit
