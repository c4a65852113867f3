"""Carries out a planner's assignments, as far as the tables allow at that moment."""

import heapq
import operator
from collections.abc import Callable, Iterator
from functools import partial

from p4delegate.core.moving import openings
from p4delegate.core.moving.admission import send_quiet_rules
from p4delegate.core.moving.openings import quiet_and_low
from p4delegate.core.moving.shifts import NO_LIMIT, Shift, Terms
from p4delegate.core.state.change import Change
from p4delegate.core.state.layout import bound_for
from p4delegate.core.state.placement import Page, Placement, Table, by_traffic
from p4delegate.core.state.usable_routes import FULL_LINK
from p4delegate.model.fabric import BACKUP, Route
from p4delegate.model.match import Match
from p4delegate.planning.snapshot import LARGEST_MOVE, Assignment, Exchange, Plan


def edits_for(plan: Plan, placement: Placement) -> Iterator[tuple[str, Callable[[Change], object]]]:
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


def _follow(change: Change, assignment: Assignment) -> bool:
    """False if the assignment could not be carried out in full. It may work after the others."""
    template, route, exchange = assignment
    owner = change.placement.tables[template.owner]
    page = change.placement.pages.get(template.delegation or 0)
    if page is None and (template.delegation or route is None):
        return True  # admission has replaced it since the snapshot
    if owner.is_overdrawn or any(each.is_lost for each in owner.pages):
        return True  # the evacuation comes first
    if page and route is None:
        change.set(page, "exchange", page.exchange or Exchange())
        return _recall(change, page)
    assert route
    if page is None or route != page.route:
        is_offered = route in owner.routes and owner.network.cost(route) < FULL_LINK
        if not (is_offered or route.remote == BACKUP) or len(owner.pages) >= owner.most_pages:
            return False
        savepoint = change.savepoint()
        if page:
            page = _reroute(change, page, route)
        else:
            page = _start(change, owner, template.region, route, needs_room=not exchange)
        if page is None:
            change.roll_back(savepoint)
            return False
    change.set(page, "exchange", exchange)
    if exchange:
        _exchange(change, page, exchange)
    return True


def _start(
    change: Change, owner: Table, region: Match, route: Route, *, needs_room: bool
) -> Page | None:
    has_room = owner.free >= owner.aggregation_slots
    is_taken = any(p.region.overlaps(region) and p.group is None for p in owner.pages)
    if is_taken or (needs_room and not has_room):
        return None
    terms = Terms(owner, wanted=-owner.aggregation_slots * has_room)
    shift = openings.for_home(change, owner, route, region, terms, quiet_and_low)
    return shift.page if shift.relief >= terms.wanted and shift.carry_out() else None


def _reroute(change: Change, page: Page, route: Route) -> Page | None:
    if page.group is not None:
        return None
    shift = openings.band_of(change, page, route, Terms(limit=NO_LIMIT))
    if shift.floor != page.floor or not shift.carry_out():
        return None
    if page in page.owner.pages:
        change.close(page)
    return shift.page


def _recall(change: Change, page: Page) -> bool:
    owner, savepoint = page.owner, change.savepoint()
    loudest = sorted(page.members, key=quiet_and_low, reverse=True)
    # The last rule may take the spare slot, which the aggregation rule then gives back.
    for room in ["vacant", "free"][1 - owner.aggregation_slots :]:
        terms = Terms(limit=LARGEST_MOVE, room=operator.attrgetter(room))
        shift = Shift(change, owner, terms).lift(loudest)
        shift.carry_out()
        if not page.members:
            change.close(page)
            return True
        if owner.free >= 0:
            break
        change.roll_back(savepoint)
    return False


def _exchange(change: Change, page: Page, exchange: Exchange) -> None:
    owner, remote, (send, fetch, _, _) = page.owner, page.holder, exchange
    if not (send or fetch):
        return
    quietest = sorted(bound_for(page), key=quiet_and_low)
    loudest = heapq.nlargest(fetch, page.members, key=by_traffic)
    # A swap frees no slot, so it has to bring home more traffic than it sends away.
    lacking = max(0, fetch - owner.free - send)
    swaps = sum(map(operator.gt, map(by_traffic, loudest[:lacking]), map(by_traffic, quietest)))
    quietest, loudest = quietest[: send + swaps], loudest[: fetch - lacking + swaps]
    # Either table may be full, so the rules take turns; if both are, by way of the spare slot.
    while quietest or loudest:
        savepoint, borrows = change.savepoint(), bool(loudest) and remote.free <= 0
        waiting = len(quietest) + len(loudest)
        send_quiet_rules(change, page, quietest, borrows)
        shift = Shift(change, owner, Terms(limit=LARGEST_MOVE)).lift(loudest)
        shift.carry_out()
        quietest = [r for r in quietest if r.pages[0] is owner.front and r not in shift.moves]
        loudest = [rule for rule in loudest if page in rule.pages]
        if len(quietest) + len(loudest) == waiting or any(p.holder.free < 0 for p in owner.pages):
            change.roll_back(savepoint)
            return
