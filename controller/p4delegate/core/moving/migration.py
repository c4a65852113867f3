"""Takes a table from the layout that it has to a planned one, in small steps.

The new pages open empty, before all the old ones, and lower their floors to their goals. That
empties the old pages, which close. A step takes only free slots, and frees others. Where those are
on the wrong switch, old rules move aside. A rule keeps its old entry until it has all its new ones;
such copies leave the last free slots to new rules, and if that halts the steps, some are given up.
"""

import math
from collections.abc import Sequence
from itertools import chain, product
from operator import attrgetter

from p4delegate.core.moving.room import Room
from p4delegate.core.moving.shifts import Shift, Terms, improve_layer, new_page
from p4delegate.core.moving.ways import LAYERS_IN_RESERVE
from p4delegate.core.state.change import Change
from p4delegate.core.state.layout import rivals
from p4delegate.core.state.placement import STEP, Page, Table
from p4delegate.model.match import EVERYTHING
from p4delegate.model.rule import BOTTOM, TOP
from p4delegate.planning.layout import Host, PlannedPage

_TOLERATED = 1 / 100  # of all slots, for overhead; with the spare slots, 98 % are left for rules
_MOST_OVERHEAD = 1 / 8  # of the rules, however much room there is
_BRIM = 1.5 / 100  # of all slots; while so many are filled, steps move all rules three times over
_RESERVE = 1 / 2  # of those, which the way to a planned layout leaves free for new rules


def hosts_of(owner: Table) -> list[Host]:
    """The switches within reach, with the slots that they would have if its rules left."""
    hosts = []
    for route in owner.routes:
        remote = owner.placement.tables[route.remote]
        held = sum(len(page.members) for page in remote.guests if page.owner is owner)
        hosts.append(Host(route, remote.free + held, owner.network.cost(route)))
    return hosts


def most_overhead(owner: Table, hosts: Sequence[Host]) -> float:
    """What a layout may spend on copies and pages: no more than it can give up in time."""
    slots = _slots(owner, hosts)
    affordable = slots - len(owner.rules) - 1.1 * _brim(slots, len(hosts))
    affordable = min(affordable, _MOST_OVERHEAD * len(owner.rules))
    return max(_TOLERATED * slots, len(hosts), affordable * can_compact(owner, hosts))


def can_compact(owner: Table, hosts: Sequence[Host]) -> bool:
    """Whether bands could always replace its layout, should its copies take too many slots."""
    return len(hosts) <= owner.layers - LAYERS_IN_RESERVE


def has_too_many_copies(owner: Table) -> bool:
    return owner.is_hurrying or owner.overhead > 2 * _TOLERATED * len(owner.rules)


def free_layers(owner: Table) -> int:
    return owner.layers - len({page.layer for page in owner.pages})


def is_migrating(owner: Table) -> bool:
    return any(page.goal < page.floor for page in owner.pages)


def is_too_tight(owner: Table) -> bool:
    """Whether its copies leave no room for those of another layout. Then bands come between."""
    hosts = hosts_of(owner)
    slots = _slots(owner, hosts)
    free = slots - len(owner.rules) - owner.overhead
    is_wasteful = owner.overhead > max(_TOLERATED * slots, len(hosts))
    return is_wasteful and free < most_overhead(owner, hosts) and len(hosts) <= free_layers(owner)


def lay_out(change: Change, owner: Table, planned: Sequence[PlannedPage], overhead: float) -> bool:
    """Opens all the pages, or none. `overhead` is the most that they will have."""
    savepoint, room, hosts = change.savepoint(), Room(change, owner, Terms()), hosts_of(owner)
    slots = _slots(owner, hosts)
    most_rules = slots - overhead - _RESERVE * _brim(slots, len(hosts)) if overhead else math.inf
    if len(owner.rules) > most_rules:
        return False
    change.set(owner, "most_rules", most_rules)
    while owner.free < owner.aggregation_slots * len(planned) and room.make(owner):
        pass
    first = next((page for page in owner.pages if page.group is None), None)
    change.set(owner, "incoming", ())
    for region, floor, route in planned:
        page, shift = new_page(change, owner, route, region, first), Shift(change, owner, Terms())
        page.goal = floor
        shift.lower(page, TOP)
        fits = len(owner.pages) < owner.most_pages and owner.free >= owner.aggregation_slots
        if not (fits and page.cost < math.inf and shift.carry_out()):
            change.roll_back(savepoint)
            return False
        change.set(owner, "incoming", (*owner.incoming, page))
    return True


