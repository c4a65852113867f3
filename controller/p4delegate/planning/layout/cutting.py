"""Divides rules into groups that few keys would ask for.

A group's *weight* is the number of its rules times the number of sampled keys that would ask for
it. Starting from one group, each step makes the cut that takes most off the sum of the weights. A
cut by a key bit gives three groups: the rules that want a 0, those that want a 1, and those that
ignore the bit. A cut by rank gives two.
"""

import heapq
from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

from p4delegate.model.cover import Cover, Selector
from p4delegate.model.match import Match
from p4delegate.planning.layout.samples import KeySample, RuleSets, highest_of

_BITS_TO_TRY = 4  # by a rough estimate, which ignores how a cut narrows regions and ceilings
_RANK_CUTS = 1 / 4, 1 / 2, 3 / 4


class Part(NamedTuple):
    """A group while it is being planned."""

    selector: Selector
    rules: int
    """Its set of rules."""
    size: int
    cover: Cover
    askers: int
    """Its set of keys."""

    @property
    def weight(self) -> int:
        """One key more than was seen, so that a large group is cut even if none asks for it."""
        return self.size * (self.askers.bit_count() + 1)


class Cutter:
    """Cuts the rules of one problem."""

    def __init__(self, rules: RuleSets, keys: KeySample) -> None:
        self._rules = rules
        self._keys = keys

    def part(self, selector: Selector, chosen: int, known: Match | None = None) -> Part:
        """Describes a set of at least one rule, which all lie inside `known`."""
        cover = self._rules.cover(chosen, known or selector.region)
        return Part(selector, chosen, chosen.bit_count(), cover, self._keys.askers(chosen, cover))

    def as_before(self, chosen: int, selectors: Iterable[Selector]) -> list[Part]:
        """Divides a set of rules as an earlier layout did. Those it did not foresee come last."""
        parts = []
        for selector in *selectors, Selector():
            if its := chosen & self._rules.selected(selector):
                parts.append(self.part(selector, its))
                chosen ^= its
        return parts

    def by_rank(self, part: Part, higher: int) -> list[Part]:
        """Cuts off at most `higher` of the highest rules. Equal ranks stay together."""
        rest = part.rules ^ highest_of(part.rules, higher)
        rank = self._rules.ranks[rest.bit_length() - 1] if rest else 0
        low = part.rules & self._rules.up_to_rank(rank)
        sides = {
            part.selector._replace(highest=rank): low,
            part.selector._replace(lowest=rank + 1): part.rules ^ low,
        }
        parts = [self.part(s, rules, part.cover.region) for s, rules in sides.items() if rules]
        return parts if len(parts) > 1 else [part]

    def cut(self, whole: Part, most: int, largest: int) -> list[Part]:
        """Returns at most `most` groups. Those with more than `largest` rules are cut first."""
        queue: list[tuple[bool, float, int, Part, list[Part]]] = []
        ticks = count()
        final = []

        def consider(part: Part) -> None:
            if pieces := min(self._cuts(part), key=_total_weight, default=[]):
                gain = (part.weight - _total_weight(pieces)) / (len(pieces) - 1)
                heapq.heappush(queue, (part.size <= largest, -gain, next(ticks), part, pieces))
            else:
                final.append(part)

        consider(whole)
        while queue and (groups := len(queue) + len(final)) < most:
            *_, part, pieces = heapq.heappop(queue)
            if groups - 1 + len(pieces) > most:
                final.append(part)
                continue
            for piece in pieces:
                consider(piece)
        return final + [part for *_, part, _ in queue]

    def _cuts(self, part: Part) -> Iterator[list[Part]]:
        for bit in self._promising_bits(part):
            yield self._by_bit(part, bit)
        for share in _RANK_CUTS:
            if len(pieces := self.by_rank(part, int(share * part.size))) > 1:
                yield pieces

    def _promising_bits(self, part: Part) -> list[int]:
        estimates = []
        askers = part.askers.bit_count()
        for bit, (zeros, ones) in self._rules.bitmaps.columns.items():
            if bit & (part.cover.region.mask | part.selector.ignored_bits):
                continue
            wanting_0 = (part.rules & zeros).bit_count()
            wanting_1 = (part.rules & ones).bit_count()
            if wanting_0 or wanting_1:
                having_1 = (part.askers & self._keys.having(bit)).bit_count()
                spared = wanting_0 * (having_1 + 0.5) + wanting_1 * (askers - having_1 + 0.5)
                estimates.append((spared, bit))
        return [bit for _, bit in heapq.nlargest(_BITS_TO_TRY, estimates)]

    def _by_bit(self, part: Part, bit: int) -> list[Part]:
        selector = part.selector
        zeros, ones = (part.rules & each for each in self._rules.bitmaps.columns[bit])
        with_0, with_1 = selector.region.halves(bit)
        sides = {
            selector._replace(region=with_0): zeros,
            selector._replace(region=with_1): ones,
            selector._replace(ignored_bits=selector.ignored_bits | bit): part.rules ^ zeros ^ ones,
        }
        return [self.part(s, rules, part.cover.region) for s, rules in sides.items() if rules]


def _total_weight(parts: list[Part]) -> int:
    return sum(part.weight for part in parts)
