"""Where the rules of one table are.

A *pool* is the real tables of one name, on all the switches that have it. Each of those switches is
also the *owner* of the rules that its application has written. An owner's rule is in one *place*:
at home, or in a *delegation*, which is an aggregation rule with the remote rules behind it. All of
an owner's delegations to one switch make up a *page*.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from p4delegate.core.state.cells import Cells
from p4delegate.core.state.dead_ends import DeadEnds
from p4delegate.core.state.ranks import Ranks
from p4delegate.core.state.recent import RecentWrites
from p4delegate.core.state.routes import Tier, UsableRoutes
from p4delegate.core.state.rule_index import RuleIndex
from p4delegate.core.state.usage import Calendar, Usage
from p4delegate.core.state.waiting import Waiting
from p4delegate.model.cover import Cover, Selector
from p4delegate.model.fabric import BACKUP, LOST, Route, lost_route
from p4delegate.model.match import Match
from p4delegate.model.overlap_index import OverlapIndex
from p4delegate.model.rule import Rule
from p4delegate.model.writes import HOME_SCOPE, MOST_PAGES, AggregationRule, Detour, Grace
from p4delegate.planning.layout.degrading import DroppedGroup
from p4delegate.planning.layout.problem import Layout
from p4delegate.planning.snapshot import Exchange
from p4delegate.planning.templates import FoundRegions, TemplateScheme

STEP = 500
"""The most rules that move at once. A write to the same table waits for as long as that takes."""
_UNLIMITED = 1 << 40
_SMALLEST_WITH_A_SPARE = 3


@dataclass(frozen=True, slots=True)
class Policy:
    """What kind of table a pool has, and what the settings allow."""

    has_priorities: bool
    """If not, a rule's rank is its priority: the length of its prefix, plus one."""
    has_prefixes: bool
    key_bits: int
    aggregation_slots: int
    """How many slots an aggregation rule takes at home: 1 or 0."""
    counts_rules: bool
    """Whether each rule needs a cell."""
    scheme: TemplateScheme
    pinned: Mapping[str, tuple[Match, ...]]
    max_detours: int
    cascades: bool
    is_bounded: bool

    @property
    def has_fixed_regions(self) -> bool:
        """Whether an aggregation rule must keep to the region of a template."""
        return not isinstance(self.scheme, FoundRegions)


class RealTable:
    """One switch's slots. It keeps one to spare, so that entries can be replaced."""

    spare_share = 0.0
    """The share of its slots that it keeps to spare. With any, even the smallest has one."""

    def __init__(
        self, switch: str, capacity: int, *, is_bounded: bool, is_alone: bool = False
    ) -> None:
        self.switch = switch
        self.is_alone = is_alone
        """Whether no rule could ever come or go. Then it needs no spare slot."""
        self.used = 0
        self.guests: dict[str, Page] = {}
        """The pages that it holds, by owner."""
        self.unattended: dict[tuple[str, int], int] = {}
        """By owner and scope, the entries of switches that are down or are being recovered."""
        self._is_bounded = is_bounded
        self.resize(capacity)

    def resize(self, capacity: int) -> None:
        """Gives it another number of slots."""
        smallest = 1 if self.spare_share else _SMALLEST_WITH_A_SPARE
        needs_a_spare = self._is_bounded and not self.is_alone and capacity >= smallest
        self.capacity = capacity
        self.usable = capacity - needs_a_spare * max(1, int(capacity * self.spare_share))
        """The slots but for the spare one."""

    @property
    def free(self) -> int:
        """The usable slots that are empty. It is negative while the spare one is in use."""
        return self.usable - self.used if self._is_bounded else _UNLIMITED

    @property
    def vacant(self) -> int:
        """The empty slots, the spare one included."""
        return self.capacity - self.used if self._is_bounded else _UNLIMITED


@dataclass(slots=True, eq=False)
class Page:
    """All that one switch holds of one owner's rules."""

    holder: RealTable
    detour: Detour
    delegations: list[Delegation] = field(default_factory=list)
    written: set[Cover] = field(default_factory=set)
    """The covers that the directory has for it."""
    copies: list[RealTable] = field(default_factory=list)
    """In a shared table, the further switches that hold all of its rules."""

    @property
    def holders(self) -> list[RealTable]:
        """All the switches that hold it."""
        return [self.holder, *self.copies]

    @property
    def size(self) -> int:
        """How many rules it holds."""
        return sum(len(each.rules) for each in self.delegations)


