"""Looks for a new delegation that would relieve a switch."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from p4delegate.core.admission.cover_sets import CoverSet, Limits, cover_set
from p4delegate.core.state.placement import Delegation, PlacedRule, Table, rules_by_region
from p4delegate.model import order
from p4delegate.model.match import EVERYTHING, Match
from p4delegate.planning.templates import TemplateScheme

_REGIONS_TO_TRY = 3


class Proposal(NamedTuple):
    region: Match
    layer: int
    taken_over: list[PlacedRule]
    """Remote rules of a delegation around the region, which have to come along."""
    pool: list[PlacedRule]
    """The rules at home inside the region."""
    relief: int
    """How many of those could move."""
    group: int | None = None

    def cover(self, count: int, limits: Limits) -> CoverSet:
        return _cover(self.pool, self.layer, count, limits)


@dataclass(frozen=True, slots=True)
class Proposer:
    scheme: TemplateScheme
    max_detours: int
    cascades: bool

    def template_size(self, owner: Table) -> int:
        """Small enough that every neighbour can get a region, and one is left for the home."""
        neighbours = sum(route.hops == 1 for route in owner.routes)
        return max(owner.smallest_useful, len(owner.rules) // max(2, neighbours))

    def find(self, owner: Table, room: int, limits: Limits) -> Proposal | None:
        """A proposal for a remote switch with this much room, in a layer in use if possible."""
        size, best = self.template_size(owner), None
        for layer, pool, first_size in self._layers(owner, size):
            for proposal in self._proposals(owner, layer, pool, first_size, room, limits):
                if best is None or proposal.relief > best.relief:
                    best = proposal
                if best.relief >= min(room, size) / 4:
                    return best
        return best or self._for_a_group(owner, room, limits)

    def find_uncovered(self, owner: Table, room: int, limits: Limits) -> Proposal | None:
        """One in the main layer that takes no region from another delegation."""
        taken, free = owner.uncovered()
        matches = [rule.match for rule in free if not rule.overlaps_others]
        regions = self.scheme.regions(matches, taken, min(room, self.template_size(owner)))
        regions = [region for region in regions if not any(map(region.overlaps, taken))]
        return next(_best_of(owner, regions, owner.main_layer, free, [], room, limits), None)

    def _new_layers(self, owner: Table) -> list[int]:
        in_use = {owner.main_layer, *owner.layers}
        return owner.lookup.free_layers(in_use) if len(in_use) < self.max_detours else []

    def _for_a_group(self, owner: Table, room: int, limits: Limits) -> Proposal | None:
        """Any port may have packets for such rules, so the region has to be everything."""
        groups = Counter(rule.group for rule in owner.at_home if rule.group is not None)
        for group, _ in groups.most_common():
            pool = [rule for rule in owner.at_home if rule.group == group and not rule.is_pinned]
            # Behind the main layer if possible, where it is in no other delegated rule's way.
            for layer in sorted(self._new_layers(owner), reverse=True):
                for proposal in _best_of(owner, [EVERYTHING], layer, pool, [], room, limits):
                    return proposal._replace(group=group)
        return None

    def _layers(self, owner: Table, size: int) -> Iterator[tuple[int, Collection[PlacedRule], int]]:
        for layer in dict.fromkeys([owner.main_layer, *owner.layers]):
            yield layer, owner.at_home, size
        if not owner.layers:
            yield owner.main_layer, owner.at_home, len(owner.at_home)  # in case no cut is clean
            return
        # A further layer may cost packets a further detour. It is only for rules that need it.
        stuck = [r for r in owner.at_home if r.overlaps_others or _crosses_every_layer(owner, r)]
        for layer in self._new_layers(owner):
            yield layer, stuck, max(size, len(stuck))

    def _proposals(
        self,
        owner: Table,
        layer: int,
        pool: Collection[PlacedRule],
        size: int,
        room: int,
        limits: Limits,
    ) -> Iterator[Proposal]:
        """The most promising regions of each size, from `size` down."""
        pool = [rule for rule in pool if not rule.is_pinned]
        movable = [rule for rule in pool if not rule.overlaps_others]
        tangled = [rule for rule in pool if rule.overlaps_others]
        movable += _cover(tangled, layer, len(tangled), limits).rules
        delegations = owner.layers.get(layer, [])
        away = [rule for delegation in delegations for rule in delegation.members]
        matches = [rule.match for rule in (*movable, *away)]
        taken = [delegation.region for delegation in delegations]
        tried: set[Match] = set()
        while min(size, len(movable)) >= owner.smallest_useful:
            regions = [r for r in self.scheme.regions(matches, taken, size) if r not in tried]
            tried.update(regions)
            yield from _best_of(owner, regions, layer, movable, delegations, room, limits)
            size //= 2


def _best_of(
    owner: Table,
    regions: Sequence[Match],
    layer: int,
    movable: Sequence[PlacedRule],
    delegations: Sequence[Delegation],
    room: int,
    limits: Limits,
) -> Iterator[Proposal]:
    hopeful = []
    for region, pool in rules_by_region(movable, regions).items():
        if len(pool) < owner.smallest_useful:
            continue
        around = (d for d in delegations if d.region.overlaps(region))
        taken_over = [rule for d in around for rule in d.members if region.overlaps(rule.match)]
        relief = min(len(pool), room - len(taken_over))
        if relief >= owner.smallest_useful and all(region.contains(r.match) for r in taken_over):
            hopeful.append(Proposal(region, layer, taken_over, pool, relief))
    hopeful.sort(key=lambda proposal: (bool(proposal.taken_over), -proposal.relief))
    for proposal in hopeful[:_REGIONS_TO_TRY]:
        relief = len(proposal.cover(proposal.relief, limits).rules)
        if relief >= owner.smallest_useful:
            yield proposal._replace(relief=relief)


def _cover(pool: Collection[PlacedRule], layer: int, count: int, limits: Limits) -> CoverSet:
    return cover_set(pool, lambda _: True, order.position_of_layer(layer), count, limits)


def _crosses_every_layer(owner: Table, rule: PlacedRule) -> bool:
    return all(
        owner.host_for(rule, layer) is None
        and any(delegation.region.overlaps(rule.match) for delegation in delegations)
        for layer, delegations in owner.layers.items()
    )
