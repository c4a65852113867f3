"""The ways in which rules can leave a table, and what each costs. This is admission's policy."""

import heapq
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache, partial
from operator import attrgetter
from typing import NamedTuple

from p4delegate.core.moving import openings
from p4delegate.core.moving.openings import Preference, quiet_and_low
from p4delegate.core.moving.shifts import NO_LIMIT, Shift, Terms
from p4delegate.core.state.change import Change
from p4delegate.core.state.layout import bound_for, rivals
from p4delegate.core.state.placement import STEP, Page, PlacedRule, Table, by_heat
from p4delegate.core.state.rule_set import by_rank
from p4delegate.core.state.usable_routes import FURTHER_HOP
from p4delegate.model.fabric import Route
from p4delegate.model.match import EVERYTHING, Match
from p4delegate.model.rule import BOTTOM

# Prices, in moves of one rule. A route's own cost is added. Of equals, the first offered wins.
_MOVE = 1.0
_OPENING = 1.5  # less than two moves: a page on an empty switch beats any chain
_OWN_RULES = 2.0  # its guests are asked to leave before a table's own rules are
_DETOUR = 2.5  # if an elephant leaves home, or packets must visit several groups
_SCRAPS = 4.0  # for a page that will stay small: each takes a slot, and slows every later search
_BACK = 4.0  # for a rule at home behind the pages: a planned layout has to find it a slot elsewhere
_LAYER = 8.0  # for one that can be done without: a planned layout needs some on its way in
_FURTHER_DETOUR = 3 * FURTHER_HOP  # where a cut by bits would do, even three hops away

LAYERS_IN_RESERVE = 3
_ROOMY = 8  # this fraction of a table is more than scraps
_ELEPHANT = 2  # times a typical rule's traffic
_CUTS_PER_SWITCH = 4  # about so many parts of uneven size fill a table

Source = Table | Page


class Limit(Enum):
    """Why free slots were out of reach."""

    PAGES, LAYERS = auto(), auto()


Draft = Shift | Table | Limit | bool
"""The shift; or what is in its way; or whether the job is done without one."""


class Way(NamedTuple):
    price: float
    draft: Callable[[Terms], Draft]
    source: Source
    cost: float = 0
    """Of the dearest route that it may use."""


