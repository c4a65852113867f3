"""Plans the pages of a table whose rules overlap, from the rules alone.

It cuts the rules into parts until each fits a switch. A cut by a key bit copies the rules that
ignore the bit. A cut by rank copies none, but the lower part's packets take a further detour. Given
a price for copies, dynamic programming finds the cheapest tree of cuts. The price then falls if the
copies fit, and rises if not; the best of these trials wins. One packet for each rule stands for
the traffic.
"""

import functools
import math
import random
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from p4delegate.model.bitmaps import Bitmaps
from p4delegate.model.fabric import Route
from p4delegate.model.match import EVERYTHING, Match
from p4delegate.model.rule import BOTTOM, TOP

_TRIALS, _EFFORT = 60, 15_000  # the second counts the parts that are looked into: a few seconds
_FIRST_PRICE, _PRICE_STEP = 2.0, 1.3  # of a copy, in detours
_BITS_TRIED, _RANKS_TRIED = 5, 12
_MANY = 12  # one rule in so many
_LUCK = 1.6  # a bit may look so much worse in a trial, or all would cut along the same ones
_LARGE = 5  # pages
_WORTH_MOVING = 0.03  # of the detours, since nearly every rule is written anew
_KEPT_FREE = 0.15  # of each switch's share of the free slots, for the rules that are still to come


class Host(NamedTuple):
    """A switch that can take rules."""

    route: Route
    slots: int
    cost: float


class PlannedPage(NamedTuple):
    region: Match
    floor: int
    route: Route


Pages = list[PlannedPage]
"""In the order in which a packet meets them."""


@dataclass(frozen=True, slots=True)
class LayoutProblem:
    table: str
    owner: str
    matches: Sequence[Match]
    """Of the rules that are not in the front, or of a sample; the highest first."""
    ranks: Sequence[int]
    scale: float
    """The rules that each of those stands for."""
    hosts: Sequence[Host]
    """The cheapest first."""
    present: Sequence[tuple[PlannedPage, int]]
    """The pages that there are, each with its layer."""
    most_layers: int
    most_pages: int
    most_overhead: float
    """In slots, for copies and pages together."""


def plan_layout(problem: LayoutProblem) -> Pages | None:
    """None unless there is one that is clearly better than the present."""
    rules = _Rules(problem)
    hosts = _enough(problem.hosts, len(problem.matches) * problem.scale)
    best, least = None, (1 - _WORTH_MOVING) * rules.detours(problem.present)
    rng, price = random.Random(0), _FIRST_PRICE
    for _ in range(_TRIALS):
        # No layout spares a packet its first detour.
        if least <= len(problem.matches) * (1 + _WORTH_MOVING / 3) or rules.effort > _EFFORT:
            break
        pages = _Cutter(rules, price, rng).pack(hosts)
        price = price / _PRICE_STEP if pages else price * _PRICE_STEP
        layout = _in_layers(pages or [])
        if layout and len({layer for _, layer in layout}) <= problem.most_layers:
            cost = rules.detours(layout) + len(layout) / problem.scale
            best, least = (pages, cost) if cost < least else (best, least)
    return best


def _enough(hosts: Sequence[Host], rules: float) -> list[Host]:
    """All of the cheapest kind. A dearer one is used only as far as those cannot do."""
    chosen, lacking = list[Host](), 1.02 * rules
    for host in hosts:
        if host.cost == hosts[0].cost:
            chosen.append(host)
        elif lacking > 0:
            chosen.append(host._replace(slots=min(host.slots, round(lacking + 0.05 * rules))))
        lacking -= host.slots
    return chosen


def _in_order_of_vacancy(
    hosts: Sequence[Host], present: Sequence[tuple[PlannedPage, int]], depths: Mapping[Route, int]
) -> dict[Route, Route]:
    """Equal switches trade their pages, so that the one that is vacated last gets the lowest rules.

    Rules move from the top down. `depths` is the greater, the lower a switch's planned rules are.
    """
    floors = {page.route: page.floor for page, _ in present}
    equals, trades = defaultdict[object, list[Route]](list), dict[Route, Route]()
    for host in hosts:
        equals[host.slots, host.cost].append(host.route)
    for routes in equals.values():
        by_vacancy = sorted(routes, key=lambda route: -floors.get(route, TOP))
        trades |= zip(sorted(routes, key=depths.__getitem__), by_vacancy, strict=True)
    return trades


def _in_layers(pages: Sequence[PlannedPage]) -> list[tuple[PlannedPage, int]]:
    result: list[tuple[PlannedPage, int]] = []
    for page in pages:
        taken = {layer for other, layer in result if other.region.overlaps(page.region)}
        result.append((page, next(n for n in count() if n not in taken)))
    return result


_Path = tuple[int, ...]
"""The side that a part took at each cut."""


