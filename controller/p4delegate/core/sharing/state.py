"""The owner of a shared table's entries, and its members."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from p4delegate.core.sharing.union import Union
from p4delegate.core.state.cells import Cells
from p4delegate.core.state.classes import Classes
from p4delegate.core.state.placement import Delegation, Owner, Policy, Pool, RealTable
from p4delegate.core.state.routes import Obstacles, Tier, UsableRoutes
from p4delegate.core.state.waiting import Waiting
from p4delegate.model.fabric import Fabric, Route
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule
from p4delegate.model.sharing import SHARED, entry_id_of, members_field
from p4delegate.model.writes import AggregationRule, Detour, Grace

_SLACK = 1.04  # a layout may give a switch this many times its share, or groups could not be packed
_UNEVEN = 1.12  # times its share; a page that has grown to this calls for a new layout
_SHORTCUTS_SHARE = 1 / 12  # of each table; copies leave this to shortcuts and to new rules
_SPARE_SHARE = 1 / 64  # with priorities, a member that joins entries needs slots to replace them


class SharedRoutes(UsableRoutes):
    """Adds a route from the shared owner to each member that the others can ask.

    If failures cut the members into groups, that is those of the largest group. Of these, a member
    that is too many hops away from another is not welcome.
    """

    def __init__(self, network: UsableRoutes, members: Sequence[str]) -> None:
        self._network = network
        self._members = members
        self._may_use_full_links = True
        self._known_version = -1
        self._ways: dict[str, dict[str, Route]] = {}
        self._largest_group: set[str] = set()
        self._central: set[str] = set()
        """The members that all of that group can ask."""
        self._within_reach: set[str] = set()
        """The largest group if nothing had failed."""

    @property
    def obstacles(self) -> Obstacles:  # type: ignore[override]
        """They are the whole network's."""
        return self._network.obstacles

    @property
    def fabric(self) -> Fabric:  # type: ignore[override]
        """It is the whole network's."""
        return self._network.fabric

    @property
    def version(self) -> int:  # type: ignore[override]
        """It rises whenever the answers given here may change."""
        return self._network.version

    def works(self, route: Route) -> bool:
        """Returns whether packets get round the route, as far as is known."""
        if route.switches[0] != SHARED:
            return super().works(route)
        self._look_again()
        return route.remote in self._largest_group

    def is_welcome(self, route: Route) -> bool:
        """Returns False if the entries behind the route are to be placed elsewhere."""
        is_ours = route.switches[0] == SHARED
        return super().is_welcome(route) and (not is_ours or route.remote in self._central)

    def may_hold_copies(self, member: str) -> bool:
        """Returns whether a member may have copies. Nobody need be able to ask it."""
        obstacles = self.obstacles
        is_out_of_use = member in obstacles.down or member in obstacles.drained
        return not (is_out_of_use or member in self.fabric.barred)

    def possible_holders(self) -> set[str]:
        """Returns the members that would be welcome if none were too many hops away."""
        is_welcome = super().is_welcome
        return {name for name in self._members if is_welcome(route_to(name))}

    def is_within_reach(self, member: str) -> bool:
        """Returns whether a member can ask the holders, at least while nothing has failed."""
        self._look_again()
        return member in self._within_reach

    def routes(self, home: str) -> tuple[Route, ...]:
        """Returns the shared owner's routes to the members that may hold its entries."""
        routes = (route_to(name) for name in self._members) if home == SHARED else ()
        return tuple(filter(self.is_welcome, routes))

    def ways_from(self, member: str) -> Mapping[str, Route]:
        """Returns the best route that works from a member to each other, even an unwelcome one."""
        self._look_again()
        return self._ways.get(member, {})

    def _look_again(self) -> None:
        if self._known_version == self.version:
            return
        self._known_version = self.version
        up = [name for name in self._members if name not in self.obstacles.down]
        self._ways = {name: self._network.working_routes(name) for name in up}
        groups = [{name, *self._ways[name]}.intersection(up) for name in up]
        self._largest_group = max(groups, key=len, default=set())
        reaches = ({name, *self._ways[name]} for name in self._largest_group)
        self._central = self._largest_group.intersection(*reaches)
        if len(self._largest_group) == len(self._members):
            self._within_reach = self._largest_group
            return
        at_best = ({name, *self._network.reach_of(name)} for name in self._members)
        self._within_reach = max((each.intersection(self._members) for each in at_best), key=len)


