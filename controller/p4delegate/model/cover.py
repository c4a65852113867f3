"""Summaries of sets of rules: what an aggregation rule covers, and what a plan selects."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

from p4delegate.model.match import EVERYTHING, Match
from p4delegate.model.rule import HIGHEST_RANK, Rule


class Cover(NamedTuple):
    """A region that contains some rules, and a ceiling that none of their ranks exceeds."""

    region: Match
    ceiling: int

    @staticmethod
    def of(rules: Iterable[Rule]) -> Cover:
        """Returns the narrowest cover of at least one rule."""
        ones = zeros = -1
        ceiling = 0
        for _, (value, mask), _, _, rank, _ in rules:
            ones &= value
            zeros &= value ^ mask
            if rank > ceiling:
                ceiling = rank
        return Cover(Match(ones, ones | zeros), ceiling)

    @staticmethod
    def of_all(covers: Iterable[Cover]) -> Cover:
        """Returns the narrowest cover of at least one other."""
        return reduce(Cover.joined, covers)

    def has(self, rule: Rule) -> bool:
        """Returns whether the rule lies within the region and under the ceiling."""
        return rule.rank <= self.ceiling and self.region.contains(rule.match)

    def joined(self, other: Cover) -> Cover:
        """Returns the narrowest cover of both."""
        a, b = self.region, other.region
        mask = a.mask & b.mask & ~(a.value ^ b.value)
        return Cover(Match(a.value & mask, mask), max(self.ceiling, other.ceiling))


class Selector(NamedTuple):
    """Picks the rules of one group. A plan's selectors divide all possible rules among them."""

    region: Match = EVERYTHING
    """The rules lie inside this."""
    ignored_bits: int = 0
    """The rules do not look at these bits of the key."""
    lowest: int = 0
    highest: int = HIGHEST_RANK
    """The rules' ranks are between these two."""

    def has(self, rule: Rule) -> bool:
        """Returns whether the rule belongs to the group."""
        value, mask = rule.match
        (region_value, region_mask), ignored_bits, lowest, highest = self
        return (
            value & region_mask == region_value
            and mask & (region_mask | ignored_bits) == region_mask
            and lowest <= rule.rank <= highest
        )