def advance(change: Change, owner: Table) -> bool:
    """One step. False if all pages have reached their goals."""
    if not is_migrating(owner):
        change.set(owner, "is_hurrying", False)
        return False
    budget = STEP
    while budget > 0 and (pending := [page for page in owner.pages if page.goal < page.floor]):
        if (moved := _go_on(change, pending, budget)) is None:
            if not _retreat(change, owner):
                change.set(pending[0], "goal", pending[0].floor)  # other rules have its slots
            break
        budget -= max(moved, STEP // 32)  # a shift takes time even if it moves little
    return True


def keep_pace(change: Change, owner: Table) -> None:
    """Before an insert. When the last slots fill, bands replace a layout with much overhead."""
    if len(owner.rules) > owner.most_rules:
        _abandon(change, owner)
    may_start = not owner.is_hurrying and owner.is_laid_out
    if may_start and _is_wasteful(owner) and _above_the_brim(owner) < 0:
        change.set(owner, "is_hurrying", _turn_to_bands(change, owner) or is_migrating(owner))
    if owner.is_hurrying:
        advance(change, owner)
        if sum(page.goal < page.floor for page in owner.pages) > 1:  # bands overtake each other
            advance(change, owner)


def leeway(owner: Table) -> float:
    """For so many inserts of one entry each, `keep_pace` has nothing to do."""
    if owner.is_hurrying:
        return 0
    above_the_brim = _above_the_brim(owner) if owner.pages and _is_wasteful(owner) else math.inf
    return min(owner.most_rules - len(owner.rules), above_the_brim)


def tidy(change: Change, owner: Table) -> bool:
    """One step of a migration; or else closes an empty page, frees a layer, or fills the front."""
    if advance(change, owner):
        return True
    for page in owner.pages:
        if not page.members and (owner.is_laid_out or page.floor > BOTTOM):
            change.close(page)
            return True
    if any(improve_layer(change, page) for page in reversed(owner.pages)):
        return True
    away = len(owner.rules) - owner.at_home
    if owner.is_laid_out and (owner.ample > owner.chunk or away <= owner.free):
        room = owner.free if away <= owner.free else owner.ample
        if Shift(change, owner, Terms(room=lambda _: room)).lift_highest().carry_out():
            return True
    # A planned layout has no back, so it may not fit until the front has those slots.
    has_a_back = owner.is_laid_out and len(owner.back.members) > owner.chunk
    return has_a_back and Room(change, owner, Terms(may_copy=False)).make(owner.back)


def _slots(owner: Table, hosts: Sequence[Host]) -> int:
    return owner.usable + sum(host.slots for host in hosts)


def _abandon(change: Change, owner: Table) -> None:
    for page in [page for page in owner.incoming if page.goal < page.floor and not page.is_closed]:
        change.set(page, "goal", page.floor)
        if not page.members:
            change.close(page)
    change.set(owner, "most_rules", math.inf)
    change.set(owner, "is_hurrying", False)


def _turn_to_bands(change: Change, owner: Table) -> bool:
    """Even from the way to a planned layout, which may not fit the rules that have come since."""
    savepoint, pending = change.savepoint(), [p for p in owner.pages if p.goal < p.floor]
    if pending and all(page.region == EVERYTHING for page in pending):
        return True
    _abandon(change, owner)
    if not (has_turned := compact(change, owner)):
        change.roll_back(savepoint)
    return has_turned


def _brim(slots: int, hosts: int) -> float:
    """The free slots at which bands must start to take over. Each needs an aggregation rule."""
    return _BRIM * slots + 1.5 * hosts


def _is_wasteful(owner: Table) -> bool:
    """Whether bands could take over, and would need much less overhead."""
    routes = len(owner.network.routes(owner.switch))
    if routes >= owner.layers or (overhead := owner.overhead) <= routes:
        return False
    return overhead > _TOLERATED * sum(table.capacity for table in _pool(owner))


def _above_the_brim(owner: Table, share: float = 1) -> float:
    """In free slots."""
    tables, routes = _pool(owner), owner.network.routes(owner.switch)
    free = sum(table.free + len(table.shortcuts) for table in tables)
    return free - share * _brim(sum(table.capacity for table in tables), len(routes))


def _pool(owner: Table) -> list[Table]:
    return [owner, *(owner.placement.tables[route.remote] for route in owner.routes)]


def compact(change: Change, owner: Table) -> bool:
    hosts = hosts_of(owner)
    if not hosts or len(hosts) > free_layers(owner) + 1:  # the last band can wait for its layer
        return False
    shift = Shift(change, owner, Terms(room=lambda table: table.free - len(hosts)))
    shift.lift_highest()  # the bands cannot use the slots at home
    shift.carry_out()
    # Each goes down for as long as its switch has room, wherever the next inserts may land.
    return lay_out(change, owner, [PlannedPage(EVERYTHING, BOTTOM, h.route) for h in hosts], 0)


def _retreat(change: Change, owner: Table) -> bool:
    """Frees slots by giving up, for good, copies of rules that a later page still has too."""
    terms = Terms(limit=owner.chunk, room=lambda table: 0)
    shifts = [Shift(change, owner, terms).raise_(page) for page in owner.pages]
    shifts = [s for s in shifts if all(set(new) < set(r.pages) for r, new in s.moves.items())]
    shift = max(shifts, key=lambda each: len(each.moves), default=None)
    if not (shift and shift.page and shift.moves and shift.carry_out()):
        return False
    change.set(shift.page, "goal", shift.page.floor)
    return True


def _go_on(change: Change, pending: list[Page], budget: int) -> int | None:
    """Gives how many rules moved. If no page can take any, old rules make room for one."""
    owner = pending[0].owner
    if isinstance(result := _lower_one(change, pending, budget), int):
        return result
    spared = {owner.front, *owner.incoming, *pending}
    room, savepoint = Room(change, owner, Terms(limit=STEP // 2), spared=spared), change.savepoint()
    for table in result:
        if room.make(table) and isinstance(_lower_one(change, pending, budget), int):
            return STEP  # a search is work enough for a step
        change.roll_back(savepoint)
    return None


def _lower_one(change: Change, pending: list[Page], budget: int) -> int | dict[Table, None]:
    """Gives how many rules moved; or else the full tables that are in the way.

    A page that overtook an earlier one would get copies that no plan has counted on. A band has no
    copies, so it may. When inserts have taken all free slots, the spare ones let the migration end.
    """
    owner, blockers = pending[0].owner, dict[Table, None]()
    is_full = owner.is_hurrying and all(page.holder.free <= 0 for page in owner.pages)
    terms = Terms(limit=budget, room=attrgetter("vacant" if is_full else "free"))
    spare = max(0, _above_the_brim(owner, _RESERVE)) if _is_wasteful(owner) else math.inf
    bands = [page for page in pending if page.region == EVERYTHING]
    for may_overtake, page in chain(product([False], pending), product([True], bands)):
        ahead = (p.floor for p in rivals(page) if p.priority > page.priority and p in pending)
        if (goal := page.goal if may_overtake else max([page.goal, *ahead])) < page.floor:
            shift = Shift(change, owner, terms).lower(page, goal)
            if shift.copies <= spare and shift.carry_out():
                return len(shift.moves)
            blockers |= {shift.blocker: None} if shift.blocker else {}
    return blockers