class _Part(NamedTuple):
    """What a page could hold. In the bitmaps, the highest rule has the lowest bit."""

    region: Match
    floor: int
    rules: int
    packets: int


class _Cut(NamedTuple):
    cost: float
    first: _Part
    second: _Part


class _Rules:
    def __init__(self, problem: LayoutProblem) -> None:
        self.problem, self.matches = problem, Bitmaps(problem.matches)
        rng, tested = random.Random(0), sum(self.matches.columns)
        noise = (rng.getrandbits(tested.bit_length()) & tested for _ in problem.matches)
        keys = [
            Match(m.value | n & ~m.mask, tested)
            for m, n in zip(problem.matches, noise, strict=True)
        ]
        self.packets, self.all = Bitmaps(keys), (1 << len(keys)) - 1
        self.effort = 0
        self._bits: dict[int, list[tuple[int, int, int]]] = {}
        self.borders = sorted(
            {*range(0, len(keys), len(keys) // _RANKS_TRIED + 1), *self._changes()}
        )
        """Where a cut by rank is tried."""

    def _changes(self) -> Iterator[int]:
        """For some bits, the rule from which many ignore it. Lists are written class by class."""
        size = len(self.problem.matches)
        for zeros, ones in [*self.matches.columns.values()][::4]:
            testing = np.frombuffer((zeros | ones).to_bytes(size // 8 + 1, "little"), np.uint8)
            gains = np.where(np.unpackbits(testing, count=size, bitorder="little"), 1, -_MANY)
            yield int(gains.cumsum().argmax()) + 1

    def detours(self, layout: Sequence[tuple[PlannedPage, int]]) -> float:
        """Of all packets together, with a longer one counting for more."""
        ranks, waiting, passed, total = self.problem.ranks, self.all, defaultdict[int, int](int), 0
        for (region, floor, route), layer in layout:
            visitors = waiting & self.packets.overlapping(region) & ~passed[layer]
            passed[layer] |= visitors
            total += visitors.bit_count() * route.hops
            waiting &= ~(visitors & (1 << bisect_left(ranks, 1 - floor, key=lambda r: -r)) - 1)
        return total

    def dividing_bits(self, rules: int) -> list[tuple[int, int, int]]:
        """Each with the rules that it would copy, and those on its smaller side."""
        if rules not in self._bits:
            size = rules.bit_count()
            self._bits[rules] = [
                (bit, size - clear - set_, min(clear, set_))
                for bit, (zeros, ones) in self.matches.columns.items()
                if (clear := (rules & zeros).bit_count()) and (set_ := (rules & ones).bit_count())
            ]
        return self._bits[rules]


class _Cutter:
    def __init__(self, rules: _Rules, copy_price: float, rng: random.Random) -> None:
        self._rng = rng
        self._luck = {bit: rng.uniform(1, _LUCK) for bit in rules.matches.columns}
        self._rules, self._copy_price, self._problem = rules, copy_price, rules.problem
        # A page takes a slot as a copy does, and one at home, which spares a detour.
        self._page_price = (1 + copy_price) / self._problem.scale
        self._overhead_left = self._problem.most_overhead
        self._known: dict[tuple[int, int, int], tuple[float, _Cut | None]] = {}

    def pack(self, hosts: Sequence[Host]) -> Pages | None:
        """Parts that are costly to cut choose their switch first. The others fill the gaps."""
        problem, total = self._problem, sum(host.slots for host in hosts)
        spare = max(0, 1 - len(problem.matches) * problem.scale / max(1, total)) * _KEPT_FREE
        room = {host.route: int(host.slots * (1 - spare) / problem.scale) for host in hosts}
        # Smaller parts are easier to pack.
        largest = max(1, int(self._rng.uniform(0.8, 1) * max(room.values(), default=0)))
        whole = _Part(EVERYTHING, BOTTOM, self._rules.all, self._rules.all)
        waiting, pages = dict(self._leaves(whole, largest, ())), dict[_Path, PlannedPage]()
        placed, depths = 0, defaultdict[Route, int](int)
        cost_of_halving = functools.cache(self._cost_of_halving)
        while waiting:
            sizes = {path: part.rules.bit_count() for path, part in waiting.items()}
            parts = len(pages) + len(waiting)
            copies = (placed + sum(sizes.values()) - len(problem.matches)) * problem.scale
            self._overhead_left = problem.most_overhead - copies - parts
            if parts > problem.most_pages or self._overhead_left < 0:
                return None
            path = max(waiting, key=lambda p: cost_of_halving(waiting[p]))
            part, size = waiting.pop(path), sizes[path]
            if fitting := [route for route in room if room[route] >= size]:
                route = min(fitting, key=room.__getitem__)
                room[route] -= size + 1  # its aggregation rule displaces a rule from home
                pages[path], placed = PlannedPage(part.region, part.floor, route), placed + size
                highest, lowest = (part.rules & -part.rules).bit_length(), part.rules.bit_length()
                depths[route] += size * (highest + lowest)
            elif (most := max(room.values(), default=0)) > size // _MANY:
                waiting |= self._leaves(part, most, path)
            else:
                return None
        routes = _in_order_of_vacancy(hosts, problem.present, depths)
        return [pages[path]._replace(route=routes[pages[path].route]) for path in sorted(pages)]

    def _leaves(self, part: _Part, most: int, path: _Path) -> Iterator[tuple[_Path, _Part]]:
        if (cut := self._cheapest(part, most)[1]) is None:
            yield path, part
        else:
            yield from self._leaves(cut.first, most, (*path, 0))
            yield from self._leaves(cut.second, most, (*path, 1))

    def _cheapest(self, part: _Part, most: int) -> tuple[float, _Cut | None]:
        """The cost of cutting it into parts of that size, and the first cut."""
        if (size := part.rules.bit_count()) <= most:
            return 0, None
        if (key := (part.rules, part.packets, most)) not in self._known:
            self._rules.effort += 1
            least, best = math.inf, None
            pages = self._page_price * (math.ceil(size / most) - 1)
            for cuts in self._cuts(part, most):
                for cut in cuts:
                    if cut.cost + pages >= 0.99 * least:  # those that follow cost more
                        break
                    cost = cut.cost + self._page_price + self._cheapest(cut.first, most)[0]
                    if (
                        cost < least
                        and (cost := cost + self._cheapest(cut.second, most)[0]) < least
                    ):
                        least, best = cost, cut
            self._known[key] = least, best
        return self._known[key]

    def _cuts(self, part: _Part, most: int) -> tuple[Iterable[_Cut], Iterable[_Cut]]:
        """By bit and by rank, the cheapest first. Of a large part, only one of each is tried."""
        size, numbers = part.rules.bit_count(), range(part.rules.bit_length())
        is_hasty = size > _LARGE * most or self._rules.effort > _EFFORT
        by_byte: dict[int, int] = {}  # neighbouring bits would give much the same
        for _, bit in (prices := self._prices(part)):
            by_byte.setdefault(bit.bit_length() // 8, -bit)
        bits = [*by_byte.values()][: 1 if is_hasty else _BITS_TRIED]
        by_bit = sorted((self._by_bit(part, bit) for bit in bits), key=lambda cut: cut.cost)
        if is_hasty and prices and prices[0][0] < 1:  # a cut by rank would cost 1 for each rule
            return by_bit, ()
        # Halves, or else one of the parts is a full page.
        higher = most if size <= 2 * most else size // 2 if is_hasty else size - most
        ends = {bisect_left(numbers, higher, key=lambda n: (part.rules & (1 << n) - 1).bit_count())}
        ends.update(end for end in self._rules.borders if end < len(numbers) and not is_hasty)
        dividing = (end for end in sorted(ends, reverse=True) if part.rules & (1 << end) - 1)
        return by_bit, (self._by_rank(part, end) for end in dividing)

    def _prices(self, part: _Part) -> list[tuple[float, int]]:
        """For each rule that a bit sets apart; with the bit negated, so that high ones win ties."""
        return sorted(
            ((copies * self._copy_price + self._page_price) / apart * self._luck[bit], -bit)
            for bit, copies, apart in self._rules.dividing_bits(part.rules)
            if copies * self._problem.scale < self._overhead_left
        )

    def _cost_of_halving(self, part: _Part) -> float:
        prices = self._prices(part)
        return part.rules.bit_count() * min(1, prices[0][0] if prices else 1)

    def _by_bit(self, part: _Part, bit: int) -> _Cut:
        (zeros, ones), (_, odd) = self._rules.matches.columns[bit], self._rules.packets.columns[bit]
        clear, set_ = part.region.halves(bit)
        # With one price for all, the trials would skip the layouts that just fit.
        price = self._copy_price * self._rng.uniform(0.7, 1.4)
        return _Cut(
            price * (part.rules & ~(zeros | ones)).bit_count(),
            _Part(clear, part.floor, part.rules & ~ones, part.packets & ~odd),
            _Part(set_, part.floor, part.rules & ~zeros, part.packets & odd),
        )

    def _by_rank(self, part: _Part, end: int) -> _Cut:
        """The first part has the rules with lower numbers than that."""
        top, floor = (1 << end) - 1, self._problem.ranks[end - 1]
        lower = _Part(part.region, part.floor, part.rules & ~top, part.packets & ~top)
        upper = _Part(part.region, floor, part.rules & top, part.packets & top)
        return _Cut(lower.packets.bit_count(), upper, lower)
