"""Finds other places for the rules behind a detour that has failed, or is to be given up."""

from __future__ import annotations

from p4delegate.core import order
from p4delegate.core.change import Change
from p4delegate.core.cover import homecoming
from p4delegate.core.openings import OpeningFinder
from p4delegate.core.placement import Delegation, Switch
from p4delegate.core.room import RoomMaker


def rescue(change: Change, owner: Switch, openings: OpeningFinder) -> None:
    """Does what the tables allow, highest rules first. The rest waits for the next attempt."""
    if not needs_rescue(owner):
        return
    maker = RoomMaker(change, openings, {}, owner)
    if owner.room < 0:  # its spare slot is in use
        _make_room(maker, owner)
    for delegation in sorted(owner.delegations(), key=lambda each: each.layer):
        if not owner.reach.is_welcome(delegation.route):
            _evacuate(change, delegation, maker)


def needs_rescue(owner: Switch) -> bool:
    if owner.name in owner.reach.obstacles.down:
        return False
    return owner.room < 0 or not all(owner.reach.is_welcome(d.route) for d in owner.delegations())


def _evacuate(change: Change, delegation: Delegation, maker: RoomMaker) -> None:
    owner, members = delegation.owner, delegation.members
    while delegation.id in change.placement.delegations:
        if len(members) <= owner.room + 1 or not members:
            change.bring_home(homecoming(members, len(members), {}), closing=delegation)
        elif not (_reroute(change, delegation) or _bring_some_home(change, delegation, maker)):
            return


def _reroute(change: Change, delegation: Delegation) -> bool:
    owner, switches = delegation.owner, change.placement.switches
    routes = [r for r in owner.routes if switches[r.remote].room >= len(delegation.members)]
    if not routes or owner.room < 0 or delegation.layer == order.LAYER_OF_LAST_RESORT:
        return False
    route = min(routes, key=lambda route: (route.hops, -switches[route.remote].room))
    change.open(owner, delegation.region, delegation.layer, route)
    return True


def _bring_some_home(change: Change, delegation: Delegation, maker: RoomMaker) -> bool:
    owner = delegation.owner
    if owner.room <= 0:
        return _make_room(maker, owner)
    change.bring_home(homecoming(delegation.members, owner.room, {}))
    return True


def _make_room(maker: RoomMaker, owner: Switch) -> bool:
    savepoint = maker.change.savepoint()
    if maker.make_room([owner]):
        return True
    maker.change.roll_back(savepoint)
    return False
