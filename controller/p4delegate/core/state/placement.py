"""Where every rule is. Only a `Change` alters this, so that it always mirrors the switches."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from p4delegate.core.state.rule_set import RuleSet
from p4delegate.core.state.usable_routes import UsableRoutes
from p4delegate.model import order
from p4delegate.model.fabric import BACKUP, LOST, Route
from p4delegate.model.match import EVERYTHING, Match
from p4delegate.model.overlap_index import OverlapIndex
from p4delegate.model.rule import BOTTOM, DEFAULT_RULE, TOP, Rule
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.planning.snapshot import HEADROOM, Exchange
from p4delegate.planning.templates import FoundRegions, TemplateScheme

_UNLIMITED = 1 << 62
_CHUNKS_PER_TABLE = 32  # one by one, every write of a burst would wait for a move
_PAGE_IDS = 2**24 - 1
STEP = 256
"""The most rules that move at once. That takes the core about as long as 250 inserts."""

# Sets are dicts throughout: their order is repeatable, and so is every decision.


class PlacedRule:
    """A rule, and the pages that hold it."""

    __slots__ = (
        *("bits", "born", "group", "heat", "is_new", "is_pinned", "label"),
        *("match", "owner", "pages", "rank", "rule"),
    )

    def __init__(self, rule: Rule, owner: Table, born: int, group: int | None = None) -> None:
        self.rule, self.match, self.rank, self.owner = rule, rule.match, rule.rank, owner
        self.born = born  # the period
        self.group = group  # the port of the packet-in that it answers
        self.is_pinned = bool(owner.pinned) and any(p.contains(rule.match) for p in owner.pinned)
        self.pages: tuple[Page, ...] = ()
        self.is_new = False  # so far it has no entries, and moves without a write
        self.label = order.natural_label(rule.priority)
        self.bits: float | None = None  # in a period, once measured
        self.heat = 0.0  # its recent packets

    @property
    def traffic(self) -> float:
        return self.owner.typical_bits if self.bits is None else self.bits

    def above(self) -> Iterator[PlacedRule]:
        """The higher rules that it overlaps."""
        return (each for each in self.owner.rules.overlapping(self.match) if each.rank > self.rank)

    def below(self) -> Iterator[PlacedRule]:
        return (each for each in self.owner.rules.overlapping(self.match) if each.rank < self.rank)


@dataclass(eq=False, slots=True)
class Page:
    """Some rules of one table, on one switch. At home, these are the front and the back.

    Any other page has an aggregation rule at home, which sends it the keys of its region.
    """

    owner: Table
    holder: Table
    route: Route
    region: Match = EVERYTHING
    floor: int = TOP
    """The lowest rank that it holds."""
    goal: int = TOP
    """The floor that it is on its way down to."""
    id: int = 0
    """0 at home, and until it is opened."""
    layer: int = 0
    priority: int = 0
    group: int | None = None
    """If set, it holds only rules of this group, which would otherwise be in the front."""
    exchange: Exchange | None = field(default_factory=Exchange)
    """What the planner last asked for. Without one, new rules come here even if home has room."""
    bits: float = 0
    """What its rules carry in a period, as far as it has been measured."""
    members: dict[PlacedRule, None] = field(default_factory=dict)
    alone: tuple[Page] = field(init=False)
    """The pages of a rule that has no copy. They all share this tuple."""

    def __post_init__(self) -> None:
        self.alone = (self,)

    @property
    def is_lost(self) -> bool:
        """Its rules are in no table, and its aggregation rule drops its region's packets."""
        return self.holder.switch == LOST

    @property
    def is_closed(self) -> bool:
        return bool(self.id) and self not in self.holder.guests

    @property
    def is_ahead(self) -> bool:
        """Whether its rules come before those of all ordinary pages."""
        return self is self.owner.front or self.group is not None

    @property
    def cost(self) -> float:
        return self.owner.network.cost(self.route) if self.holder is not self.owner else 0

    @property
    def aggregation(self) -> AggregationEntry:
        home = self.owner.name, self.owner.switch
        return AggregationEntry(*home, self.region, self.id, self.priority, self.layer, self.route)

    def entry(self, rule: PlacedRule) -> RuleEntry:
        owner = self.owner
        priority = rule.label + order.FRONT if self.priority == order.FRONT else rule.label
        return RuleEntry(owner.name, self.holder.switch, owner.switch, rule.rule, self.id, priority)


