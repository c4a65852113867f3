"""Finds other places for the rules behind a detour that has failed, or is to be given up."""

from p4delegate.core.admission.cover_sets import homecoming
from p4delegate.core.admission.move_chains import ChainFinder
from p4delegate.core.admission.new_delegations import Proposer
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import Delegation, Table


def evacuate(change: Change, owner: Table, proposer: Proposer) -> None:
    """Does what the tables allow, highest rules first. The rest waits for the next attempt."""
    if not needs_evacuation(owner):
        return
    change.drop_shortcuts(owner.shortcuts.values())
    chains = ChainFinder(change, proposer, {}, owner)
    if owner.free < 0:  # its spare slot is in use
        _make_room(chains, owner)
    for delegation in sorted(owner.delegations(), key=lambda each: each.layer):
        if not owner.network.is_welcome(delegation.route):
            _vacate(change, delegation, chains)
    if owner.has_lost_rules and owner.network.has_a_last_resort:
        with owner.network.opening_full_links():
            evacuate(change, owner, proposer)


def needs_evacuation(owner: Table) -> bool:
    if owner.switch in owner.network.obstacles.down:
        return False
    return owner.free < 0 or not all(owner.network.is_welcome(d.route) for d in owner.delegations())


def _vacate(change: Change, delegation: Delegation, chains: ChainFinder) -> None:
    owner, members = delegation.owner, delegation.members
    while delegation.id in change.placement.delegations:
        if len(members) <= owner.free + owner.aggregation_slots or not members:
            change.bring_home(homecoming(members, len(members), {}), closing=delegation)
        elif not (_reroute(change, delegation) or _bring_some_home(change, delegation, chains)):
            return


def _reroute(change: Change, delegation: Delegation) -> bool:
    owner, switches = delegation.owner, change.placement.tables
    routes = [r for r in owner.routes if switches[r.remote].free >= len(delegation.members)]
    if not routes or owner.free < 0 or delegation.layer == owner.lookup.last_resort:
        return False
    route = min(routes, key=lambda route: (route.hops, -switches[route.remote].free))
    change.open(owner, delegation.region, delegation.layer, route)
    return True


def _bring_some_home(change: Change, delegation: Delegation, chains: ChainFinder) -> bool:
    owner = delegation.owner
    if owner.free <= 0:
        return _make_room(chains, owner)
    change.bring_home(homecoming(delegation.members, owner.free, {}))
    return True


def _make_room(chains: ChainFinder, owner: Table) -> bool:
    savepoint = chains.change.savepoint()
    if chains.make_room([owner]):
        return True
    chains.change.roll_back(savepoint)
    return False
