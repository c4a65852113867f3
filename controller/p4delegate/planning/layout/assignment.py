"""Gives each group of rules a switch, so that the sampled keys ask the fewest and nearest.

A key asks a switch if it would ask for any group there, so groups that the same keys ask for
belong together. Simulated annealing moves and swaps whole groups. A switch may be given more than
fits, since a rule costs nothing at home: afterwards, the highest rules of some groups go there.
"""

import math
import random
from collections.abc import Sequence
from functools import reduce
from operator import or_

from p4delegate.planning.layout.cutting import Cutter, Part
from p4delegate.planning.layout.problem import Holder
from p4delegate.planning.layout.samples import RuleSets, highest_of

HOME = 0
"""The home switch's place among the holders."""

_STEPS_PER_GROUP = 600  # more gain under a hundredth of a detour
_FIRST_TEMPERATURE = 0.02  # in detours a packet
_OVERFLOW_COST = 10  # detours for each packet of a rule that has no slot
_FREE_SLOT_WORTH = 0.7  # of a detour: what a rule will gain, on average, when it fills one at home
_HOME_PORTIONS = 8  # the free slots at home are given away in so many parts

Shares = list[list[Part]]
"""The groups on each holder."""


class Assigner:
    """Assigns the groups of one problem. Costs are in detours to the nearest switch, per packet."""

    def __init__(
        self,
        rules: RuleSets,
        cutter: Cutter,
        key_count: int,
        holders: Sequence[Holder],
        move_cost: float,
    ) -> None:
        self._rules = rules
        self._cutter = cutter
        self._holders = holders
        self._move_cost = move_cost
        self._per_key = [holder.cost / key_count for holder in holders]
        self._per_rule = 1 / len(rules.rules)

    def moving_cost(self, shares: Shares) -> float:
        """Returns what it costs to get there from where the rules are."""
        return sum(self._cost_of_moving(p, n) for n, parts in enumerate(shares) for p in parts)

    def assign(self, parts: Sequence[Part], room: Sequence[int]) -> Shares:
        """Returns the groups on each holder, which has at most its `room` if all rules fit."""
        shares: Shares = [[] for _ in room]
        for part, holder in zip(parts, self._anneal(parts, room), strict=True):
            shares[holder].append(part)
        self._fill_the_home(shares, room)
        self._spill(shares, room)
        return shares

    def _cost_of_asking(self, holder: int, parts: Sequence[Part]) -> float:
        return self._per_key[holder] * reduce(or_, (p.askers for p in parts), 0).bit_count()

    def _cost_of_moving(self, part: Part, holder: int) -> float:
        there = part.rules & self._rules.now_on.get(self._holders[holder].switch, 0)
        return self._move_cost * self._per_rule * (part.size - there.bit_count())

    def _anneal(self, parts: Sequence[Part], room: Sequence[int]) -> list[int]:
        """Returns each group's holder."""
        rng = random.Random(0)
        holders = range(len(room))
        moving = [[self._cost_of_moving(part, holder) for holder in holders] for part in parts]
        askers = [part.askers for part in parts]
        where = _largest_first(parts, room)
        members = [{n for n, its in enumerate(where) if its == holder} for holder in holders]
        overflow_cost = _OVERFLOW_COST * self._per_rule * max(h.cost for h in self._holders)

        def judge(holder: int) -> tuple[float, int]:
            """Returns the holder's cost, and the slots at home that it takes up."""
            keys = size = 0
            cost = 0.0
            for number in members[holder]:
                keys |= askers[number]
                size += parts[number].size
                cost += moving[number][holder]
            at_home = size if holder == HOME else max(0, size - room[holder])
            return cost + self._per_key[holder] * keys.bit_count(), at_home

        judged = [judge(holder) for holder in holders]
        lacking = sum(at_home for _, at_home in judged) - room[HOME]
        steps = _STEPS_PER_GROUP * len(parts)
        for step in range(steps):
            first = int(rng.random() * len(parts))
            second = int(rng.random() * len(parts))
            is_swap = step % 2
            a = where[first]
            b = where[second] if is_swap else int(rng.random() * len(room))
            if a == b:
                continue
            movers = {first, second} if is_swap else {first}
            members[a] ^= movers
            members[b] ^= movers
            new_a = judge(a)
            new_b = judge(b)
            new_lacking = lacking + new_a[1] + new_b[1] - judged[a][1] - judged[b][1]
            change = new_a[0] + new_b[0] - judged[a][0] - judged[b][0]
            change += overflow_cost * (max(0, new_lacking) - max(0, lacking))
            change += self._per_rule * (min(0, new_lacking) - min(0, lacking)) * _FREE_SLOT_WORTH
            temperature = _FIRST_TEMPERATURE * (1 - step / steps) ** 2
            if change <= 0 or rng.random() < math.exp(-change / temperature):
                judged[a] = new_a
                judged[b] = new_b
                lacking = new_lacking
                for number in movers:
                    where[number] = a + b - where[number]
            else:
                members[a] ^= movers
                members[b] ^= movers
        return where

    def _fill_the_home(self, shares: Shares, room: Sequence[int]) -> None:
        """Takes home the highest rules of some groups: first what overflows, then what pays."""
        portion = room[HOME] // _HOME_PORTIONS + 1
        remotes = range(HOME + 1, len(shares))
        while (free := room[HOME] - _size(shares[HOME])) > 0 and any(shares[HOME + 1 :]):
            excess = {n: over for n in remotes if (over := _size(shares[n]) - room[n]) > 0}
            offers = [
                self._offer(holder, shares[holder], index, min(free, most, portion))
                for holder, most in (excess or dict.fromkeys(remotes, free)).items()
                for index in range(len(shares[holder]))
            ]
            _, holder, index, highest, rest = max(offers, key=lambda offer: offer[0])
            shares[HOME].append(highest)
            shares[holder][index : index + 1] = rest

    def _offer(
        self, holder: int, parts: list[Part], index: int, count: int
    ) -> tuple[float, int, int, Part, list[Part]]:
        """Says what each rule would gain, if a group's highest ones went home."""
        highest, rest = self._split(parts[index], count)
        after = [*parts[:index], *rest, *parts[index + 1 :]]
        gain = self._cost_of_asking(holder, parts) - self._cost_of_asking(holder, after)
        gain += self._cost_of_moving(highest, holder) - self._cost_of_moving(highest, HOME)
        return gain / highest.size, holder, index, highest, rest

    def _spill(self, shares: Shares, room: Sequence[int]) -> None:
        """What still does not fit goes to the cheapest switches with room, as further groups."""
        for holder, parts in enumerate(shares):
            while (excess := _size(parts) - room[holder]) > 0:
                free = {n: room[n] - _size(its) for n, its in enumerate(shares)}
                targets = [n for n in free if free[n] > 0]
                if not targets:
                    return
                target = min(targets, key=lambda n: (self._holders[n].cost, -free[n]))
                parts.sort(key=lambda part: (part.size >= excess, -part.askers.bit_count()))
                highest, rest = self._split(parts.pop(), min(excess, free[target]))
                shares[target].append(highest)
                parts += rest

    def _split(self, part: Part, count: int) -> tuple[Part, list[Part]]:
        """Returns a group's highest rules, and the others if there are any."""
        highest = highest_of(part.rules, count)
        sides = [side for side in (highest, part.rules ^ highest) if side]
        first, *rest = (self._cutter.part(part.selector, s, part.cover.region) for s in sides)
        return first, rest


def _size(parts: Sequence[Part]) -> int:
    return sum(part.size for part in parts)


def _largest_first(parts: Sequence[Part], room: Sequence[int]) -> list[int]:
    free = list(room)
    where = [HOME] * len(parts)
    for number in sorted(range(len(parts)), key=lambda n: -parts[n].size):
        where[number] = free.index(max(free))
        free[where[number]] -= parts[number].size
    return where
