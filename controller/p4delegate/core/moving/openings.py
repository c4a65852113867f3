"""Drafts new pages: for rules that are at home, or for a part of another page."""

import heapq
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any

from p4delegate.core.moving.shifts import Shift, Terms, new_page
from p4delegate.core.state.change import Change
from p4delegate.core.state.layout import bound_for, closure, uncovered
from p4delegate.core.state.placement import Page, PlacedRule, Table
from p4delegate.core.state.rule_set import by_rank, inside
from p4delegate.model import order
from p4delegate.model.fabric import Route
from p4delegate.model.match import EVERYTHING, Match
from p4delegate.model.rule import BOTTOM, TOP
from p4delegate.model.split_bits import best_split_bit

Preference = Callable[[PlacedRule], Any]
"""The least leave home first."""

_SAMPLE = 2048  # rules; enough to size a part to within a few per cent
_COPIES_PER_SLOT = 1 / 200  # with the spare slots and aggregation rules, 98 % are left for rules


def quiet_and_low(rule: PlacedRule) -> tuple[float, int]:
    """The lowest hold the most others back. Of equals they are the youngest, and last longest."""
    return rule.traffic, rule.rank


def free_templates(owner: Table) -> Iterator[tuple[Match, list[PlacedRule]]]:
    """Regions with rules at home that no page would take; each with those rules."""
    free = uncovered(owner)
    regions = [p.region for p in owner.pages if p.group is None and p.floor == BOTTOM]
    taken = [a for a in regions if not any(b != a and b.contains(a) for b in regions)]
    # So small that every neighbour can get one, and one is left for the home.
    size = max(2, len(owner.rules) // max(2, sum(route.hops == 1 for route in owner.routes)))
    for region in owner.placement.policy.scheme.regions([r.match for r in free], taken, size):
        if not any(map(region.overlaps, taken)):
            yield region, inside(free, region)


def for_home(
    change: Change, owner: Table, route: Route, region: Match, terms: Terms, first: Preference
) -> Shift:
    """The page comes last. It takes its region's rules from the back, and some from the front."""
    page = new_page(change, owner, route, region)
    candidates = [*filter(terms.may_leave, bound_for(page, BOTTOM, lowest=first is by_rank))]
    going = heapq.nsmallest(terms.wanted + owner.aggregation_slots, candidates, key=first)
    if owner.pinned or region != EVERYTHING or first is not by_rank:
        _clear_the_way(change, owner, going, terms)
    behind = [r for r in owner.back.members if r.match.overlaps(region)]
    behind = behind if owner.back is not owner.front else []
    lowest = min(map(by_rank, candidates + inside(behind, region)), default=TOP)
    # A rule that reaches outside would only be copied.
    staying = (
        r for r in behind if r.is_pinned or (r.rank < lowest and not region.contains(r.match))
    )
    page.goal = max((rule.rank + 1 for rule in staying), default=BOTTOM)
    shift = Shift(change, owner, terms).lower(page, page.goal, is_eager=True)
    going = [rule for rule in going if rule.pages[0] is owner.front]
    if first is by_rank and region == EVERYTHING:
        shift.sink_lowest()
    else:
        shift.sink(going)
    return shift


def for_a_group(change: Change, owner: Table, route: Route, terms: Terms) -> Shift:
    """Any port may have packets for such rules, so the region has to be everything."""
    groups = Counter(r.group for r in uncovered(owner) if r.group is not None)
    page, shift = new_page(change, owner, route, EVERYTHING), Shift(change, owner, terms)
    if groups:
        page.group, page.priority = groups.most_common(1)[0][0], order.GROUP_PRIORITIES.stop
        going = heapq.nsmallest(terms.wanted + 1, bound_for(page), key=quiet_and_low)
        _clear_the_way(change, owner, going, terms)
        shift = Shift(change, owner, terms).lower(page, TOP)
        shift.sink([rule for rule in going if rule.pages[0] is owner.front], to=page)
    return shift


def band_of(change: Change, source: Page, route: Route, terms: Terms) -> Shift:
    """Cuts by rank: the new page takes the highest rules. That always works, and copies none."""
    shift = Shift(change, source.owner, terms)
    page = new_page(change, source.owner, route, source.region, before=source)
    shift.lower(page, source.floor)
    return shift


def part_of(change: Change, source: Page, route: Route, terms: Terms, size: int) -> Shift:
    """Cuts by key bits, which costs no packet a further detour."""
    owner, shift = source.owner, Shift(change, source.owner, terms)
    members = list(source.members)
    sample = random.Random(0).sample(members, _SAMPLE) if len(members) > _SAMPLE else members
    is_by_prefix = owner.is_laid_out and owner.rules.are_nested
    region, part = _region(sample, source.region, size * len(sample) // len(members), is_by_prefix)
    crossing = [r for r in members if region.overlaps(r.match) and not region.contains(r.match)]
    slots = sum(table.capacity for table in change.placement.real_tables.values())
    copies = owner.overhead - owner.aggregation_slots * len(owner.pages) + len(crossing)
    goal = source.floor
    if crossing and copies > _COPIES_PER_SLOT * slots:
        goal = max(map(by_rank, crossing)) + 1
    if part and 2 * sum(rule.rank >= goal for rule in part) >= len(part):
        page = new_page(change, owner, route, region, before=source)
        page.goal = goal
        shift.lower(page, goal, is_eager=True)
    return shift


def _clear_the_way(change: Change, owner: Table, going: Sequence[PlacedRule], terms: Terms) -> None:
    """Rules that sink to the back need the spare slot, so they go before an aggregation rule."""
    chosen = set(going)
    lower = [rule for rule in closure(going, upwards=False) if rule not in chosen]
    shift = Shift(change, owner, Terms(limit=terms.limit, max_cost=terms.max_cost)).sink(
        sorted(lower, key=by_rank)
    )
    shift.carry_out()


def _region(
    rules: Sequence[PlacedRule], region: Match, size: int, is_by_prefix: bool
) -> tuple[Match, Sequence[PlacedRule]]:
    """By halving: the fullest region with no more rules inside than that, and those rules."""
    best: tuple[Match, Sequence[PlacedRule]] = region, []
    while len(rules) > size:
        if is_by_prefix:  # shorter prefixes may be yet to come, and few of those cross such a cut
            ones = reduce(or_, [rule.match[0] for rule in rules]) & ~region.mask
            zeros = reduce(or_, [rule.match[0] ^ rule.match[1] for rule in rules]) & ~region.mask
            bit = 1 << (ones & zeros).bit_length() >> 1
            shared = (ones | zeros) & -2 * bit
            region = Match(region.value | ones & shared, region.mask | shared)
        else:
            bit = best_split_bit([rule.match for rule in rules], ~region.mask)
        if not bit:
            break
        halves = sorted(((half, inside(rules, half)) for half in region.halves(bit)), key=_count)
        best = max([best, *(each for each in halves if _count(each) <= size)], key=_count)
        region, rules = halves[-1]
    return best


def _count(part: tuple[Match, Sequence[PlacedRule]]) -> int:
    return len(part[1])