@dataclass(slots=True, eq=False)
class Place:
    """Some rules that lie together. A rule that is moving is in two places."""

    page: Page
    rules: dict[int, Rule]


@dataclass(slots=True, eq=False)
class Delegation(Place):
    """An aggregation rule, and the rules that rely on it."""

    id: int
    cover: Cover
    selector: Selector | None = None
    """Says which rules the last layout wants here."""
    group: int | None = None
    """The port whose packet-ins its rules answer, if that is what they have in common."""
    is_assigned: bool = False
    """Whether a planner has chosen it. Then it stays open while it is empty."""
    exchange: Exchange | None = None
    """The planner's terms. With none, all new rules of an assigned region come here."""
    raises: int = 0
    """How often its ceiling has been raised since it was last exact."""

    @property
    def entry(self) -> AggregationRule:
        """What the directory has for it."""
        return AggregationRule(self.cover, self.page.detour)


class Move(NamedTuple):
    """A rule whose new entry has been written. The old one goes after a grace period."""

    source: Place
    serial: int


@dataclass(slots=True, eq=False)
class Shortcut:
    """An entry at home for a part of a remote rule, or for keys that match no rule."""

    entry: Rule
    key: int
    """The key of a packet that it was cut for."""
    saving: int
    """The detours that this key would take without it."""
    heat: float = 0
    """The detours that it has lately spared, or would have."""
    last_hit: int = 0
    owns_its_cell: bool = False
    """Whether it has a cell only to measure its heat. Otherwise it counts on its rule's."""


@dataclass(slots=True)
class Migration:
    """The way to a planned layout."""

    layout: Layout
    moves: dict[tuple[str, str], list[int]]
    """The rules that have yet to go from one switch to another."""
    regrouped: set[Page] = field(default_factory=set)
    """The pages whose aggregation rules have been made anew since the last move."""


class Offer(NamedTuple):
    """A switch that an owner may give further rules to."""

    holder: RealTable
    route: Route
    tier: Tier