@dataclass(frozen=True, slots=True)
class Ways:
    change: Change
    pressed: Table
    first: Preference | None
    may_leave: Callable[[PlacedRule], bool] | None
    """Both choose among the rules of the pressed table."""
    drops_shortcuts: bool
    spared: Collection[Page]
    """These pages are left as they are."""

    def out_of(self, source: Source) -> Iterator[Way]:
        if isinstance(source, Page):
            ways = self._for_the_back if source is source.owner.back else self._for_a_page
            yield from ways(source, source)
            return
        if source.shortcuts and self.drops_shortcuts:
            yield Way(0, partial(self._drop_shortcuts, source), source)
        for page in idle_pages(source):
            yield Way(_SCRAPS, partial(self._close, page), source)
        guests = (guest for guest in source.guests if guest not in self.spared)
        for guest in sorted(guests, key=lambda each: -len(each.members)):
            if guest.members and guest.owner.switch not in source.network.obstacles.busy:
                yield from self._for_a_page(guest, source)
        may_cascade = source.placement.policy.cascades or source is self.pressed or source.pages
        if may_cascade and source.at_home and source.front not in self.spared:
            for way in *self._to_its_pages(source), *self._to_new_pages(source):
                yield way._replace(price=way.price + _OWN_RULES * bool(source.guests))

    def _to_its_pages(self, owner: Table) -> Iterator[Way]:
        most_bits = {_MOVE + _DETOUR: math.inf}
        if self._preference(owner) is by_rank:  # picking rules page by page takes more queries
            for cost in {page.cost for page in owner.pages}:
                yield Way(_MOVE, partial(self._sink_lowest, owner), owner, cost)
        elif owner.typical_bits:
            most_bits[_MOVE] = _ELEPHANT * owner.typical_bits
        else:
            most_bits = {_MOVE: math.inf}
        for page in sorted(owner.pages, key=lambda each: -each.holder.free):
            for price, most in most_bits.items():
                yield Way(price, partial(self._sink_to, page, most), owner, page.cost)
        yield from self._for_the_back(owner.back, owner)

    def _for_the_back(self, back: Page, source: Source) -> Iterator[Way]:
        if back is not back.owner.front and back.members:
            pages = [page for page in back.owner.pages if page.group is None]
            yield from self._lowerings(pages, BOTTOM, source)

    def _to_new_pages(self, owner: Table) -> Iterator[Way]:
        if any(page.region == EVERYTHING and page.floor == BOTTOM for page in owner.pages):
            return
        if has_templates := not (owner.is_laid_out or _is_cramped(owner)):
            # Or room would be made for one on switch after switch, only to find that there is none.
            has_one = cache(lambda: any(rules for _, rules in openings.free_templates(owner)))
            for way in self._openings(owner, owner, 0, partial(self._open_a_template, owner)):
                yield way._replace(draft=partial(_only_if, has_one, way.draft))
        if owner.placement.policy.may_cut:
            price = _SCRAPS * has_templates
            draft = partial(self._open_for_all, owner)
            yield from self._openings(owner, owner, price, draft, EVERYTHING)
        else:
            yield from self._openings(
                owner, owner, _DETOUR, partial(openings.for_a_group, self.change, owner)
            )

    def _for_a_page(self, page: Page, source: Source) -> Iterator[Way]:
        owner = page.owner
        earlier = [p for p in rivals(page) if p.priority > page.priority and p.group is None]
        is_first = not any(each.members and each.region.contains(page.region) for each in earlier)
        if is_first or not owner.is_laid_out:
            yield Way(_MOVE, partial(self._lift, page), source)
        if page.group is not None:
            return
        if source is page:  # moving it whole keeps the layout
            replace = partial(self._replace, page)
            yield from self._openings(owner, source, -_OPENING, replace, page.region)
        yield from self._lowerings(earlier, page.floor, source)
        # Where cuts by bits copy next to nothing, any cut by rank adds a needless detour.
        cuts_well = not _is_cramped(owner) and (not owner.is_laid_out or owner.rules.are_nested)
        plenty = max(_CUTS_PER_SWITCH * len(owner.routes), owner.most_pages // _CUTS_PER_SWITCH)
        cuts_well = cuts_well and len(owner.pages) < plenty
        by_rank_price = _FURTHER_DETOUR * cuts_well
        later = {each.cost for each in rivals(page) if each.priority < page.priority}
        price = _MOVE + by_rank_price + _BACK * (owner.is_laid_out and not later)
        for cost in {0, *later}:
            yield Way(price, partial(self._raise, page), source, cost)
        if owner.placement.policy.may_cut:
            price = 0 if cuts_well else _SCRAPS + _MOVE
            yield from self._openings(owner, source, price, partial(self._cut, page))
        is_deep = len({each.layer for each in owner.pages}) >= owner.layers - LAYERS_IN_RESERVE
        band = partial(openings.band_of, self.change, page)
        yield from self._openings(
            owner, source, by_rank_price + _LAYER * is_deep, band, page.region
        )

    def _lowerings(self, pages: list[Page], goal: int, source: Source) -> Iterator[Way]:
        """One that is further ahead would first have to take the rules of those in between."""
        for page in sorted(pages, key=lambda each: -each.holder.free):
            if page.floor > goal and page.holder is not source and page not in self.spared:
                between = (p for p in pages if p.priority < page.priority and p.floor < page.floor)
                if not any(p.members and p.region.contains(page.region) for p in between):
                    yield Way(_MOVE, partial(self._lower, page, goal), source, page.cost)

    def _openings(
        self,
        owner: Table,
        source: Source,
        price: float,
        draft: Callable[[Route, Terms], Draft],
        band: Match | None = None,
    ) -> Iterator[Way]:
        """To the emptiest switch of each cost; and to those that would have to make room first."""
        tables, costs = self.change.placement.tables, set[float]()

        def attempt(route: Route, terms: Terms) -> Draft:
            if terms.room(remote := tables[route.remote]) <= owner.aggregation_slots:
                return remote
            return Limit.PAGES if len(owner.pages) >= owner.most_pages else draft(route, terms)

        for route in sorted(owner.routes, key=lambda each: -tables[each.remote].free):
            remote, cost = tables[route.remote], owner.network.cost(route)
            is_full = remote.free <= owner.aggregation_slots
            if remote is not source and (remote.at_home if is_full else cost not in costs):
                costs.add(cost)
                extra = _SCRAPS * (remote.free * _ROOMY < min(remote.capacity, owner.capacity))
                extra += _LAYER * any(p.owner is owner and p.region == band for p in remote.guests)
                yield Way(_OPENING + price + extra, partial(attempt, route), source, cost)

    def _preference(self, owner: Table) -> Preference:
        usual = by_rank if owner.is_laid_out else quiet_and_low
        return self.first if self.first and owner is self.pressed else usual

    def _choosy(self, owner: Table, terms: Terms) -> Terms:
        return terms._replace(may_leave=self.may_leave) if owner is self.pressed else terms

    def _sink_lowest(self, owner: Table, terms: Terms) -> Shift:
        return Shift(self.change, owner, self._choosy(owner, terms)).sink_lowest()

    def _sink_to(self, page: Page, most_bits: float, terms: Terms) -> Shift:
        owner, terms = page.owner, self._choosy(page.owner, terms)
        candidates = bound_for(page, lowest=(first := self._preference(owner)) is by_rank)
        quiet = [rule for rule in candidates if (rule.bits or 0) <= most_bits]
        rules = sorted(filter(terms.may_leave, quiet), key=first)
        if first is by_rank:  # each of these may overlap thousands
            del rules[STEP // 8 :]
        return Shift(self.change, owner, terms).sink(rules, page)

    def _lift(self, page: Page, terms: Terms) -> Draft:
        if page.owner.is_laid_out:  # few of the highest may be this page's
            terms = terms._replace(limit=min(terms.limit, _CUTS_PER_SWITCH * terms.wanted))
            shift = Shift(self.change, page.owner, terms).lift_highest()
            # A home with room is not what is in the way; the search must not go on from there.
            return (shift.relief > 0 or page.owner.free <= page.owner.chunk) and shift
        loudest = heapq.nlargest(min(terms.limit, terms.wanted), page.members, key=quiet_and_low)
        return Shift(self.change, page.owner, terms).lift(loudest)

    def _lower(self, page: Page, goal: int, terms: Terms) -> Shift:
        return Shift(self.change, page.owner, terms).lower(page, goal)

    def _raise(self, page: Page, terms: Terms) -> Shift:
        return Shift(self.change, page.owner, terms).raise_(page)

    def _open_a_template(self, owner: Table, route: Route, terms: Terms) -> Draft:
        if not (templates := [each for each in openings.free_templates(owner) if each[1]]):
            return False
        region, _ = max(templates, key=lambda each: len(each[1]))
        terms, first = self._choosy(owner, terms), self._preference(owner)
        return openings.for_home(self.change, owner, route, region, terms, first)

    def _open_for_all(self, owner: Table, route: Route, terms: Terms) -> Shift:
        terms, first = self._choosy(owner, terms), self._preference(owner)
        return openings.for_home(self.change, owner, route, EVERYTHING, terms, first)

    def _replace(self, page: Page, route: Route, terms: Terms) -> Draft:
        left = self.change.placement.tables[route.remote].free - len(page.members)
        if left + page.owner.free < page.owner.aggregation_slots:  # the two pages cannot both stay
            terms = terms._replace(limit=NO_LIMIT)
        return left >= 0 and openings.band_of(self.change, page, route, terms)

    def _cut(self, page: Page, route: Route, terms: Terms) -> Shift:
        """Takes about half of its switch's rules; of a page that is to go, as many as fit."""
        size = self.change.placement.tables[route.remote].free
        size = size if terms.source is page else min(size, page.holder.used * 3 // 5)
        terms = terms._replace(wanted=NO_LIMIT, room=attrgetter("free"))
        if len(page.members) <= min(size, terms.limit):  # so it needs no further aggregation rule
            return openings.band_of(self.change, page, route, terms)
        size = min(size, len(page.members) - 1)
        return openings.part_of(self.change, page, route, terms, size)

    def _drop_shortcuts(self, table: Table, terms: Terms) -> bool:
        coldest = heapq.nsmallest(terms.wanted, table.shortcuts.values(), key=by_heat)
        self.change.drop_shortcuts(coldest)
        return bool(coldest)

    def _close(self, page: Page, _: Terms) -> bool:
        if is_idle := page in idle_pages(page.owner):
            self.change.close(page)
        return is_idle


def idle_pages(owner: Table) -> list[Page]:
    """Those that take a slot at home for nothing."""
    pages = owner.pages if owner.aggregation_slots else ()
    return [page for page in pages if not page.members and page.goal == page.floor]


def _only_if(condition: Callable[[], bool], draft: Callable[[Terms], Draft], terms: Terms) -> Draft:
    return condition() and draft(terms)


def _is_cramped(owner: Table) -> bool:
    """Whether it has too few aggregation rules for cuts by bits, and layers enough for bands."""
    routes = len(owner.routes)
    has_too_few = owner.most_pages < _CUTS_PER_SWITCH * routes
    return owner.placement.policy.may_cut and has_too_few and routes <= owner.layers
