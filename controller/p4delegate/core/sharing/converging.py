"""A shared table's background work, beyond that of any owner.

Copies fill spare slots a whole *round* at a time: each page gets one more, or none does. A part of
a round would make no failure harmless, and shortcuts spare more detours with those slots.
A member that the others cannot ask gets copies too, since they serve its own packets.
"""

import math
from collections import Counter
from dataclasses import dataclass

from p4delegate.core.converging import evacuation
from p4delegate.core.converging.grace import GracePeriod, end_grace
from p4delegate.core.sharing.change import SharedChange
from p4delegate.core.sharing.state import Member, SharedOwner, room_for_copies, route_to
from p4delegate.core.state.placement import Page, RealTable
from p4delegate.core.state.routes import Tier
from p4delegate.model.matching import matching
from p4delegate.model.writes import CellReset, Op, PermitWrite, Write


def follow_the_network(change: SharedChange) -> None:
    """Serves each page from the holders that remain. Every event of a shared table starts so."""
    shared = change.shared
    network = shared.pool.network
    if shared.checked_version == network.version:
        return
    change.directories.close_broken_ways()
    pages = list(shared.pages.values())
    copies = [(page, table) for page in pages for table in page.copies]
    change.drop_copies(each for each in copies if not shared.members[each[1].switch].is_up)
    for page in (each for each in pages if not network.works(each.detour.route)):
        routes = (route_to(table.switch) for table in page.copies)
        if route := next(filter(network.works, routes), None):
            change.promote_a_copy(page, route)
        else:
            change.drop_copies((page, table) for table in page.copies)
    evacuation.give_up_broken_pages(change, shared)
    change.end_round()
    change.directories.update()


def make_way(change: SharedChange) -> bool:
    """Frees the slots of copies and shortcuts for entries that have to move."""
    shared = change.shared
    network = shared.pool.network
    pages = shared.pages.values()
    before = sum(table.used for table in shared.pool.tables.values())
    change.drop_copies(
        (page, table)
        for page in pages
        for table in page.copies
        if table.free < 0 or not network.may_hold_copies(table.switch)
    )
    leaving = sum(page.size for page in pages if not network.is_welcome(page.detour.route))
    leaving += shared.degraded() * shared.may_restore
    holders = [offer.holder for offer in shared.offers(Tier.LAST_RESORT)]
    arriving = Counter({each.switch: math.ceil(leaving / len(holders)) for each in holders})
    for (source, target), entries in shared.migration.moves.items() if shared.migration else ():
        arriving[target] += len(entries)
        arriving[source] -= len(entries)
    if leaving or (shared.migration and any(shared.migration.moves.values())):
        change.drop_all_copies()
        for member in shared.homes:
            change.make_room_on(member, max(1, arriving[member.switch]))
    return sum(table.used for table in shared.pool.tables.values()) < before


def relieve(change: SharedChange) -> bool:
    """Fits the members' tables to their capacities."""
    return any(evacuation.relieve(change, member) for member in change.shared.homes)


def copy_pages(change: SharedChange) -> bool:
    """Gives each page one more copy, on a member far from its holders. Returns whether it did."""
    shared = change.shared
    is_at_rest = not (shared.migration or shared.moving or shared.lost.delegations)
    is_welcome = shared.pool.network.is_welcome
    is_at_rest &= all(is_welcome(page.detour.route) for page in shared.pages.values())
    is_laid_out = shared.needs_no_layout or (shared.is_steady and not shared.is_uneven)
    pages = [page for page in shared.pages.values() if page.size]
    if not (is_at_rest and is_laid_out and pages):
        return False
    fewest = min(len(page.copies) for page in pages)
    options = {p: _room_for(shared, p) for p in pages if len(p.copies) == fewest}
    if len(copies := matching(options)) < len(options):
        return False
    change.add_copies(copies)
    return True


def _room_for(shared: SharedOwner, page: Page) -> list[RealTable]:
    """Returns the tables that could take a copy of a page, the farthest from it first."""
    distances = {}
    for table in _takers_of_copies(shared):
        entries = table.used - len(shared.members[table.switch].shortcuts)
        if table not in page.holders and entries + page.size <= room_for_copies(table):
            ways = shared.pool.network.ways_from(table.switch)
            routes = (ways[each.switch] for each in page.holders if each.switch in ways)
            distances[table] = min((route.cost for route in routes), default=math.inf)
    return sorted(distances, key=distances.__getitem__, reverse=True)


def _takers_of_copies(shared: SharedOwner) -> list[RealTable]:
    network = shared.pool.network
    avoided = network.obstacles.shunned | shared.pool.unsure
    return [
        table
        for name, table in sorted(shared.pool.tables.items())
        if network.may_hold_copies(name) and name not in avoided
        if name not in network.fabric.software
    ]


@dataclass(frozen=True, slots=True)
class SharedGracePeriod(GracePeriod):
    """Adds what the members and the classes had waiting."""

    members: dict[Member, tuple[int, int, int]]
    """The ends of each one's recent writes, retired detours and left cells."""
    classes: int


def begin_shared_grace(shared: SharedOwner) -> SharedGracePeriod | None:
    """Returns None if nothing is waiting."""
    members = shared.homes
    is_waiting = shared.moving or shared.recent or shared.cells.freed.items
    is_waiting = is_waiting or shared.classes.unused.items
    if not (is_waiting or any(m.recent or m.retired.items or m.left_cells.items for m in members)):
        return None
    return SharedGracePeriod(
        shared.grace(),
        shared.pool.name,
        shared,
        frozenset(shared.detours()),
        dict(shared.moving),
        shared.recent.end,
        shared.retired.end,
        shared.cells.freed.end,
        {each: (each.recent.end, each.retired.end, each.left_cells.end) for each in members},
        shared.classes.unused.end,
    )


def end_shared_grace(change: SharedChange, period: SharedGracePeriod) -> None:
    """Does nothing if packets may since have gone on to other detours, or to more of them."""
    shared = change.shared
    _, routes, rounds = shared.grace()
    if rounds > period.wait.rounds or not routes <= period.wait.routes:
        return
    writes: list[Write] = []
    for member, (recent, retired, left) in period.members.items():
        member.recent.release(recent)
        detours = (each for each, is_permitted in member.retired.release(retired) if is_permitted)
        writes += [PermitWrite(Op.DELETE, each) for each in detours]
        if (cells := member.left_cells.release(left)) and member.is_up:
            writes.append(CellReset(member.switch, cells))
    change.write(*writes, *change.class_writes(Op.DELETE, shared.classes.release(period.classes)))
    end_grace(change, period)