def route_to(member: str) -> Route:
    """Returns the route that stands for all the ways to a member."""
    return Route((SHARED, member), (0,))


class Member(Owner):
    """One switch's rules in a shared table. It places none of them, but has its own shortcuts."""

    def __init__(self, shared: SharedOwner, switch: str, number: int) -> None:
        super().__init__(shared.pool, switch, shared.cells)
        self.shared = shared
        self.number = number
        self.own: dict[int, Rule] = {}
        """Its application's rules, by id. `index` has them too."""
        self.ways: dict[str, Detour] = {}
        """The detours that have their permits, by the member that they lead to."""
        self.directory: dict[AggregationRule, Delegation] = {}
        self.left_cells = Waiting[int]()
        """Those of entries that it has left, and others still use. They are yet to be cleared."""

    @property
    def is_up(self) -> bool:
        """Whether its switch can be written to."""
        return self.switch not in self.pool.network.obstacles.down

    @property
    def is_out_of_reach(self) -> bool:
        """Whether the links and `max_hops` keep its packets from the entries for good."""
        return not self.shared.pool.network.is_within_reach(self.switch)

    @property
    def has_flows(self) -> bool:
        """A shared table is no planner's to plan."""
        return False

    @property
    def source(self) -> Owner:
        """The owner that places the entries which its packets meet."""
        return self.shared

    @property
    def own_bits(self) -> int:
        """With priorities, its packets have its bit among the members'."""
        policy = self.pool.policy
        return 1 << policy.key_bits + self.number if policy.has_priorities else 0

    def aggregation_rules(self) -> Mapping[AggregationRule, Delegation]:
        """Returns what its directory holds, each with the entries behind it."""
        return self.directory

    def aggregation_rules_for(self, key: int) -> list[AggregationRule]:
        """Returns those that may send a key on a detour."""
        return [e for e in self.directory if e.cover.region.has(key) and e.detour.route.hops]

    def detours(self) -> list[Detour]:
        """Returns every detour that a packet can be on."""
        return [*self.ways.values(), *super().detours()]

    def grace(self) -> Grace:
        """A probe also stays behind the packets that take only the first part of its route."""
        routes = {each.route for each in self.detours()}
        parts = {route.ports[:hops] for route in routes for hops in range(route.hops)}
        longest = [route for route in routes if route.ports not in parts]
        rounds = min(len(routes), 1 + self.shared.most_detours())
        return Grace(self.switch, frozenset(longest or [self.home.page.detour.route]), rounds or 1)

    def count(self) -> int:
        """Returns how many rules its application has."""
        return len(self.own)

    def has_rule(self, rule_id: int) -> bool:
        """Returns whether a rule is one of its own."""
        return rule_id in self.own

    def has_at_home(self, rule_id: int) -> bool:
        """Returns whether its own switch holds the entry with this id."""
        place = self.shared.where.get(rule_id)
        return place is not None and self.table in place.page.holders

    def rule(self, rule_id: int) -> Rule:
        """Returns one of its rules."""
        return self.own[rule_id]

    def rules(self) -> list[Rule]:
        """Returns all its rules. Of two that overlap, the older comes first."""
        return list(self.own.values())

    def unreachable(self) -> int:
        """Returns how many of its rules have entries that its packets cannot get to."""
        dropping = {its for entry, its in self.directory.items() if not entry.detour.route.hops}
        if not dropping:
            return 0
        where = self.shared.where
        return sum(where[entry_id_of(rule_id)] in dropping for rule_id in self.own)


