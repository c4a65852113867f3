"""Judges whether an operator's change leaves a shared table able to serve all its members."""

from collections.abc import Iterable

from p4delegate.config import ControllerConfig
from p4delegate.errors import RunError
from p4delegate.from_settings import core_options, fabric_of
from p4delegate.model.fabric import Link
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.southbound.network import LiveNetwork


def who_drops_shared_entries(network: LiveNetwork) -> str | None:
    """Says which members that are up drop packets, for entries that they cannot reach."""
    view = network.core.view
    broken = (each for each in view.delegations() if not view.works(each.route))
    dropping = [each for each in broken if view.members(each.table)]
    if not dropping:
        return None
    members = ", ".join(sorted({each.owner for each in dropping}))
    tables = ", ".join(sorted({each.table.rpartition("#")[0] for each in dropping}))
    return (
        f"packets are dropped on {members}, since entries of the shared table {tables} have no"
        " place or are out of reach; add room or links, or bring the missing switches back"
    )


def check_shared_table(
    network: LiveNetwork,
    table: WovenTable,
    new: ControllerConfig,
    links: Iterable[Link],
    newcomers: dict[str, Program],
) -> None:
    """Raises `RunError` if the members that are up could not all be served under a new config."""
    view = network.core.view
    up = [name for name in view.members(table.key) if name not in view.obstacles.down]
    name = table.visible.name
    for member in up:
        if member not in new.switches and (count := view.count(table.key, member)):
            raise RunError(
                f"{member} has {count:,} rules in the shared table {name}, and cannot serve them"
                " alone; delete those first, or stop the switch"
            )
    before = {member: network.switches[member].program for member in up}
    after = {member: program for member, program in before.items() if member in new.switches}
    after |= {member: its for member, its in newcomers.items() if table.key in its.by_key}

    apart = _out_of_reach(network, new, links, after)
    apart -= _out_of_reach(network, network.config, network.links, before)
    for member, other in sorted(apart):
        raise RunError(
            f"{member} could not reach {other} within {core_options(new).max_hops} hops, and both"
            f" share {name}; add a link, or raise max_hops"
        )
    facts = view.sharing(table.key)
    room = _room(network, table, new, after)
    if facts and room < min(facts.entries, _room(network, table, network.config, before)):
        raise RunError(
            f"the shared table {name} has {facts.entries:,} entries, and its members would have"
            f" room for {room:,}; the rest fit nowhere else, so add room first"
        )


def _out_of_reach(
    network: LiveNetwork, config: ControllerConfig, links: Iterable[Link], members: Iterable[str]
) -> set[tuple[str, str]]:
    """Returns the pairs of members between which no detour works."""
    obstacles = network.core.view.obstacles
    fabric = fabric_of(config, links)
    hops = core_options(config).max_hops
    names = set(members)
    pairs: set[tuple[str, str]] = set()
    for name in names:
        routes = fabric.routes(name, hops, obstacles.down, obstacles.cut_ports)
        reached = {name, *(route.remote for route in routes)}
        pairs.update((name, other) for other in names - reached)
    return pairs


def _room(
    network: LiveNetwork, table: WovenTable, config: ControllerConfig, members: dict[str, Program]
) -> int:
    """Returns how many entries the members may hold together."""
    view = network.core.view
    room = 0
    for name, program in members.items():
        switch = config.switches[name]
        if switch.may_host and name not in view.obstacles.drained:
            room += view.usable(table.key, program.capacities(switch.capacity)[table.real.id])
    return room
