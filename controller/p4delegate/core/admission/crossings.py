"""Rules that cross a region's border, and so cannot be in its layer.

In front of the layer, such a rule keeps all rules above it at home. Behind the layer, it keeps all
rules below it there too. Home is the scarcer place, so only one with few above it stays in front.
"""

import functools
from collections.abc import Callable, Sequence
from operator import and_
from typing import overload

from p4delegate.core.state.placement import PlacedRule, Table
from p4delegate.model import order
from p4delegate.model.match import Match

_FEW_ABOVE = 64  # this fraction of a table


def belongs_in_front(rule: PlacedRule) -> bool:
    above = len(rule.above())
    return not above or (above <= rule.owner.capacity // _FEW_ABOVE and above <= len(rule.below()))


def first_position_for(rule: PlacedRule, first: int) -> int:
    """From `first` on: behind the next layer, if the rule crosses a border there."""
    owner = rule.owner
    for layer in owner.layers:
        if (position := order.position_of_layer(layer)) >= first:
            region = owner.region_for(rule.match, layer)
            crosses = region is not None and not region.region.contains(rule.match)
            return position + 1 if crosses and not belongs_in_front(rule) else first
    return first


def lasting_in(region: Match, position: int) -> Callable[[PlacedRule], bool]:
    """Tells whether no rule at home that is above one will have to sink behind this region."""
    stays = functools.cache(belongs_in_front)

    def lasts(rule: PlacedRule) -> bool:
        if rule.position > position or not region.mask:
            return True
        crossing = (r for r in rule.above() if region.mask & ~r.match.mask and not r.delegation)
        return all(map(stays, crossing))

    return lasts


class Reaches(Sequence[Match]):
    """For each rule, the narrowest region that could hold it for good, in one layer.

    That is its match, without the bits that some rule above it ignores. Each takes a query, so it
    is worked out only when asked for.
    """

    def __init__(self, owner: Table, rules: Sequence[PlacedRule], layer: int) -> None:
        in_front = (order.position_of_layer(each) for each in owner.layers if each < layer)
        self._rules, self._settled_up_to = rules, max(in_front, default=-1)
        self._owner = owner
        self._known: dict[PlacedRule, Match] = {}
        self._stays = functools.cache(belongs_in_front)

    def __len__(self) -> int:
        return len(self._rules)

    @overload
    def __getitem__(self, index: int) -> Match: ...

    @overload
    def __getitem__(self, index: slice) -> list[Match]: ...

    def __getitem__(self, index: int | slice) -> Match | list[Match]:
        if isinstance(index, slice):
            return [*map(self._of, self._rules[index])]
        return self._of(self._rules[index])

    def _of(self, rule: PlacedRule) -> Match:
        if not rule.overlaps_others:
            return rule.match
        if rule not in self._known:
            value, mask = rule.match
            for higher in rule.above(self._settled_up_to):
                if mask & ~higher.match.mask and not self._stays(higher):
                    mask &= higher.match.mask
                    if self._owner.is_tangled and mask == self._tested_by_all:
                        break
            self._known[rule] = Match(value & mask, mask)
        return self._known[rule]

    @functools.cached_property
    def _tested_by_all(self) -> int:
        return functools.reduce(and_, {match.mask for match, _ in self._owner.rules})