class SharedOwner(Owner):
    """The owner of a shared table's entries. Its own table has no slot."""

    pool: SharedPool

    def __init__(self, pool: SharedPool, cells: Cells, classes: int) -> None:
        super().__init__(pool, SHARED, cells)
        self.members = {name: Member(self, name, number) for name, number in pool.numbers.items()}
        self.union = Union(list(self.members), pool.policy)
        self.classes = Classes(list(self.members), classes)
        self.is_steady = False
        """Whether it has about as many entries as a period ago."""

    @property
    def homes(self) -> Sequence[Member]:
        """The members that are up."""
        return [each for each in self.members.values() if each.is_up]

    @property
    def has_flows(self) -> bool:
        """A shared table is no planner's to plan."""
        return False

    @property
    def is_uneven(self) -> bool:
        """Whether some member has too few slots left for shortcuts, and for others' copies."""
        pages = self.pages.values()
        if any(page.copies for page in pages):
            return False
        return any(page.size > _UNEVEN / _SLACK * self.room_on(page.holder) for page in pages)

    @property
    def needs_no_layout(self) -> bool:
        """Whether every member can have a copy of everything."""
        return all(len(self) <= room_for_copies(each) for each in self._usual_holders())

    def room_on(self, table: RealTable) -> int:
        """Returns a member's share of the entries. A last resort has room for all that it can."""
        holders = self._usual_holders()
        if table not in holders:
            return table.usable
        share = len(self) * table.usable / max(1, sum(each.usable for each in holders))
        return min(table.usable, math.ceil(_SLACK * share) + 1)

    def grace(self) -> Grace:
        """Returns the wait for the lookups that are under way on all members."""
        waits = [member.grace() for member in self.homes]
        routes = frozenset(route for wait in waits for route in wait.routes)
        return Grace(SHARED, routes, max((wait.rounds for wait in waits), default=0))

    def most_detours(self) -> int:
        """Returns a number of pages that no key lies within more of.

        It sorts the regions into layers whose regions do not overlap, unless they share a page.
        """
        layers: list[list[Delegation]] = []
        for each in sorted(self.delegations, key=lambda its: its.cover.region.mask.bit_count()):
            if layer := next((its for its in layers if _lies_apart(each, its)), None):
                layer.append(each)
            else:
                layers.append([each])
        return len(layers)

    def _usual_holders(self) -> list[RealTable]:
        return [offer.holder for offer in self.offers(Tier.ORDINARY, even_if_unsure=True)]


def room_for_copies(table: RealTable) -> int:
    """Returns how many slots of a table pages and their copies may fill together."""
    return table.usable - math.ceil(table.capacity * _SHORTCUTS_SHARE)


def _lies_apart(delegation: Delegation, layer: list[Delegation]) -> bool:
    region: Match = delegation.cover.region
    return not any(e.page is not delegation.page and e.cover.region.overlaps(region) for e in layer)


class SharedPool(Pool):
    """The tables of one name, if they are shared. Its owners are the members, and `shared`."""

    network: SharedRoutes

    def __init__(
        self,
        name: str,
        capacities: Mapping[str, int],
        network: UsableRoutes,
        policy: Policy,
        numbers: Mapping[str, int],
    ) -> None:
        """`numbers` has each member's."""
        super().__init__(name, capacities, SharedRoutes(network, sorted(capacities)), policy)
        self.numbers = dict(sorted(numbers.items()))
        self.members_field = members_field(policy.key_bits)
        self.has_been_recovered = False
        self._no_table = RealTable(SHARED, 0, is_bounded=True)
        for table in self.tables.values():
            table.is_alone = False
            table.spare_share = _SPARE_SHARE if policy.has_priorities else 0
            table.resize(table.capacity)

    def take(self, shared: SharedOwner) -> None:
        """Makes an owner and its members the pool's."""
        self.shared = shared
        self.owners = {**shared.members, SHARED: shared}

    def table_of(self, owner: str) -> RealTable:
        """Returns an owner's own table."""
        return self._no_table if owner == SHARED else self.tables[owner]

    def is_ready(self, owner: Owner) -> bool:
        """Any write may concern every member that is up."""
        down = self.network.obstacles.down
        is_sure = self.tables.keys().isdisjoint(self.unsure - down)
        return self.shared.is_active and is_sure and owner.switch not in down
