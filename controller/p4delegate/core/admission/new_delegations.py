"""Looks for a new delegation that would relieve a switch.

The aim is one layer, cut into regions, with the rules that cross its cuts at home behind it. Any
further layer costs some packets a further detour, so it goes last, and takes the lowest rules.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import islice
from operator import and_, attrgetter
from typing import NamedTuple

from p4delegate.core.admission.cover_sets import CoverSet, Limits, cover_set
from p4delegate.core.admission.crossings import Reaches, lasting_in
from p4delegate.core.state.placement import PlacedRule, Table, rules_by_region
from p4delegate.model import order
from p4delegate.model.match import EVERYTHING, Match
from p4delegate.planning.templates import TemplateScheme

_REGIONS_TO_TRY, _LEAST_TRIAL, _SAMPLE = 3, 32, 128
_FOCUS = 1024  # rules
_LARGE_REGIONS = 8  # down to this fraction of the usual size
_TOO_MANY_FOR_HOME = 1.35  # times its share of all slots within reach


class Proposal(NamedTuple):
    region: Match
    layer: int
    taken_over: list[PlacedRule]
    """Remote rules of a delegation around the region, which have to come along."""
    pool: list[PlacedRule]
    """The rules inside the region that are to move."""
    relief: int
    """About how many of those could."""
    room: int
    """For those, and the rules that must come along."""
    group: int | None = None
    trial: CoverSet | None = None
    """The rules that were found to be able to go, if those are no more than go at once."""

    def cover(self, count: int, limits: Limits) -> CoverSet:
        """The first to go. Into a new layer, remote rules in their way may go too."""
        owner, pool = self.pool[0].owner, set(self.pool)
        count, position = min(self.relief, count), order.position_of_layer(self.layer)
        takes_others = self.layer not in owner.layers and self.group is None
        lasts = lasting_in(self.region, position)

        def fits(rule: PlacedRule) -> bool:
            is_away = rule.delegation is not None and not rule.is_pinned
            return rule in pool or (takes_others and is_away and self.region.contains(rule.match))

        best = cover_set(
            self.pool, lambda r: fits(r) and lasts(r), position, count, limits, self.room
        )
        is_enough = len(best.rules) >= owner.smallest_useful
        return best if is_enough else cover_set(self.pool, fits, position, count, limits, self.room)


@dataclass(frozen=True, slots=True)
class Proposer:
    scheme: TemplateScheme
    max_detours: int
    cascades: bool
    modesty: int = 4
    """A delegation is worth opening if this fraction of the usual number of rules could go."""

    def template_size(self, owner: Table) -> int:
        """Small enough that every neighbour can get a region, and one is left for the home."""
        neighbours = sum(route.hops == 1 for route in owner.routes)
        away = sum(len(each.members) for each in owner.layers.get(owner.main_layer, ()))
        return max(owner.smallest_useful, (len(owner.at_home) + away) // max(2, neighbours))

    def find(self, owner: Table, room: int, limits: Limits, *, is_urgent: bool) -> Proposal | None:
        """For a remote switch with this much room. Only an urgent one may cost further detours."""
        search = _Search(self, owner, room, limits)
        stages = [search.for_those_behind(), search.large_ones(adds_a_layer=is_urgent)]
        if is_urgent or not owner.is_tangled:
            stages.append(search.small_ones())
        if is_urgent or not owner.layers:
            stages += [search.in_front(), search.for_a_group()]
        for stage in stages:
            seen = []
            for proposal in stage:
                if proposal.relief >= search.enough:
                    return proposal
                seen.append(proposal)
            if seen:
                return max(seen, key=attrgetter("relief"))
        return None

    def find_uncovered(self, owner: Table, room: int, limits: Limits) -> Proposal | None:
        """One in the main layer that takes no region from another delegation."""
        taken, free = owner.uncovered()
        size = min(room, self.template_size(owner))
        regions = self.scheme.regions([rule.match for rule in free], taken, size)
        regions = [region for region in regions if not any(map(region.overlaps, taken))]
        search = _Search(self, owner, room, limits)
        return next(search.best_of(regions, owner.main_layer, free), None)


class _Search:
    """Each stage gives its proposals lazily, the most welcome first."""

    def __init__(self, proposer: Proposer, owner: Table, room: int, limits: Limits) -> None:
        self._scheme, self._owner, self._room, self._limits = proposer.scheme, owner, room, limits
        self._at_home = [rule for rule in owner.at_home if not rule.is_pinned]
        self._size = proposer.template_size(owner)
        self.enough = min(room, self._size) // proposer.modesty
        self._least_large = max(self.enough, self._size // _LARGE_REGIONS)
        self._in_use = list(dict.fromkeys([owner.main_layer, *owner.layers]))
        may_add = len(self._in_use) < proposer.max_detours
        self._new_layers = sorted(owner.lookup.free_layers(self._in_use) * may_add, reverse=True)

    def for_those_behind(self) -> Iterator[Proposal]:
        """If they are bound to outgrow the home, they need a switch while a whole one is free."""
        owner, main = self._owner, self._owner.main_layer
        if not owner.is_tangled or list(owner.layers) != [main] or not self._new_layers:
            return
        sample, cuts = Reaches(owner, self._sample, main), self._cuts(main)
        behind = sum(bool(cuts & ~reach.mask) for reach in sample) / max(1, len(sample))
        slots = owner.capacity + sum(owner.peers[route.remote].capacity for route in owner.routes)
        share = behind * len(self._at_home) / len(owner.rules)
        if share >= _TOO_MANY_FOR_HOME * owner.capacity / slots and self._new_layers[0] > main:
            yield from self._widest(self._new_layers[0], self._at_home)

    def large_ones(self, *, adds_a_layer: bool) -> Iterator[Proposal]:
        owner, sizes = self._owner, range(self._least_large, self._size + 1)
        for layer in self._in_use:
            if self._could_move_to(layer) >= self.enough:
                matches = Reaches(owner, self._with_members(layer), layer)
                yield from self._by_halving(layer, matches, sizes)
        if owner.main_layer not in owner.layers:  # in case no cut is clean
            yield from self._widest(owner.main_layer, self._at_home)
        for layer in self._new_layers if adds_a_layer and owner.layers else ():
            if layer > min(owner.layers):
                yield from self._widest(layer, self._stuck)

    def small_ones(self) -> Iterator[Proposal]:
        sizes = range(self._size + 1 if self._owner.is_tangled else self._least_large)
        for layer in self._in_use:
            matches = [rule.match for rule in self._with_members(layer)]
            focus = self._focus(layer, matches) if len(matches) > 4 * _FOCUS else EVERYTHING
            yield from self._by_halving(layer, [*filter(focus.contains, matches)], sizes, focus)

    def in_front(self) -> Iterator[Proposal]:
        """The last resort, since nearly all packets would pay for it."""
        for layer in self._new_layers:
            if layer < min(self._owner.layers, default=0):
                regions = self._scheme.regions(
                    Reaches(self._owner, self._stuck, layer), [], self._size
                )
                yield from self.best_of(regions, layer, self._stuck)
                yield from self._widest(layer, self._stuck)

    def for_a_group(self) -> Iterator[Proposal]:
        """Any port may have packets for such rules, so the region has to be everything."""
        groups = Counter(rule.group for rule in self._at_home if rule.group is not None)
        for group, _ in groups.most_common():
            pool = [rule for rule in self._at_home if rule.group == group]
            for layer in self._new_layers:
                yield from self.best_of([EVERYTHING], layer, pool, group)

    def best_of(
        self,
        regions: Sequence[Match],
        layer: int,
        rules: Sequence[PlacedRule],
        group: int | None = None,
    ) -> Iterator[Proposal]:
        owner, hopeful = self._owner, []
        delegations = owner.layers.get(layer, [])
        pools = rules_by_region(rules, regions)
        regions = [region for region, pool in pools.items() if len(pool) >= owner.smallest_useful]
        away = [r for d in delegations if any(map(d.region.overlaps, regions)) for r in d.members]
        for region, taken_over in rules_by_region(away, regions).items():
            relief = min(len(pools[region]), room := self._room - len(taken_over))
            if relief >= owner.smallest_useful:
                hopeful.append(
                    Proposal(region, layer, taken_over, pools[region], relief, room, group)
                )
        hopeful.sort(key=lambda proposal: (bool(proposal.taken_over), -proposal.relief))
        clean = (
            p for p in hopeful if sum(p.region.overlaps(r.match) for r in away) == len(p.taken_over)
        )
        for proposal in islice(clean, _REGIONS_TO_TRY):
            wanted = min(proposal.relief, max(owner.chunk + 1, _LEAST_TRIAL))
            trial = proposal.cover(wanted, self._limits)
            found = len(set(proposal.pool).intersection(trial.rules))
            if found >= owner.smallest_useful:
                relief = found if found < wanted else proposal.relief
                yield proposal._replace(
                    relief=relief, trial=trial if wanted <= owner.chunk + 1 else None
                )

    def _by_halving(
        self, layer: int, matches: Sequence[Match], sizes: range, within: Match = EVERYTHING
    ) -> Iterator[Proposal]:
        taken = self._taken(layer) if within == EVERYTHING else []
        tried: set[Match] = set()
        for size in (self._size >> n for n in range(self._size.bit_length())):
            if size in sizes and min(size, len(self._at_home)) >= self._owner.smallest_useful:
                parts = self._scheme.regions(matches, taken, size)
                regions = [Match(p.value | within.value, p.mask | within.mask) for p in parts]
                yield from self.best_of(
                    [r for r in regions if r not in tried], layer, self._at_home
                )
                tried.update(regions)

    def _focus(self, layer: int, matches: Sequence[Match]) -> Match:
        """In a large table, small regions are sought only where most rules are at home."""
        regions = self._scheme.regions(matches, self._taken(layer), _FOCUS)
        pools = rules_by_region(self._at_home, regions)
        return max(regions, key=lambda region: len(pools[region]), default=EVERYTHING)

    def _taken(self, layer: int) -> list[Match]:
        return [delegation.region for delegation in self._owner.layers.get(layer, ())]

    def _widest(self, layer: int, pool: Sequence[PlacedRule]) -> Iterator[Proposal]:
        """Behind a layer that takes everything, the lowest rules of that layer go first."""
        owner = self._owner
        regions = self._scheme.regions([rule.match for rule in pool], [], len(pool))
        if layer > (last := max(owner.layers, default=layer)) and regions == [EVERYTHING]:
            whole = (d for d in owner.layers[last] if d.region == EVERYTHING and d.group is None)
            pool = [*pool, *(rule for each in whole for rule in each.members)]
        return self.best_of(regions, layer, pool)

    def _could_move_to(self, layer: int) -> float:
        """How many rules at home, by a sample, if the layer had room for those within its cuts."""
        owner, sample, cuts = self._owner, self._sample, self._cuts(layer)
        if not owner.is_tangled or not sample:
            return len(owner.rules)

        def fits(rule: PlacedRule) -> bool:
            return not (rule.delegation or cuts & ~rule.match.mask)

        position, count = order.position_of_layer(layer), len(sample) + owner.chunk
        found = cover_set(sample, fits, position, count, self._limits).rules
        return len(self._at_home) * min(1, len(found) / len(sample))

    def _cuts(self, layer: int) -> int:
        """The bits that all of its regions test."""
        masks = [region.mask for region in self._taken(layer)]
        return reduce(and_, masks) if masks else 0

    def _with_members(self, layer: int) -> list[PlacedRule]:
        return [*self._at_home, *(r for d in self._owner.layers.get(layer, ()) for r in d.members)]

    @cached_property
    def _sample(self) -> list[PlacedRule]:
        return self._at_home[:: len(self._at_home) // _SAMPLE + 1]

    @cached_property
    def _stuck(self) -> list[PlacedRule]:
        """Only these may need a further layer."""
        return [r for r in self._at_home if r.overlaps_others or _crosses_every_layer(r)]


def _crosses_every_layer(rule: PlacedRule) -> bool:
    nearest = (rule.owner.region_for(rule.match, layer) for layer in rule.owner.layers)
    return all(each is not None and not each.covers(rule) for each in nearest)