class Stop(NamedTuple):
    """A page, with the floor that it has or would have."""

    value: int
    mask: int
    floor: int
    page: Page

    @staticmethod
    def at(page: Page, floor: int) -> Stop:
        return Stop(*page.region, floor, page)


Layout = Sequence[Stop]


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


by_heat = attrgetter("heat")
by_traffic = attrgetter("traffic")


class Slots:
    """One real table of one switch, as a place for entries."""

    def __init__(self, switch: str, capacity: int, *, has_spare: bool, is_bounded: bool) -> None:
        self.switch, self.capacity = switch, capacity
        self.has_spare = has_spare
        """One slot may stay free, or nothing could be made before something is broken."""
        self.is_bounded = is_bounded
        """If not, only planners heed the capacity."""
        self.used = 0
        self.unwritten = 0
        """The used slots whose new rules are yet to be written."""
        self.guests: dict[Page, None] = {}
        self.orphans: dict[str, list[Entry]] = {}
        """The entries of guests whose switch is down, by that switch."""

    @property
    def usable(self) -> int:
        return self.capacity - self.has_spare

    @property
    def free(self) -> int:
        """Negative while the spare slot is in use."""
        return self.capacity - self.has_spare - self.used if self.is_bounded else _UNLIMITED

    @property
    def vacant(self) -> int:
        """The slots that are really empty at this point of a change."""
        return self.free + self.has_spare + self.unwritten

    @property
    def ample(self) -> int:
        """The free slots that optional moves may take."""
        return self.free - self.capacity // HEADROOM

    @property
    def chunk(self) -> int:
        """How many slots are freed at once."""
        return min(self.capacity // _CHUNKS_PER_TABLE or 1, STEP)


class Table(Slots):
    """The same, as the owner of an application's rules.

    The front holds, with each of its rules, every higher rule that overlaps it.
    """

    def __init__(self, placement: Placement, switch: str, capacity: int, **slots: bool) -> None:
        super().__init__(switch, capacity, **slots)
        self.placement, self.name, self.network = placement, placement.name, placement.network
        self.lookup, self.layers = placement.lookup, placement.policy.layers
        self.pinned = placement.policy.pinned.get(switch, ())
        self.aggregation_slots = int(not self.lookup.has_directory)
        self.typical_bits = 0.0
        """What one of its rules carries in a period, on average."""
        self._begin()

    def forget(self) -> list[PlacedRule]:
        """Makes it a table without rules, and gives those. Their entries' slots stay in use."""
        rules = list(self.rules)
        for page in list(self.pages):
            page.holder.used -= len(page.members) * page.is_lost
            self.deregister(page)
        self._begin()
        return rules

    def _begin(self) -> None:
        self.rules, self.births = RuleSet[PlacedRule](), Counter[int]()
        self.measured_rules, self.measured_bits = 0, 0.0
        self.front = Page(self, self, Route((self.switch,), ()), priority=order.FRONT)
        has_back = self.lookup is not order.Lookup.EXACT
        self.back = Page(self, self, self.front.route) if has_back else self.front
        self.pages: list[Page] = []
        """The remote ones, in the order in which a packet meets them."""
        self.layout: Layout = []
        self.lowest_ahead, self.highest_behind = TOP, BOTTOM
        """Bounds on the ranks in the front and outside it. They spare most rules a query."""
        self.incoming: tuple[Page, ...] = ()
        """The pages of the layout that was planned last."""
        self.most_rules = math.inf
        """With more, that layout does not fit, and the way to it ends."""
        self.is_hurrying = False
        """Whether each insert takes a step towards the pages' goals."""
        self.shortcuts: dict[Match, Shortcut] = {}
        self.shortcut_index = OverlapIndex[Shortcut]()
        self.unflushed: list[PlacedRule] | None = None
        """The rules that are younger than some packet on a detour. None if they are many."""
        self.flushed_up_to = 0
        """The id of the youngest rule that is not among those."""

    @property
    def is_laid_out(self) -> bool:
        """Whether its pages are planned from its rules, and not chosen from templates."""
        is_plain = self.lookup is not order.Lookup.PREFIX and self.rules.is_plain
        return not is_plain and self.placement.policy.may_cut

    @property
    def routes(self) -> tuple[Route, ...]:
        """To the switches that could take a further page, the cheapest first."""
        peers = self.placement.real_tables
        return tuple(
            route
            for route in self.network.routes(self.switch)
            if (remote := peers.get(route.remote)) and len(remote.guests) < order.SCOPES // 2
        )

    @property
    def most_pages(self) -> int:
        """A directory keeps two entries free: for a successor, and for the last resort."""
        if self.lookup.has_directory:
            return order.DIRECTORY_SIZE - 2
        return self.capacity * self.has_spare if self.is_bounded else _UNLIMITED

    @property
    def at_home(self) -> int:
        return sum(len(page.members) for page in {self.front, self.back})

    @property
    def is_overdrawn(self) -> bool:
        """Only a table of nothing but aggregation rules may keep its spare slot."""
        return self.free < 0 and self.used > self.aggregation_slots * len(self.pages)

    @property
    def overhead(self) -> int:
        """The slots of its copies and aggregation rules."""
        away = sum(len(page.members) + self.aggregation_slots for page in self.pages)
        return self.at_home + away - len(self.rules)

    def slots_for(self, entry: Entry) -> int:
        if isinstance(entry, Stray) and entry.is_in_directory:
            return 0
        return self.aggregation_slots if isinstance(entry, AggregationEntry) else 1

    def shortcuts_of(self, rule: PlacedRule) -> list[Shortcut]:
        near = self.shortcut_index.overlapping(rule.match) if self.shortcuts else ()
        return [each for each in near if each.rule is rule]

    def link(self, rule: PlacedRule) -> None:
        self.rules.add(rule)
        self.placement.rules[rule.rule.id] = rule
        self.births[rule.born] += 1
        self._rate(rule, 1)

    def unlink(self, rule: PlacedRule) -> None:
        self.rules.remove(rule)
        del self.placement.rules[rule.rule.id]
        self.births[rule.born] -= 1
        if not self.births[rule.born]:
            del self.births[rule.born]
        self._rate(rule, -1)

    def measure(self, rule: PlacedRule, bits: float) -> None:
        self._rate(rule, -1)
        rule.pages[0].bits += bits - (rule.bits or 0)
        rule.bits = bits
        self._rate(rule, 1)

    def put(self, rule: PlacedRule, pages: tuple[Page, ...]) -> None:
        """From wherever the rule is now, if anywhere."""
        for page in rule.pages:
            del page.members[rule]
            page.holder.used -= 1
            page.holder.unwritten -= rule.is_new
        for page in pages:
            page.members[rule] = None
            page.holder.used += 1
            page.holder.unwritten += rule.is_new
        if rule.bits:
            for some, sign in (rule.pages, -1), (pages, 1):
                for page in some[:1]:
                    page.bits = max(0, page.bits + sign * rule.bits)
        rule.pages = pages
        if pages and pages[0].is_ahead:
            self.lowest_ahead = min(self.lowest_ahead, rule.rank)
        if pages and pages[0] is not self.front:
            self.highest_behind = max(self.highest_behind, rule.rank)

    def tighten_bounds(self) -> None:
        has_any = any(page.members for page in (self.front, *self.pages) if page.is_ahead)
        rules = self.rules.upwards(self.lowest_ahead) if has_any else ()
        self.lowest_ahead = next((r.rank for r in rules if r.pages[0].is_ahead), TOP)
        has_any = len(self.front.members) < len(self.rules)
        rules = self.rules.downwards(self.highest_behind + 1) if has_any else ()
        self.highest_behind = next((r.rank for r in rules if r.pages[0] is not self.front), BOTTOM)

    def register(self, page: Page) -> None:
        self.pages.append(page)
        page.holder.guests[page] = None
        self.placement.pages[page.id] = page
        self.rearrange()

    def deregister(self, page: Page) -> None:
        self.pages.remove(page)
        del page.holder.guests[page], self.placement.pages[page.id]
        self.rearrange()

    def rearrange(self) -> None:
        """After a page's floor or priority has changed."""
        self.pages.sort(key=lambda page: (-page.priority, page.id))
        self.layout = [Stop.at(page, page.floor) for page in self.pages]

    def file(self, shortcut: Shortcut) -> None:
        self.shortcuts[shortcut.match] = shortcut
        self.shortcut_index.add(shortcut, shortcut.match)

    def unfile(self, shortcut: Shortcut) -> None:
        del self.shortcuts[shortcut.match]
        self.shortcut_index.remove(shortcut)

    def _rate(self, rule: PlacedRule, sign: int) -> None:
        if rule.bits is not None:
            self.measured_rules += sign
            self.measured_bits += sign * rule.bits


@dataclass(frozen=True, slots=True)
class Policy:
    """What the operator allows."""

    scheme: TemplateScheme
    pinned: Mapping[str, tuple[Match, ...]]
    """By switch: the rules inside these never leave."""
    layers: int
    cascades: bool
    is_bounded: bool

    @property
    def may_cut(self) -> bool:
        """Whether a page may have any region, and not only a given template's."""
        return isinstance(self.scheme, FoundRegions)


class Placement:
    """The tables of one name, on all the switches that have it. Rules move only among these."""

    def __init__(
        self,
        name: str,
        capacities: Mapping[str, int],
        network: UsableRoutes,
        lookup: order.Lookup,
        policy: Policy,
    ) -> None:
        self.name, self.network, self.lookup, self.policy = name, network, lookup, policy
        self.real_tables: dict[str, Table] = {}
        """By switch."""
        for switch, size in capacities.items():
            can_share = bool(network.fabric.link_ports(switch)) and len(capacities) > 1
            # A table of two gives up a slot only to get an aggregation rule into it.
            largest = size if lookup.has_directory else max(capacities.values())
            has_spare = can_share and size > 1 and largest > 2 and lookup is not order.Lookup.EXACT
            self.real_tables[switch] = Table(
                self,
                switch,
                size,
                has_spare=has_spare and policy.is_bounded,
                is_bounded=policy.is_bounded,
            )
        self.tables = dict(self.real_tables)
        for virtual in [LOST] if policy.is_bounded else [LOST, BACKUP]:
            self.tables[virtual] = Table(self, virtual, 0, has_spare=False, is_bounded=False)
        self.rules: dict[int, PlacedRule] = {}
        self.pages: dict[int, Page] = {}
        self.period = self.last_rule_id = self.last_page_id = 0
        self.is_recovering = False
        """If so, some tables are half built, and only the recovery may move rules."""

    def detour_bits(self) -> dict[tuple[str, str], float]:
        """What delegated rules put on each link in a period, as far as it has been measured."""
        loads: dict[tuple[str, str], float] = {}
        for page in self.pages.values():
            for link in page.route.directed_links():
                loads[link] = loads.get(link, 0) + page.bits
        return loads

    def new_page_id(self, holder: Table) -> int:
        """Ids go round, so that a marker still on its way never finds its scope reused."""
        taken = {0, *(e.delegation % order.SCOPES for its in holder.orphans.values() for e in its)}
        if holder.switch in self.real_tables:
            taken.update(guest.id % order.SCOPES for guest in holder.guests)
        while True:
            number = self.last_page_id = self.last_page_id % _PAGE_IDS + 1
            if number not in self.pages and number % order.SCOPES not in taken:
                return number