class Owner:
    """One switch's rules in one table."""

    def __init__(self, pool: Pool, switch: str, cells: Cells) -> None:
        self.pool = pool
        self.switch = switch
        self.table = pool.table_of(switch)
        self.pinned = pool.policy.pinned.get(switch, ())
        self.is_active = True
        """False while the switch is down or being recovered. Then its entries are left alone."""
        self.index = RuleIndex()
        self.ranks = Ranks()
        self.cells = cells
        self.usage = Usage(pool.calendar)
        self.groups: dict[int, int] = {}
        """For the rules that answer a packet-in, the port that it came from."""

        self.where: dict[int, Place] = {}
        """Each rule's place, the oldest rule first. For one that is moving, it is the new place."""
        self.home = Place(Page(self.table, Detour(Route((switch,), ()), HOME_SCOPE, 0)), {})
        self.pages: dict[str, Page] = {}
        """By remote switch."""
        self.lost = Page(pool.nowhere, Detour(lost_route(switch), HOME_SCOPE, 0))
        """The page of the degraded rules. It has no entries, and its aggregation rules drop."""
        self.delegations: list[Delegation] = []
        """Those of `pages`, in the order in which admission tries them."""
        self.shortcuts: dict[Match, Shortcut] = {}
        self.shortcut_index = OverlapIndex[Match]()

        self.moving: dict[int, Move] = {}
        self.recent = RecentWrites(pool.policy.key_bits if pool.policy.has_prefixes else 0)
        self.retired = Waiting[tuple[Detour, bool]]()
        """Detours that packets on their way may have taken, and whether each has its permits."""

        self.writes = 0
        """How many rules its application has written, or failures and drains have displaced."""
        self.planned: list[tuple[Selector, str]] = []
        """Where the last layout wants new rules."""
        self.has_widened = False
        """Whether an aggregation rule has been opened or widened since the last plan."""
        self.migration: Migration | None = None
        self.misplaced_pins: list[int] = []
        """The pinned rules that were found on other switches."""
        self.restoring: list[int] = []
        """The degraded rules, with the one that is to get the next free slot at the end."""
        self.lost_has_changed = False
        """Whether the aggregation rules that drop may be wider than they need to be."""
        self.narrowing: Iterator[list[DroppedGroup] | None] | None = None
        """The search for narrower aggregation rules that drop, while it is under way."""
        self.dead_ends = DeadEnds()
        self.may_restore = False
        """Whether there may be a slot for a degraded rule that has not been tried yet."""
        self.checked_version = -1
        """That of the routes, when its pages were last checked against them."""
        self._offers: tuple[int, list[Offer]] = -1, []

    def __len__(self) -> int:
        return len(self.where)

    def __bool__(self) -> bool:
        return True

    @property
    def has_flows(self) -> bool:
        """Whether its rules hardly overlap, so that templates suit them."""
        policy = self.pool.policy
        return policy.has_fixed_regions or (self.index.has_flows and not policy.has_prefixes)

    @property
    def homes(self) -> Sequence[Owner]:
        """The owners whose packets meet its rules, and whose shortcuts stand in for them."""
        return (self,)

    @property
    def source(self) -> Owner:
        """The owner that places the entries which its packets meet."""
        return self

    @property
    def own_bits(self) -> int:
        """The bits that its switch adds to every key."""
        return 0

    @property
    def is_uneven(self) -> bool:
        """Whether it needs a layout even if that spares no detour."""
        return False

    @property
    def needs_no_layout(self) -> bool:
        """Whether no layout could spare a detour."""
        return not self.delegations

    def room_on(self, table: RealTable) -> int:
        """Returns how many of its rules a layout may put on another switch."""
        page = self.pages.get(table.switch)
        return table.free + (page.size if page else 0)

    def aggregation_rules(self) -> Mapping[AggregationRule, Delegation]:
        """Returns what its directory holds, each with the rules behind it."""
        return {each.entry: each for each in (*self.delegations, *self.lost.delegations)}

    def aggregation_rules_for(self, key: int) -> list[AggregationRule]:
        """Returns those that may send a key on a detour."""
        return [each.entry for each in self.delegations if each.cover.region.has(key)]

    def grace(self) -> Grace:
        """Returns the wait for all lookups that are under way in its table."""
        routes = [each.route for each in self.detours() if each.route.remote != BACKUP]
        # Even without any detour, a packet may be between the table and the directory.
        return Grace(
            self.switch, frozenset(routes or [self.home.page.detour.route]), len(routes) or 1
        )

    def count(self) -> int:
        """Returns how many rules its application has."""
        return len(self.where)

    def has_rule(self, rule_id: int) -> bool:
        """Returns whether a rule is one of its own."""
        return rule_id in self.where

    def has_at_home(self, rule_id: int) -> bool:
        """Returns whether its own switch holds the entry with this id."""
        return rule_id in self.home.rules

    def rule(self, rule_id: int) -> Rule:
        """Returns one of its rules."""
        return self.where[rule_id].rules[rule_id]

    def rules(self) -> list[Rule]:
        """Returns all its rules, the oldest first."""
        return [place.rules[rule_id] for rule_id, place in self.where.items()]

    def places_of(self, rule_id: int) -> list[Place]:
        """Returns a rule's place, and the former one too while it is moving."""
        move = self.moving.get(rule_id)
        return [self.where[rule_id], move.source] if move else [self.where[rule_id]]

    def places_on(self, table: RealTable) -> list[Place]:
        """Returns those whose entries are in a table."""
        if table is self.table:
            return [self.home]
        return list(self.pages[table.switch].delegations) if table.switch in self.pages else []

    def resting(self, place: Place) -> Iterator[Rule]:
        """Yields the rules of a place that are not moving, the last to arrive first."""
        return (rule for rule in reversed(place.rules.values()) if rule.id not in self.moving)

    def is_pinned(self, rule: Rule) -> bool:
        """Returns whether the config keeps the rule at home."""
        return bool(self.pinned) and any(pin.contains(rule.match) for pin in self.pinned)

    def degraded(self) -> int:
        """Returns how many of its rules are in no table."""
        if not self.lost.delegations:
            return 0
        return self.lost.size - sum(move.source.page is self.lost for move in self.moving.values())

    def shortcuts_of(self, rule: Rule) -> list[Shortcut]:
        """Returns the shortcuts that stand in for a rule."""
        near = map(self.shortcuts.__getitem__, self.shortcut_index.overlapping(rule.match))
        return [each for each in near if each.entry.id == rule.id] if self.shortcuts else []

    def has_a_shortcut_for(self, key: int) -> bool:
        """Returns whether a shortcut spares this key all detours."""
        return self.shortcut_for(key) is not None

    def shortcut_for(self, key: int) -> Shortcut | None:
        """Returns a shortcut that matches this key."""
        key |= self.own_bits
        near = self.shortcut_index.overlapping(Match(key, -1)) if self.shortcuts else ()
        return next((self.shortcuts[each] for each in near if each.has(key)), None)

    def detours(self) -> list[Detour]:
        """Returns every detour that a packet can be on."""
        retired = [detour for detour, is_permitted in self.retired.items if is_permitted]
        return [page.detour for page in self.pages.values()] + retired

    def offers(self, tier: Tier, *, even_if_unsure: bool = False) -> list[Offer]:
        """Returns the switches that may get further rules, up to a tier, the cheapest first."""
        pool = self.pool
        if self._offers[0] != pool.network.version:
            self._offers = pool.network.version, self._find_offers()
        return [
            offer
            for offer in self._offers[1]
            if offer.tier <= tier and (even_if_unsure or offer.holder.switch not in pool.unsure)
        ]

    def sort_delegations(self) -> None:
        """Lists its delegations anew: the cheapest first, and of those the narrowest."""
        self.delegations = sorted(
            (each for page in self.pages.values() for each in page.delegations),
            key=lambda each: (each.page.detour.route.cost, -each.cover.region.mask.bit_count()),
        )

    def note_pages_changed(self) -> None:
        """Has the offers worked out anew, since a switch is offered by its page's route."""
        self._offers = -1, []

    def _find_offers(self) -> list[Offer]:
        network = self.pool.network
        routes = {name: page.detour.route for name, page in self.pages.items() if name != BACKUP}
        if len(self.pages) + len(self.retired.items) < MOST_PAGES:
            routes = {route.remote: route for route in network.routes(self.switch)} | routes
        offers = (
            Offer(self.pool.tables[name], route, network.tier(route))
            for name, route in routes.items()
            if name in self.pool.tables
        )
        return sorted(offers, key=lambda offer: (offer.tier, offer.route.cost))


