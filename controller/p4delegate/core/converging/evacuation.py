"""Takes rules off the pages that have failed or are unwelcome, and out of overfull tables."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, islice

from p4delegate.core.change import Change
from p4delegate.core.placing.admission import Admission
from p4delegate.core.placing.room import Room
from p4delegate.core.state.dead_ends import Situation
from p4delegate.core.state.placement import STEP, Owner, Page, Place
from p4delegate.core.state.routes import Tier
from p4delegate.model.fabric import BACKUP
from p4delegate.model.rule import Rule
from p4delegate.model.writes import Op, PermitWrite
from p4delegate.planning.snapshot import HEADROOM

_MOST_FAILURES = 8  # rules that find no place; the others are taken to be alike


def give_up_broken_pages(change: Change, owner: Owner) -> None:
    """Degrades the rules behind detours that no longer work. Every event of an owner starts so.

    Nobody can wait for the packets on such a detour, so their late answers are shut out first.
    """
    network = owner.pool.network
    if owner.checked_version == network.version:
        return
    owner.checked_version = network.version
    owner.may_restore = True
    detours = (each for each in owner.detours() if each.route.remote != BACKUP)
    scopes = {each.scope for each in detours if not network.works(each.route)}
    change.write(*(PermitWrite(Op.DELETE, d) for d in owner.detours() if d.scope in scopes))
    owner.retired.items[:] = [(d, has and d.scope not in scopes) for d, has in owner.retired.items]
    for page in list(owner.pages.values()):
        if page.detour.scope in scopes:
            owner.writes += page.size
            owner.restoring.clear()
            owner.lost_has_changed = True
            change.degrade(
                owner, page, has_entries=page.holder.switch not in network.obstacles.down
            )
        elif route := network.fabric.follow(owner.switch, page.detour.route.ports):
            page.detour = page.detour._replace(route=route)  # its delay may have been measured
    owner.note_pages_changed()


def evacuate(change: Change, owner: Owner) -> bool:
    """Moves some rules that may not stay where they are. Returns whether it did anything."""
    network = owner.pool.network
    pages = (page for name, page in owner.pages.items() if name != BACKUP)
    unwelcome = [page for page in pages if not network.is_welcome(page.detour.route)]
    routes = {route.remote: route for route in network.routes(owner.switch)}
    for page in unwelcome:
        if route := routes.get(page.holder.switch):
            change.reroute(owner, page, route)
            return True
    owner.misplaced_pins = [
        n for n in owner.misplaced_pins if owner.where.get(n, owner.home) is not owner.home
    ]
    pins = (owner.rule(n) for n in owner.misplaced_pins if n not in owner.moving)
    if not (unwelcome or owner.misplaced_pins):
        return False
    rules = chain(_resting(owner, unwelcome), pins)
    return attempt(owner, "evacuate", partial(relocate, change, owner, rules))


def leave_lossy_links(change: Change, owner: Owner) -> bool:
    """Takes detours round the links that lose packets, or else moves rules to free slots."""
    network = owner.pool.network
    pages = (page for name, page in owner.pages.items() if name != BACKUP)
    if not (lossy := [page for page in pages if network.is_lossy(page.detour.route)]):
        return False
    routes = {r.remote: r for r in network.routes(owner.switch) if not network.is_lossy(r)}
    for page in lossy:
        if route := routes.get(page.holder.switch):
            change.reroute(owner, page, route)
            return True
    move = partial(_move_to_free_slots, change, owner, lossy, Tier.SOFTWARE, STEP)
    return attempt(owner, "leave lossy links", move)


def relieve(change: Change, owner: Owner) -> bool:
    """Gives an owner's table its spare slot back, or fits it to a smaller capacity."""
    table = owner.table
    if table.free >= 0 or any(each.moving for each in owner.pool.owners.values()):
        return False
    wanted = min(STEP, -table.free)
    if owner.shortcuts:
        coldest = sorted(owner.shortcuts.values(), key=lambda each: each.heat)
        change.drop_shortcuts(owner, coldest[:wanted])
        return True
    tries = (
        Room(change, tier, may_reclaim=tier is Tier.SOFTWARE).make([table], wanted)
        for tier in (Tier.ORDINARY, Tier.FULL_LINK, Tier.SOFTWARE)
    )
    return attempt(owner, "relieve", partial(any, tries))


def leave_software(change: Change, owner: Owner) -> bool:
    """Moves rules off software switches, as far as the others have more room than they need."""
    software = [
        page for name, page in owner.pages.items() if name in owner.pool.network.fabric.software
    ]
    if not software:
        return False
    tables = [owner.table, *(offer.holder for offer in owner.offers(Tier.ORDINARY))]
    room = sum(max(0, table.free - 1 - table.capacity // HEADROOM) for table in tables)
    move = partial(_move_to_free_slots, change, owner, software, Tier.ORDINARY, min(room, STEP))
    return attempt(owner, "leave software", move)


def attempt(owner: Owner, job: str, work: Callable[[], bool]) -> bool:
    """Does work that may make room, unless it has moved rules in vain in the same situation."""
    pool = owner.pool
    situation = Situation(
        (pool.network.version, pool.unsure, sum(each.writes for each in pool.owners.values())),
        tuple((each.table.free, len(each.home.rules)) for each in pool.owners.values()),
    )
    if owner.dead_ends.has(job, situation):
        return False
    last_move = pool.last_serial
    has_worked = work()
    if not has_worked and pool.last_serial != last_move:
        owner.dead_ends.add(job, situation)
    return has_worked


def _move_to_free_slots(
    change: Change, owner: Owner, pages: list[Page], tier: Tier, at_most: int
) -> bool:
    admission = Admission(change, owner, is_urgent=False)
    unsettled = change.unsettled(owner)
    moved = 0
    for rule in list(islice(_resting(owner, pages), at_most)):
        if rule.id not in unsettled:
            if not (place := admission.free_place(rule, tier)):
                break
            moved += _start_unless_moved(change, owner, rule, place, pages)
    return moved > 0


def relocate(change: Change, owner: Owner, rules: Iterable[Rule]) -> bool:
    """Starts to move the first few rules to wherever there is room. Returns whether any went."""
    some = [(rule, owner.where[rule.id].page) for rule in islice(rules, STEP)]
    if not some:
        return False
    if not change.unsettled(owner).isdisjoint(rule.id for rule, _ in some):
        change.wait(owner)
    admission = Admission(change, owner, is_urgent=False)
    moved = failures = 0
    for rule, page in some:
        if owner.where[rule.id].page is not page:
            continue  # it was passed along to make room for an earlier one
        if place := admission.place_for(rule):
            moved += _start_unless_moved(change, owner, rule, place, [page])
        elif (failures := failures + 1) == _MOST_FAILURES:
            break
    owner.writes += moved
    return moved > 0


def _start_unless_moved(
    change: Change, owner: Owner, rule: Rule, place: Place, sources: list[Page]
) -> bool:
    """Making room for a rule may have moved that very rule."""
    source = owner.where[rule.id].page
    if source in sources and place.page is not source:
        change.start_move(owner, rule.id, place)
    return owner.where[rule.id].page not in sources


def _resting(owner: Owner, pages: Iterable[Page]) -> Iterable[Rule]:
    return (rule for page in pages for each in page.delegations for rule in owner.resting(each))
