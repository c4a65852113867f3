"""Template schemes: ways to cut a switch's header space into regions that can be delegated."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Protocol

from p4delegate.model.match import EVERYTHING, Field, Match
from p4delegate.model.split_bits import best_split_bit

_SAMPLE_PER_REGION = 48


class TemplateScheme(Protocol):
    def regions(self, matches: Sequence[Match], taken: Sequence[Match], size: int) -> list[Match]:
        """Disjoint regions that each contain some of `matches`: at most `size`, if it can choose.

        `taken` are the regions that are delegated already. A new region may repeat one of them
        or lie inside one, but does not cross one's border. A match that is inside no region
        cannot move: it belongs to the paper's template d0.
        """


@dataclass(frozen=True, slots=True)
class IngressPorts:
    """The paper's scheme: a template for each ingress port."""

    in_port: Field

    def regions(self, matches: Sequence[Match], taken: Sequence[Match], size: int) -> list[Match]:
        port_bits = self.in_port.matching(0).mask
        ports = {value & port_bits for value, mask in matches if mask & port_bits == port_bits}
        return [Match(port, port_bits) for port in sorted(ports)]


@dataclass(frozen=True, slots=True)
class Slices:
    """Disjoint regions that the operator has chosen."""

    slices: tuple[Match, ...]

    def regions(self, matches: Sequence[Match], taken: Sequence[Match], size: int) -> list[Match]:
        return [region for region in self.slices if any(map(region.contains, matches))]


@dataclass(frozen=True, slots=True)
class FoundRegions:
    """Halves the header space, along whichever bit divides the rules best, until the parts fit."""

    def regions(self, matches: Sequence[Match], taken: Sequence[Match], size: int) -> list[Match]:
        if size > _SAMPLE_PER_REGION and len(matches) > size:
            count = len(matches) * _SAMPLE_PER_REGION // size
            picks = random.Random(0).sample(range(len(matches)), count)
            matches, size = [matches[index] for index in picks], _SAMPLE_PER_REGION
        parts = dict(self._divide(EVERYTHING, matches, taken, size))
        if not taken and len(parts) > 2 and sum(parts.values()) < len(matches):
            # The best first cut may lose matches that the later cuts alone would have kept.
            first = best_split_bit(matches)
            its_like = reduce(and_, (mask for _, mask in matches if mask & first))
            others = dict(self._divide(EVERYTHING, matches, taken, size, ~its_like))
            if len(others) > 2 and sum(others.values()) > sum(parts.values()):
                parts = others
        return list(parts)

    def _divide(
        self,
        region: Match,
        matches: Sequence[Match],
        taken: Sequence[Match],
        size: int,
        allowed: int = -1,
    ) -> Iterator[tuple[Match, int]]:
        """The parts, each with the number of matches inside."""
        if not matches:
            return
        inner = [other for other in taken if other != region and region.contains(other)]
        if inner:
            # Follow the cuts that made the regions inside, so as to cross none of them.
            shared = reduce(and_, (other.mask for other in inner)) & ~region.mask
            bit = best_split_bit([*matches, *inner], shared) or shared & -shared
        else:
            bit = best_split_bit(matches, allowed) if len(matches) > size else 0
            if not bit:
                yield region, len(matches)
        if bit:
            for half in region.halves(bit):
                side = half.value & bit
                inside = [m for m in matches if m.mask & bit and m.value & bit == side]
                yield from self._divide(half, inside, inner, size, allowed)