class Pool:
    """The tables of one name. Rules move only among these."""

    def __init__(
        self, name: str, capacities: Mapping[str, int], network: UsableRoutes, policy: Policy
    ) -> None:
        self.name = name
        self.network = network
        self.policy = policy
        self.calendar = Calendar()
        self.tables = {
            switch: RealTable(
                switch,
                capacity,
                is_bounded=policy.is_bounded,
                is_alone=len(capacities) == 1 or not network.fabric.link_ports(switch),
            )
            for switch, capacity in capacities.items()
        }
        self.nowhere = RealTable(LOST, 0, is_bounded=False)
        self.backup = RealTable(BACKUP, 0, is_bounded=False)
        self.owners = {switch: Owner(self, switch, Cells(0)) for switch in capacities}
        self.unsure: frozenset[str] = frozenset()
        """The switches whose tables may not be as the core has them. They get no write."""
        self.last_serial = 0
        """Numbers the delegations and the moves."""
        self.last_scope = HOME_SCOPE

    def table_of(self, owner: str) -> RealTable:
        """Returns an owner's own table."""
        return self.tables[owner]

    def homes(self) -> dict[str, Owner]:
        """Returns the owners that are switches, by name."""
        return {name: self.owners[name] for name in self.tables}

    def next_serial(self) -> int:
        """Returns a number that has not been used."""
        self.last_serial += 1
        return self.last_serial

    def is_ready(self, owner: Owner) -> bool:
        """Returns whether an owner's entries may be written."""
        is_sure = owner.switch not in self.unsure and self.unsure.isdisjoint(owner.pages)
        return owner.is_active and is_sure and owner.switch not in self.network.obstacles.down

    def is_at_hand(self, owner: Owner) -> bool:
        """Returns whether another owner's event may move its rules. Its detours must all work."""
        return self.is_ready(owner) and all(self.network.works(d.route) for d in owner.detours())

    def note_room(self) -> None:
        """Gives degraded rules another try, since a slot may have come within their reach."""
        for owner in self.owners.values():
            owner.may_restore = bool(owner.lost.delegations)

    def is_restoring(self) -> bool:
        """Returns whether degraded rules may yet want all the free slots, and so come first."""
        waiting = [each for each in self.owners.values() if each.may_restore]
        wanted = sum(each.degraded() for each in waiting if self.is_ready(each))
        down = self.network.obstacles.down
        free = (max(0, table.free) for name, table in self.tables.items() if name not in down)
        return wanted > 0 and wanted + STEP >= sum(free)
