"""Where every rule is. Only a `Change` alters this, so that it always mirrors the switches."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

from p4delegate.core.state.overlaps.nested_masks import NestedMasks
from p4delegate.core.state.overlaps.queries import BEYOND_ALL, UNBOUNDED, Bounds, Overlaps
from p4delegate.core.state.usable_routes import UsableRoutes
from p4delegate.model import order
from p4delegate.model.fabric import BACKUP, LOST, Route
from p4delegate.model.match import Match
from p4delegate.model.overlap_index import OverlapIndex
from p4delegate.model.rule import DEFAULT_RULE, Rule
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.planning.snapshot import HEADROOM

_UNLIMITED = 1 << 62
_ID_BITS = 64
_CHUNKS_PER_TABLE, _LARGEST_CHUNK = 32, 1024
_DELEGATION_IDS = 2**24 - 1

# Sets are dicts throughout: their order is repeatable, and so is every decision.


class PlacedRule:
    """A rule, and its one entry in the network."""

    __slots__ = (
        *("bits", "born", "delegation", "group", "heat", "id", "is_installed", "is_pinned"),
        *("label", "match", "overlaps_others", "owner", "position", "priority", "rank", "rule"),
    )

    def __init__(self, rule: Rule, owner: Table, born: int, group: int | None = None) -> None:
        self.rule = rule
        self.id, self.match, self.priority, _ = rule
        self.rank = (self.priority << _ID_BITS) - self.id  # in the order of `Rule.rank`
        self.owner = owner
        self.born = born
        self.group = group  # the port of the packet-in that it answers
        self.is_pinned = bool(owner.pinned) and any(
            pin.contains(rule.match) for pin in owner.pinned
        )
        self.overlaps_others = self.is_installed = False
        self.delegation: Delegation | None = None
        self.position = order.FIRST_POSITION
        self.label = order.natural_label(self.priority)
        self.bits: float | None = None  # in a period, once measured
        self.heat = 0.0  # its recent packets

    @property
    def holder(self) -> Table:
        """The table that has its entry."""
        return self.delegation.remote if self.delegation else self.owner

    @property
    def entry(self) -> RuleEntry:
        table, owner, away = self.owner.name, self.owner.switch, self.delegation
        if away:
            return RuleEntry(table, away.remote.switch, owner, self.rule, away.id, self.label)
        priority = order.home_priority(self.position, self.label)
        return RuleEntry(table, owner, owner, self.rule, 0, priority)

    @property
    def traffic(self) -> float:
        return self.owner.typical_bits if self.bits is None else self.bits

    def bounds(self) -> Bounds:
        return self.owner.overlaps.bounds(self) if self.overlaps_others else UNBOUNDED

    def above(self, behind: int = -1) -> list[PlacedRule]:
        """The higher rules that it overlaps; maybe only those behind some position."""
        return self.owner.overlaps.above(self, behind) if self.overlaps_others else []

    def below(self, before: int = BEYOND_ALL) -> list[PlacedRule]:
        return self.owner.overlaps.below(self, before) if self.overlaps_others else []

    def in_the_way(self, position: int, *, downwards: bool) -> list[PlacedRule]:
        """The rules that must move too, if this one is to sink to that position, or rise to it."""
        return self.below(position) if downwards else self.above(position)


by_rank = attrgetter("rank")
by_traffic = attrgetter("traffic")
by_heat = attrgetter("heat")


def rules_by_region(
    rules: Collection[PlacedRule], regions: Iterable[Match]
) -> dict[Match, list[PlacedRule]]:
    """The rules inside each region, in one pass for each mask."""
    inside: dict[Match, list[PlacedRule]] = {region: [] for region in regions}
    for mask in {region.mask for region in inside}:
        by_value = {region.value: found for region, found in inside.items() if region.mask == mask}
        for rule in rules:
            value, its_mask = rule.match
            if value & mask in by_value and its_mask & mask == mask:
                by_value[value & mask].append(rule)
    return inside


@dataclass(eq=False, slots=True)
class Shortcut:
    """A further entry at home, for keys that one rule wins whatever else they match."""

    owner: Table
    match: Match
    rule: PlacedRule | None
    """None for the default action."""
    key: int
    """One that it serves."""
    saving: int = 1
    """The detours that it spares a packet."""
    heat: float = 0
    """The detours that it has spared lately."""
    last_hit: int = 0
    """The period."""

    @property
    def entry(self) -> RuleEntry:
        home, rule = self.owner.switch, self.rule.rule if self.rule else DEFAULT_RULE
        return RuleEntry(self.owner.name, home, home, rule, 0, order.SHORTCUT_PRIORITY, self.match)

    def loses_to(self, rule: PlacedRule) -> bool:
        return (self.rule is None or rule.rank > self.rule.rank) and rule.match.meets(self.match)


class Intake(NamedTuple):
    """Which rules a delegation gets, as the planner has decided."""

    takes_new_rules: bool = False
    """If not, it gets them only when the table at home is full, or nearly so."""
    credit: int = 0
    """The quiet rules that admission may still move here, to keep new rules at home."""
    quiet_bits: float = 0


@dataclass(eq=False, slots=True)
class Delegation:
    """An aggregation rule, and the remote rules behind it."""

    id: int
    owner: Table
    remote: Table
    route: Route
    region: Match
    layer: int
    priority: int
    opened: int
    """The period."""
    group: int | None = None
    """If set, the delegation is only for the rules of this group."""
    bits: float = 0
    """What its rules carry in a period, as far as it has been measured."""
    intake: Intake = field(default_factory=Intake)
    members: dict[PlacedRule, None] = field(default_factory=dict)
    stayers: dict[PlacedRule, None] = field(default_factory=dict)
    """The rules inside the region that are at home."""

    @property
    def position(self) -> int:
        return order.position_of_layer(self.layer)

    @property
    def is_open(self) -> bool:
        """Whether its links have room for more."""
        return self.owner.network.is_open(self.route)

    def accepts(self, rule: PlacedRule) -> bool:
        return self.owner.host_for(rule, self.layer) is self

    def covers(self, rule: PlacedRule) -> bool:
        is_inside = self.region.contains(rule.match) and self.group in (None, rule.group)
        return is_inside and not rule.is_pinned

    @property
    def entry(self) -> AggregationEntry:
        home = self.owner.name, self.owner.switch
        return AggregationEntry(*home, self.region, self.id, self.priority, self.layer, self.route)


@dataclass(eq=False, slots=True)
class Table:
    """One real table of one switch."""

    name: str
    switch: str
    capacity: int
    network: UsableRoutes
    peers: Mapping[str, Table]
    """The same table on all switches that have it."""
    usable: int
    """One slot may stay free, or nothing could be made before something is broken."""
    lookup: order.Lookup = order.Lookup.TERNARY
    is_bounded: bool = True
    """If not, only planners heed the capacity."""
    pinned: tuple[Match, ...] = ()
    """The rules inside these never leave."""
    used: int = 0
    orphans: list[Entry] = field(default_factory=list)
    """The entries of guests whose switch is down."""
    has_lost_rules: bool = False
    last_crowded: int = -1
    """The last period in which admission had to move rules to make room here."""
    tried_headroom_at: int = -_UNLIMITED
    """How many rules it had when admission last failed to make room ahead of need."""
    stuck_at: object = None
    """The placement's fingerprint when no move could free a slot here."""
    measured_rules: int = 0
    measured_bits: float = 0
    typical_bits: float = 0
    """What one of its rules carries in a period, on average."""
    rules: dict[tuple[Match, int], PlacedRule] = field(default_factory=dict)
    """Its own rules, wherever they are, by match and priority."""
    overlaps: Overlaps[PlacedRule] = field(default_factory=NestedMasks)
    births: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    """Its rules, counted by the period in which they came."""
    at_home: dict[PlacedRule, None] = field(default_factory=dict)
    layers: dict[int, list[Delegation]] = field(default_factory=dict)
    """Its delegations, in the order in which a packet meets them."""
    guests: dict[Delegation, None] = field(default_factory=dict)
    shortcuts: dict[Match, Shortcut] = field(default_factory=dict)
    shortcut_index: OverlapIndex[Shortcut] = field(default_factory=OverlapIndex)
    flushed_up_to: int = 0
    """No packet on a detour is older than the rule with this id."""
    first_unflushed: int = order.FIRST_POSITION
    """The earliest position that a younger rule was written to."""

    @property
    def routes(self) -> tuple[Route, ...]:
        return tuple(
            route
            for route in self.network.routes(self.switch)
            if (remote := self.peers.get(route.remote)) and len(remote.guests) < order.SCOPES // 2
        )

    @property
    def main_layer(self) -> int:
        return self.lookup.main_layer

    @property
    def last_position(self) -> int:
        return order.position_of_layer(self.lookup.last_resort)

    @property
    def aggregation_slots(self) -> int:
        """What an aggregation rule takes of the table."""
        return int(not self.lookup.has_directory)

    @property
    def smallest_useful(self) -> int:
        """A delegation must take this many rules from home to save more than it costs."""
        return self.aggregation_slots + 1

    @property
    def may_open(self) -> bool:
        """A directory keeps two entries free: for a successor, and for the last resort."""
        if self.lookup.has_directory:
            return sum(map(len, self.layers.values())) < order.DIRECTORY_SIZE - 2
        return self.usable < self.capacity or not self.is_bounded

    def slots_for(self, entry: Entry) -> int:
        is_aggregation = isinstance(entry, AggregationEntry)
        return (
            self.aggregation_slots
            if is_aggregation or (isinstance(entry, Stray) and entry.is_in_directory)
            else 1
        )

    @property
    def chunk(self) -> int:
        """How many rules move at once. One by one, every write of a burst would wait for a move."""
        return min(self.capacity // _CHUNKS_PER_TABLE or 1, _LARGEST_CHUNK)

    @property
    def is_tangled(self) -> bool:
        """Whether its rules are more than exact values or prefixes."""
        return not isinstance(self.overlaps, NestedMasks)

    @property
    def free(self) -> int:
        return self.usable - self.used if self.is_bounded else _UNLIMITED

    @property
    def spare(self) -> int:
        """The free slots that optional moves may take."""
        return self.free - self.capacity // HEADROOM

    def delegations(self) -> Iterator[Delegation]:
        return chain.from_iterable(self.layers.values())

    @property
    def lost(self) -> list[Delegation]:
        """The delegations whose rules are degraded."""
        return [each for each in self.delegations() if not each.route.hops]

    def would_drop(self, rule: PlacedRule, position: int) -> bool:
        """Whether a rule that is in force would, at this position, lose packets to a lost one."""
        return self.has_lost_rules and any(
            (not rule.is_installed or rule.position <= each.position)
            and each.position < position
            and each.region.overlaps(rule.match)
            for each in self.lost
        )

    def shortcuts_of(self, rule: PlacedRule) -> list[Shortcut]:
        near = self.shortcut_index.overlapping(rule.match) if self.shortcuts else ()
        return [each for each in near if each.rule is rule]

    def own_entries(self) -> Iterator[Entry]:
        """Here and on remote switches."""
        yield from (rule.entry for rule in self.rules.values())
        yield from (shortcut.entry for shortcut in self.shortcuts.values())
        yield from (delegation.entry for delegation in self.delegations())

    def uncovered(self) -> tuple[list[Match], list[PlacedRule]]:
        """The main layer's regions, and the rules at home that might move but are in none."""
        delegations = self.layers.get(self.main_layer, [])
        covered = set[PlacedRule]().union(*(delegation.stayers for delegation in delegations))
        free = [rule for rule in self.at_home if rule not in covered and not rule.is_pinned]
        return [delegation.region for delegation in delegations], free

    def region_for(self, match: Match, layer: int) -> Delegation | None:
        """The first delegation of this layer that any of the match's packets go to."""
        value, mask = match
        for delegation in self.layers[layer]:
            region_value, region_mask = delegation.region
            if not (value ^ region_value) & mask & region_mask:
                return delegation
        return None

    def host_for(self, rule: PlacedRule, layer: int) -> Delegation | None:
        """The delegation that all of the rule's packets go to in this layer, if there is one."""
        delegation = self.region_for(rule.match, layer)
        return delegation if delegation and delegation.covers(rule) else None


class Placement:
    """The tables of one name, on all the switches that have it. Rules move only among these."""

    def __init__(
        self,
        name: str,
        capacities: Mapping[str, int],
        network: UsableRoutes,
        is_bounded: bool,
        pinned: Mapping[str, tuple[Match, ...]],
        lookup: order.Lookup,
    ) -> None:
        self.name, self.network = name, network
        self.real_tables: dict[str, Table] = {}
        """By switch."""
        for switch, size in capacities.items():
            can_share = bool(network.fabric.link_ports(switch)) and len(capacities) > 1
            has_spare = is_bounded and can_share and size > 2 and lookup is not order.Lookup.EXACT
            table = Table(name, switch, size, network, self.real_tables, size - has_spare, lookup)
            table.is_bounded, table.pinned = is_bounded, pinned.get(switch, ())
            self.real_tables[switch] = table
        self.tables = {**self.real_tables, LOST: Table(name, LOST, 0, network, {}, 0)}
        if not is_bounded:
            self.tables[BACKUP] = Table(name, BACKUP, _UNLIMITED, network, {}, 0, is_bounded=False)
        self.rules: dict[int, PlacedRule] = {}
        self.delegations: dict[int, Delegation] = {}
        self.period = 0
        self.last_rule_id = self.removals = 0
        self._last_delegation_id = 0

    @property
    def is_full(self) -> bool:
        return all(table.free <= 0 and not table.shortcuts for table in self.tables.values())

    @property
    def fingerprint(self) -> object:
        """Differs after whatever could make room."""
        free = [table.free for table in self.real_tables.values()]
        return free, len(self.delegations), self.removals, self.network.obstacles

    def resize(self, switch: str, capacity: int) -> None:
        table = self.tables[switch]
        table.capacity, table.usable = capacity, capacity - (table.capacity - table.usable)

    def reserve_delegation_id(self, in_use: int) -> None:
        self._last_delegation_id = max(self._last_delegation_id, in_use)

    def detour_bits(self) -> dict[tuple[str, str], float]:
        """What delegated rules put on each link in a period, as far as it has been measured."""
        loads: dict[tuple[str, str], float] = {}
        for delegation in self.delegations.values():
            for link in delegation.route.directed_links():
                loads[link] = loads.get(link, 0) + delegation.bits
        return loads

    def new_delegation_id(self, remote: Table) -> int:
        """Ids go round, so that a marker still on its way never finds its scope reused."""
        taken = {0, *(entry.delegation % order.SCOPES for entry in remote.orphans)}
        if remote.switch in self.real_tables:
            taken.update(guest.id % order.SCOPES for guest in remote.guests)
        while True:
            number = self._last_delegation_id = self._last_delegation_id % _DELEGATION_IDS + 1
            if number not in self.delegations and number % order.SCOPES not in taken:
                return number
