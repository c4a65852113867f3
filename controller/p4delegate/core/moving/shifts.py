"""The one kind of move there is. A *shift* takes some rules of one table across a border:

    sink    out of the front, to the pages that the layout gives them
    lift    into the front
    lower   a page's floor, so that it takes rules from the pages behind it
    raise   a page's floor, so that they take rules from it

It is drafted rule by rule, for as long as the tables have room. It may stop after any rule.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import islice, takewhile
from typing import NamedTuple

from p4delegate.core.state.change import Change
from p4delegate.core.state.layout import (
    closure,
    evenly_spaced,
    layers_for,
    lowest_ahead,
    pages_for,
    priority_before,
    rivals,
)
from p4delegate.core.state.losses import dropping
from p4delegate.core.state.placement import STEP, Page, PlacedRule, Stop, Table
from p4delegate.core.state.rule_set import by_rank
from p4delegate.model import order
from p4delegate.model.fabric import Route
from p4delegate.model.match import Match
from p4delegate.model.rule import TOP

NO_LIMIT = 1 << 60
_WORTH_SORTING = 16 * STEP  # rules; more are found sooner by a walk through all ranks


class Terms(NamedTuple):
    """What a shift is for, and what it may use."""

    source: Table | Page | None = None
    """What is to lose rules."""
    wanted: int = NO_LIMIT
    limit: int = STEP
    """Of the rules that move."""
    max_cost: float = NO_LIMIT
    room: Callable[[Table], int] = lambda table: table.free
    """The slots that it may take."""
    may_leave: Callable[[PlacedRule], bool] | None = None
    """Which rules may sink."""
    may_copy: bool = True


class Shift:
    def __init__(self, change: Change, owner: Table, terms: Terms) -> None:
        self.moves: dict[PlacedRule, tuple[Page, ...]] = {}
        self.relief = 0
        """The slots that the source gains."""
        self.blocker: Table | None = None
        """The table whose lack of room ended the draft."""
        self.lacks_a_layer = False
        self.page: Page | None = None
        """The one whose floor moves."""
        self.floor = TOP
        self._change, self._owner, self._terms = change, owner, terms
        self._layout = owner.layout
        self._growth = defaultdict[Table, int](int)
        self._is_rising = self._is_opening = False
        self._has_lost_pages = any(page.is_lost for page in owner.pages)

    @property
    def is_done(self) -> bool:
        return self.relief >= self._terms.wanted or len(self.moves) >= self._terms.limit

    @property
    def copies(self) -> int:
        """How many more entries there will be."""
        return sum(len(pages) - len(rule.pages) for rule, pages in self.moves.items())

    def fills(self, page: Page) -> bool:
        return any(page in pages and page not in rule.pages for rule, pages in self.moves.items())

    def sink(self, rules: Iterable[PlacedRule], to: Page | None = None) -> Shift:
        """In this order, each after the lower ones that it overlaps. `to` matters to groups."""
        may_leave, group = self._terms.may_leave, to.alone if to and to.group is not None else None
        for rule in takewhile(lambda _: not (self.is_done or self.blocker), rules):
            if rule not in self.moves:
                along = islice(closure([rule], self.moves, upwards=False), self._terms.limit + 1)
                moves = {r: pages_for(r, self._layout) for r in sorted(along, key=by_rank)}
                moves |= {rule: group} if group else {}
                is_free = may_leave is None or all(map(may_leave, moves))
                if is_free and len(moves) <= self._terms.limit:
                    self._add_all(moves)
        return self

    def sink_lowest(self) -> Shift:
        """The same in the order of rank, which takes no search for overlaps."""
        owner = self._owner
        lowest = lowest_ahead(owner)
        if owner.pinned or self._terms.may_leave:
            return self.sink(lowest)
        for rule in lowest:
            if self.is_done or not self._add(rule, pages_for(rule, self._layout)):
                break
        return self

    def lift(self, rules: Iterable[PlacedRule]) -> Shift:
        self._is_rising = True
        for rule in takewhile(lambda _: not (self.is_done or self.blocker), rules):
            if rule not in self.moves:
                along = [*islice(closure([rule], self.moves, upwards=True), self._terms.limit + 1)]
                if len(along) <= self._terms.limit:
                    along.sort(key=by_rank, reverse=True)
                    self._add_all(dict.fromkeys(along, self._owner.front.alone))
        return self

    def lift_highest(self) -> Shift:
        owner, self._is_rising = self._owner, True
        for rule in owner.rules.downwards(owner.highest_behind + 1):
            if rule.pages[0] is not owner.front and (
                self.is_done or not self._add(rule, owner.front.alone)
            ):
                break
        return self

    def lower(self, page: Page, goal: int, *, is_eager: bool = False) -> Shift:
        """A page without an id is opened by this. If eager, it goes on when the source has room."""
        self._is_rising, self._is_opening = True, not page.id
        self.relief -= (
            self._is_opening * (self._terms.source is self._owner) * self._owner.aggregation_slots
        )
        self._draft_floor(page, goal)
        for rule in self._below(page, goal):
            if page in (pages := pages_for(rule, self._layout)):
                is_done = len(self.moves) >= self._terms.limit if is_eager else self.is_done
                if is_done or not self._add(rule, pages):
                    self._draft_floor(page, rule.rank + 1 if self.moves else page.floor)
                    break
        return self

    def raise_(self, page: Page) -> Shift:
        self._draft_floor(page, TOP)
        self.floor = page.floor
        rules = self._owner.rules.upwards(page.floor)
        lowest: Iterable[PlacedRule] = (rule for rule in rules if rule in page.members)
        if len(page.members) <= _WORTH_SORTING:
            lowest = heapq.nsmallest(self._terms.limit, page.members, key=by_rank)
        for rule in lowest:
            if self.is_done or not self._add(rule, pages_for(rule, self._layout)):
                break
            self.floor = rule.rank + 1
        return self

    def carry_out(self) -> bool:
        """False if there is nothing to do, or no layer to do it in."""
        change, owner, page = self._change, self._owner, self.page
        if page is None:
            change.move(owner, self.moves, is_rising=self._is_rising)
            return bool(self.moves)
        sources = {each: None for rule in self.moves for each in rule.pages if each.id}
        if not (self._open(page) if self._is_opening else self._move_floor(page)):
            return False
        for source in sources:
            if not source.members and source.floor == source.goal:
                change.close(source)
        if page in owner.pages:
            improve_layer(change, page)
        return True

    def _open(self, page: Page) -> bool:
        page.floor, page.goal = self.floor, min(self.floor, page.goal)
        layers = layers_for(page, page.floor, page.goal)
        if not (layers or self.moves):  # it can wait for one, since keys may skip an empty page
            layers = layers_for(page, page.floor)
        self.lacks_a_layer = not layers
        leaves_home = any(rule.pages[0].holder is self._owner for rule in self.moves)
        has_a_slot = self._owner.vacant >= self._owner.aggregation_slots or leaves_home
        if not (layers and has_a_slot and page.priority):
            return False
        page.layer = layers[0]
        if page.group is not None:
            page.priority = order.GROUP_PRIORITIES[page.layer]
        self._change.open(page, self.moves)
        return True

    def _move_floor(self, page: Page) -> bool:
        change = self._change
        if self.floor == page.floor or page.is_closed:  # by an earlier shift of the same chain
            return False
        if page.layer not in (layers := layers_for(page, page.floor, self.floor)):
            if layers and self._owner.vacant >= self._owner.aggregation_slots:
                change.amend(page, "layer", layers[0])
            elif page.layer != order.LAST_RESORT:
                self.lacks_a_layer = not layers
                return False
        if page.goal == page.floor or self.floor < page.goal:
            change.set(page, "goal", self.floor)
        change.set_floor(page, self.floor)
        change.move(self._owner, self.moves, is_rising=self._is_rising)
        return True

    def _draft_floor(self, page: Page, floor: int) -> None:
        stops = [stop for stop in self._owner.layout if stop.page is not page]
        self._layout = sorted([*stops, Stop.at(page, floor)], key=lambda stop: -stop.page.priority)
        self.page, self.floor = page, floor

    def _below(self, page: Page, goal: int) -> Iterable[PlacedRule]:
        """The rules of its region that it may come to hold, the highest first."""
        owner, (value, mask) = self._owner, page.region
        sources = [p for p in rivals(page) if p.priority < page.priority]
        sources += [owner.back] * (owner.back is not owner.front)
        rules: Iterable[PlacedRule]
        if sum(len(each.members) for each in sources) <= min(_WORTH_SORTING, len(owner.rules) // 4):
            held = {r: None for each in sources for r in each.members if r.rank < page.floor}
            rules = sorted(held, key=by_rank, reverse=True)
        else:
            rules = owner.rules.downwards(min(page.floor, owner.highest_behind + 1))
        for rule in rules:
            if rule.rank < goal:
                return
            if not ((rule.match[0] ^ value) & rule.match[1] & mask or rule.pages[0].is_ahead):
                yield rule

    def _add_all(self, moves: dict[PlacedRule, tuple[Page, ...]]) -> None:
        if all(self._is_allowed(*move) for move in moves.items()):
            all(self._add(*move) for move in moves.items())

    def _is_allowed(self, rule: PlacedRule, pages: tuple[Page, ...]) -> bool:
        if len(pages) > len(rule.pages) and not self._terms.may_copy:
            return False
        for page in pages:
            if page in rule.pages:
                continue
            if page.holder is self._owner:
                if self._is_opening:  # the aggregation rule needs the spare slot
                    return False
            elif rule.is_pinned or page.is_closed or page.cost > self._terms.max_cost:
                return False
        if self._has_lost_pages and dropping(rule, pages):
            return pages != rule.pages and bool(dropping(rule, rule.pages))
        return pages != rule.pages

    def _add(self, rule: PlacedRule, pages: tuple[Page, ...]) -> bool:
        if not self._is_allowed(rule, pages):
            return False
        growth, terms = self._growth, self._terms
        coming = [page.holder for page in pages if page not in rule.pages]
        going = [page for page in rule.pages if page not in pages]
        # A page is opened in one round, so no slot that it frees is free for it.
        freed = [] if self._is_opening else [page.holder for page in going]
        for table in coming:
            needed, back = growth[table] + coming.count(table), freed.count(table)
            is_growing = coming.count(table) > back
            if needed > table.vacant + rule.is_new * needed or (
                is_growing and needed - back > terms.room(table)
            ):
                self.blocker = table
                return False
        for table in coming:
            growth[table] += 1
        for table in freed:
            growth[table] -= 1
        self.relief += sum(terms.source in (page, page.holder) for page in going)
        self.relief -= sum(table is terms.source for table in coming)
        self.moves[rule] = pages
        return True


def improve_layer(change: Change, page: Page) -> bool:
    """Gives a page that has reached its goal the best layer. That also keeps their number low."""
    owner, best = page.owner, next(iter(layers_for(page, page.floor)), page.layer)
    is_settled = page.floor == page.goal and page.group is None and not page.is_lost
    if is_due := is_settled and best != page.layer and owner.vacant >= owner.aggregation_slots:
        change.amend(page, "layer", best)
    return is_due


def new_page(
    change: Change, owner: Table, route: Route, region: Match, before: Page | None = None
) -> Page:
    """One that is not open yet. It comes last, or just before another."""
    page = Page(owner, change.placement.tables[route.remote], route, region)
    priority = priority_before(before, page)
    if priority is None and owner.vacant >= owner.aggregation_slots:
        change.reorder(evenly_spaced(owner.pages))
        priority = priority_before(before, page)
    page.priority = priority or 0
    return page
