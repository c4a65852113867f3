"""Finds other places for the rules of pages that are lost, or on a switch that is to be spared."""

from itertools import product

from p4delegate.core.moving.room import Room
from p4delegate.core.moving.shifts import NO_LIMIT, Terms
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import STEP, Page, Table
from p4delegate.core.state.rule_set import by_rank
from p4delegate.core.state.usable_routes import SOFTWARE
from p4delegate.model import order
from p4delegate.model.fabric import LOST, lost_route
from p4delegate.model.rule import BOTTOM, TOP


def needs_evacuation(owner: Table) -> bool:
    is_up = owner.switch not in owner.network.obstacles.down
    return is_up and (owner.is_overdrawn or any(map(_should_leave, owner.pages)))


def evacuate(change: Change, owner: Table, limit: int = STEP // 2) -> bool:
    """One step, highest rules first; a small one, since it takes a search. False if none works."""
    if owner.is_overdrawn and Room(change, owner, Terms(limit=limit)).make(owner):
        return True
    leaving = [*filter(_should_leave, owner.pages)]
    tables = [owner, *(change.placement.tables[route.remote] for route in owner.routes)]
    # Unless room is ample, copies would take the slots that the last of these rules need.
    may_copy = sum(t.free for t in tables) >= 2 * sum(len(page.members) for page in leaving)
    # A whole page that moves at once needs no further slot at home.
    for most, page in product(dict.fromkeys([limit, NO_LIMIT]), leaving):
        if not page.members:
            change.close(page)
            return True
        is_urgent = not owner.network.is_welcome(page.route)
        terms = Terms(limit=most, may_copy=may_copy)
        terms = terms if is_urgent else terms._replace(limit=limit, max_cost=SOFTWARE - 1)
        if Room(change, owner, terms, drops_shortcuts=is_urgent).make(page):
            return True
    return False


def degrade(change: Change, owner: Table, rank: int) -> None:
    """Has the packets of all rules up to that rank dropped, since one of them fits nowhere."""
    change.drop_shortcuts(owner.shortcuts.values())
    last = next((page for page in owner.pages if page.layer == order.LAST_RESORT), None)
    if last is None:
        rank = max(rank, _making_way(change, owner))
        last = last_resort(owner)
        hidden = [*owner.back.members] if owner.back is not owner.front else []
        if owner.vacant < owner.aggregation_slots and owner.at_home and not hidden:
            hidden = [min(owner.front.members, key=by_rank)]
        change.open(last, {rule: (*(p for p in rule.pages if p.id), last) for rule in hidden})
    for page in owner.pages:
        if page is not last and page.floor <= rank:
            change.set(page, "goal", rank + 1)
            change.set_floor(page, rank + 1)
    lowest = [*owner.rules.downwards(rank + 1)][::-1]
    change.move(owner, dict.fromkeys(lowest, last.alone), is_rising=False)


def last_resort(owner: Table) -> Page:
    """A lost page behind all others, for all rules that get there."""
    page = Page(owner, owner.placement.tables[LOST], lost_route(owner.switch))
    page.floor = page.goal = BOTTOM
    page.layer, page.priority = order.LAST_RESORT, order.LAST_RESORT_PRIORITY
    return page


def _making_way(change: Change, owner: Table) -> int:
    """The rank up to which rules must go, for the sake of one more aggregation rule."""
    if owner.free >= owner.aggregation_slots or not owner.aggregation_slots:
        return BOTTOM
    if owner.at_home:
        lacking = owner.aggregation_slots - owner.free
        ranks = sorted(rule.rank for rule in owner.front.members | owner.back.members)
        return ranks[:lacking][-1]
    if owner.vacant > 0:
        return BOTTOM
    if guest := next((page for page in owner.guests if page.members), None):
        degrade(change, guest.owner, min(rule.rank for rule in guest.members))
        return BOTTOM
    for page in list(owner.pages):  # nothing else is left in the table
        change.close(page)
    return TOP


def _should_leave(page: Page) -> bool:
    network = page.owner.network
    return not network.is_welcome(page.route) or page.route.remote in network.fabric.software
