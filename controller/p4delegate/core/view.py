"""Everything that others may know of the core. Looking changes nothing, and gives only values."""

import copy
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from collections.abc import Set as AbstractSet
from typing import NamedTuple

from p4delegate.core.lookups import look_up
from p4delegate.core.sharing.state import Member, SharedPool
from p4delegate.core.snapshots import Outlook
from p4delegate.core.state.placement import Delegation, Owner, Page, Pool
from p4delegate.core.state.routes import Obstacles, Tier, UsableRoutes
from p4delegate.model.fabric import BACKUP, Fabric, LinkBits, Route
from p4delegate.model.match import Match, RangeMatch
from p4delegate.model.rule import Action, Rule
from p4delegate.model.sharing import entry_id_of, rule_id_for
from p4delegate.model.writes import HOME_SCOPE, AggregationRule, Detour
from p4delegate.planning.snapshot import Snapshot


class TableUse(NamedTuple):
    """The entries of one real table, and the rules of its switch."""

    capacity: int
    used: int
    rules: int
    """The application's, wherever they are."""
    own: int
    aggregation: int
    degraded: int
    hosted: int
    shortcuts: int


class DelegationFacts(NamedTuple):
    """An aggregation rule, and what is behind it."""

    id: int
    table: str
    owner: str
    entry: AggregationRule
    rules: int
    """In a shared table, the entries of all members."""
    bits: float
    """In a period."""

    @property
    def route(self) -> Route:
        """It has no hop if the rules are degraded."""
        return self.entry.detour.route


class SharedEntry(NamedTuple):
    """The entry that stands for a member's rule."""

    holders: list[str]
    """Its page's own switch, and then those that have copies. There is none if it is degraded."""
    class_number: int
    members: list[str]
    """Those that have a rule of its key."""
    inner_entries: int
    """How many longer prefixes of other members give this member the same rule's action."""


class Whereabouts(NamedTuple):
    """Where one rule lies."""

    delegation: DelegationFacts | None
    """None if it is at home."""
    shortcuts: int
    is_pinned: bool
    is_in_a_delegated_region: bool
    shared: SharedEntry | None = None


class SharedPage(NamedTuple):
    """Some entries of a shared table that lie together."""

    entries: int
    holders: list[str]
    """The page's own switch, and then those that have copies."""


class SharingFacts(NamedTuple):
    """The state of a shared table."""

    members: dict[str, int]
    """Each with its number."""
    entries: int
    """Copies and shortcuts do not count."""
    classes: int
    class_slots: int
    pages: list[SharedPage]

    @property
    def copies(self) -> int:
        """How many slots hold a further copy of an entry."""
        return sum(page.entries * (len(page.holders) - 1) for page in self.pages)

    @property
    def fewest_holders(self) -> int:
        """How many switches hold each entry at least. It is 0 while some entry has no place."""
        if sum(page.entries for page in self.pages) < self.entries:
            return 0
        return min((len(page.holders) for page in self.pages), default=0)


class View:
    """The core's present state. Tables are named by their keys."""

    def __init__(self, network: UsableRoutes, tables: Mapping[str, Outlook]) -> None:
        self.works = network.works
        self._network = network
        self._tables = tables

    @property
    def fabric(self) -> Fabric:
        """The switches and links."""
        return self._network.fabric

    @property
    def obstacles(self) -> Obstacles:
        """What detours keep away from."""
        return self._network.obstacles

    def tables(self, switch: str) -> list[str]:
        """Returns the delegated tables that a switch has."""
        return [name for name, each in self._tables.items() if switch in each.pool.tables]

    def switches(self) -> dict[str, set[str]]:
        """Returns the switches that have each table."""
        return {name: set(each.pool.tables) for name, each in self._tables.items()}

    def is_ready(self, table: str, switch: str) -> bool:
        """Returns whether an owner is up, with no table in doubt, and so can take an event."""
        outlook = self._tables.get(table)
        owner = outlook and outlook.pool.owners.get(switch)
        return bool(owner and owner.pool.is_ready(owner))

    def has_work(self, table: str, switch: str) -> bool:
        """Returns whether `converge` or a grace period could have anything to do for an owner."""
        owner = self._owner(table, switch)
        if isinstance(owner, Member):  # one does it for all
            return owner is next(iter(owner.shared.homes), None)
        is_waiting = owner.retired.items or owner.cells.freed.items
        return bool(owner.pages or owner.lost.delegations or owner.table.free < 0 or is_waiting)

    def is_migrating(self, table: str, switch: str) -> bool:
        """Returns whether an owner's rules are on their way to a planned layout."""
        return self._owner(table, switch).source.migration is not None

    def sharing(self, table: str) -> SharingFacts | None:
        """Returns the state of a table if it is shared."""
        if not isinstance(pool := self._tables[table].pool, SharedPool):
            return None
        shared = pool.shared
        pages = [
            SharedPage(page.size, _holder_names(page))
            for _, page in sorted(shared.pages.items())
            if page.size
        ]
        return SharingFacts(
            pool.numbers, len(shared), len(shared.classes), shared.classes.size, pages
        )

    def members(self, table: str) -> list[str]:
        """Returns the switches that share a table. There are none if it is not shared."""
        pool = self._tables[table].pool if table in self._tables else None
        return list(pool.numbers) if isinstance(pool, SharedPool) else []

    def cut_off(self, table: str) -> list[str]:
        """Returns the members that are up, and cannot reach every member that may hold entries."""
        if not isinstance(pool := self._tables[table].pool, SharedPool):
            return []
        holders = pool.network.possible_holders()
        names = (member.switch for member in pool.shared.homes)
        return [name for name in names if holders - {name, *pool.network.ways_from(name)}]

    def room_for_a_member(self, table: str, switch: str) -> int:
        """Returns the slots of a shared table that the other members' rules leave to a switch."""
        pool = self._tables[table].pool
        assert isinstance(pool, SharedPool)
        others = (each for name, each in pool.shared.members.items() if name != switch)
        entries = {entry_id_of(rule_id) for each in others for rule_id in each.own}
        offers = pool.shared.offers(Tier.LAST_RESORT, even_if_unsure=True)
        return max(0, sum(offer.holder.usable for offer in offers) - len(entries))

    def could_join(self, table: str, switch: str, match: Match, priority: int) -> bool:
        """Returns whether another member has a rule of this key, which ties with no other entry.

        Of entries that tie, a member may need its own, since it may write them in another order.
        """
        pool = self._tables[table].pool if table in self._tables else None
        if not isinstance(pool, SharedPool):
            return False
        others = (each for name, each in pool.shared.members.items() if name != switch)
        if not (rule_id := next(filter(None, (e.index.find(match, priority) for e in others)), 0)):
            return False
        entry = pool.shared.rule(entry_id_of(rule_id))
        return set(pool.shared.index.ties(entry.match, priority)) <= {entry.id}

    def has_ties(self, table: str, switch: str, match: Match, priority: int) -> bool:
        """Returns whether an owner has a rule of this priority that would overlap a new one."""
        return any(self._owner(table, switch).index.ties(match, priority))

    def classes(self, table: str, switch: str) -> dict[int, Action]:
        """Returns what a switch's table of classes must hold."""
        if not isinstance(member := self._owner(table, switch), Member):
            return {}
        position = member.shared.union.position[switch]
        parts = ((number, its[position]) for number, its in member.shared.classes.choices.items())
        return {number: action for number, action in parts if action}

    def use(self, table: str, switch: str) -> TableUse:
        """Returns how full a table is, and with what. A shared table's entries count as hosted."""
        owner = self._owner(table, switch)
        real = owner.table
        hosted = sum(page.size for page in real.guests.values())
        hosted += sum(n for (name, _), n in real.unattended.items() if name != switch)
        if switch in self.obstacles.down:
            return TableUse(real.capacity, 0, owner.count(), 0, 0, owner.count(), 0, 0)
        if isinstance(owner, Member):
            return TableUse(
                real.capacity,
                real.used,
                owner.count(),
                0,
                sum(each.detour.route.hops > 0 for each in owner.directory),
                owner.unreachable(),
                real.used - len(owner.shortcuts),
                len(owner.shortcuts),
            )
        return TableUse(
            real.capacity,
            real.used,
            len(owner),
            len(owner.home.rules),
            len(owner.delegations),
            owner.degraded(),
            hosted,
            len(owner.shortcuts),
        )

    def detailed_use(self, table: str, switch: str) -> TableUse:
        """Like `use`, but a shared table's entries count as own where the member has their rules.

        This takes a step for each entry on the switch, so it is for reports only.
        """
        use = self.use(table, switch)
        member = self._owner(table, switch)
        if not (isinstance(member, Member) and member.is_up):
            return use
        pages = (page for page in member.shared.pages.values() if member.table in page.holders)
        own = _rules_in(member, (each for page in pages for each in page.delegations))
        return use._replace(own=own, hosted=use.hosted - own)

    def rules_behind(self, facts: DelegationFacts) -> int:
        """Returns how many of its own switch's rules rely on an aggregation rule."""
        owner = self._owner(facts.table, facts.owner)
        if isinstance(owner, Member):
            return _rules_in(owner, [owner.directory[facts.entry]])
        return facts.rules

    def capacity(self, table: str, switch: str) -> int:
        """Returns how many slots a real table has."""
        return self._owner(table, switch).table.capacity

    def usable(self, table: str, capacity: int) -> int:
        """Returns how many entries a shared table may put on a member of this capacity."""
        real = copy.copy(next(iter(self._tables[table].pool.tables.values())))
        real.resize(capacity)
        return real.usable

    def count(self, table: str, switch: str) -> int:
        """Returns how many rules a switch's application has in a table."""
        return self._owner(table, switch).count()

    def used(self, table: str, switch: str) -> int:
        """Returns how many of a table's slots are in use."""
        return self._owner(table, switch).table.used

    def remotes(self, table: str, switch: str) -> dict[str, int]:
        """Returns the switches that a table may delegate to, and the slots that each can use."""
        offers = self._owner(table, switch).source.offers(Tier.LAST_RESORT, even_if_unsure=True)
        return {o.holder.switch: o.holder.usable for o in offers if o.holder.switch != switch}

    def rules(self, table: str, switch: str) -> list[Rule]:
        """Returns an owner's rules, the oldest first."""
        return self._owner(table, switch).rules()

    def find(self, table: str, switch: str, match: Match, priority: int) -> Rule | None:
        """Returns the rule that has this key."""
        owner = self._owner(table, switch)
        rule_id = owner.index.find(match, priority)
        return owner.rule(rule_id) if rule_id else None

    def covering(self, table: str, switch: str, keys: Match) -> list[Rule]:
        """Returns the rules that match all of these keys, in the order in which they win."""
        owner = self._owner(table, switch)
        has_priorities = owner.pool.policy.has_priorities
        near = set(owner.index.overlapping(keys) if has_priorities else _prefixes_of(owner, keys))
        rules = (rule for rule in map(owner.rule, near) if rule.match.contains(keys))
        return sorted(rules, key=lambda rule: rule.precedence, reverse=True)

    def rule(self, table: str, switch: str, rule_id: int) -> Rule | None:
        """Returns one of an owner's rules."""
        owner = self._owner(table, switch)
        return owner.rule(rule_id) if owner.has_rule(rule_id) else None

    def owner_of(self, table: str, rule_id: int) -> str | None:
        """Returns the switch whose rule has this id."""
        owners = self._tables[table].pool.owners.items()
        return next((name for name, owner in owners if rule_id in owner.where), None)

    def cell_limit(self, table: str, switch: str) -> int:
        """Returns a number that is above all the cells that an owner has handed out."""
        return self._owner(table, switch).cells.end

    def whereabouts(self, table: str, switch: str, rule: Rule) -> Whereabouts:
        """Returns where a rule lies."""
        owner = self._owner(table, switch)
        if isinstance(owner, Member):
            return _whereabouts_of_an_entry(owner, rule)
        place = owner.where[rule.id]
        return Whereabouts(
            _facts(owner, place.entry, place) if isinstance(place, Delegation) else None,
            len(owner.shortcuts_of(rule)),
            owner.is_pinned(rule),
            any(each.cover.region.contains(rule.match) for each in owner.delegations),
        )

    def detours_of(self, table: str, switch: str, key: int) -> list[Route]:
        """Returns the detours that a packet with this key takes."""
        owner = self._owner(table, switch)
        return [] if owner.has_a_shortcut_for(key) else look_up(owner, key)[1]

    def shortcut_cell(self, table: str, switch: str, key: int) -> int:
        """Returns the cell of the shortcut that a packet with this key hits, or 0."""
        shortcut = self._owner(table, switch).shortcut_for(key)
        return shortcut.entry.cell if shortcut else 0

    def entries(self, table: str, switch: str) -> dict[int, list[Rule]]:
        """Returns the rules and shortcuts that a real table must hold, by scope."""
        owner = self._owner(table, switch)
        shortcuts = (each.entry for each in owner.shortcuts.values())
        entries = {HOME_SCOPE: [*owner.home.rules.values(), *shortcuts]}
        if isinstance(owner, Member):
            pages = (page for page in owner.shared.pages.values() if owner.table in page.holders)
            places = (each for page in pages for each in page.delegations)
            entries[HOME_SCOPE] += [rule for each in places for rule in each.rules.values()]
            return entries
        for page in owner.table.guests.values():
            rules = [rule for each in page.delegations for rule in each.rules.values()]
            entries[page.detour.scope] = rules
        return entries

    def unattended_scopes(self, table: str, switch: str) -> set[int]:
        """Returns the scopes of a real table whose owners are down, or are being recovered."""
        return {scope for _, scope in self._owner(table, switch).table.unattended}

    def directory(self, table: str, switch: str) -> set[AggregationRule]:
        """Returns the aggregation rules that a switch must hold."""
        return set(self._owner(table, switch).aggregation_rules())

    def delegations(self) -> Iterator[DelegationFacts]:
        """Yields all aggregation rules of the switches that are up, those that drop included."""
        for owner in self._active_owners():
            yield from (_facts(owner, *each) for each in owner.aggregation_rules().items())

    def detours(self, table: str) -> set[Detour]:
        """Returns the detours that need their permits."""
        owners = self._tables[table].pool.homes().values()
        return {detour for owner in owners for detour in owner.detours()}

    def routes(self) -> set[Route]:
        """Returns the routes that detours take."""
        return {detour.route for owner in self._active_owners() for detour in owner.detours()}

    def concerned(self, table: str, suspects: AbstractSet[str]) -> set[str]:
        """Returns the suspects that have the table, and the owners of their guests.

        In a shared table that is all members, or none if the suspects have only gone down.
        """
        pool = self._tables[table].pool
        tables = pool.tables
        if isinstance(pool, SharedPool):
            is_known = pool.has_been_recovered and pool.shared.is_active
            in_doubt = suspects - self.obstacles.down if is_known else suspects
            return set() if in_doubt.isdisjoint(tables) else set(tables)
        up = (tables[name] for name in suspects - self.obstacles.down if name in tables)
        return (suspects & tables.keys()).union(*(real.guests for real in up))

    def unrecovered(self) -> set[str]:
        """Returns the switches that are up and yet not recovered, and those with their entries."""
        names = set()
        for pool in (outlook.pool for outlook in self._tables.values()):
            waiting = {n for n, owner in pool.homes().items() if not owner.source.is_active}
            waiting -= self.obstacles.down
            names |= waiting | _holders_of(pool, waiting)
        return names

    def detour_bits(self, without: str | None = None) -> LinkBits:
        """Returns what detours put on the links, as far as measured; maybe without one table's."""
        loads = Counter[tuple[str, str]]()
        for owner in (each for each in self._active_owners() if each.pool.name != without):
            for page in (each for name, each in owner.pages.items() if name != BACKUP):
                bits = sum(owner.usage.total(each.rules.keys()) for each in page.delegations)
                loads.update(dict.fromkeys(page.detour.route.directed_links(), bits))
        return loads

    def snapshot(self, table: str) -> Snapshot:
        """Returns what a planner is given, after a period has ended."""
        return next(filter(None, self.snapshot_in_steps(table)))

    def snapshot_in_steps(self, table: str) -> Iterator[Snapshot | None]:
        """Yields None wherever the caller may pause, and then that. A recovery makes it void."""
        return self._tables[table].snapshot(self.detour_bits(without=table))

    def _owner(self, table: str, switch: str) -> Owner:
        return self._tables[table].pool.owners[switch]

    def _active_owners(self) -> Iterator[Owner]:
        pools = (outlook.pool for outlook in self._tables.values())
        owners = (owner for pool in pools for owner in pool.homes().values() if owner.is_active)
        return (each for each in owners if not isinstance(each, Member) or each.is_up)


def _whereabouts_of_an_entry(member: Member, rule: Rule) -> Whereabouts:
    shared = member.shared
    entry = shared.rule(entry_id_of(rule.id))
    place = shared.where[entry.id]
    holders = [] if place.page is shared.lost else _holder_names(place.page)
    leading_there = (
        (aggregation, delegation)
        for aggregation, delegation in member.directory.items()
        if aggregation.detour.route.remote in holders and aggregation.cover.has(entry)
    )
    found = next(leading_there, None)
    facts = _facts(member, *found) if found else None
    (class_number,) = entry.action.arguments
    members = shared.members.items()
    about = SharedEntry(
        holders,
        class_number,
        [name for name, each in members if each.has_rule(rule_id_for(entry.id, each.number))],
        _inner_entries(member, rule),
    )
    return Whereabouts(facts, len(member.shortcuts_of(entry)), False, False, about)


def _inner_entries(member: Member, rule: Rule) -> int:
    """Counts the entries in which a rule is its member's part, other than the rule's own."""
    shared = member.shared
    if not shared.pool.policy.has_prefixes:
        return 0
    position = shared.union.position[member.switch]
    near = set(shared.index.overlapping(rule.match)) - {entry_id_of(rule.id)}
    parts = (shared.union.parts[each][position] for each in near)
    return sum(part.id == rule.id for part in parts if part)


def _holder_names(page: Page) -> list[str]:
    return [each.switch for each in page.holders]


def _rules_in(member: Member, delegations: Iterable[Delegation]) -> int:
    """Counts the member's rules among some entries."""
    entries = (entry_id for each in delegations for entry_id in each.rules)
    return sum(rule_id_for(entry_id, member.number) in member.own for entry_id in entries)


def _facts(owner: Owner, entry: AggregationRule, delegation: Delegation) -> DelegationFacts:
    rules = delegation.rules.keys()
    bits = owner.usage.total(rules)
    return DelegationFacts(delegation.id, owner.pool.name, owner.switch, entry, len(rules), bits)


def _prefixes_of(owner: Owner, keys: Match) -> Iterator[int]:
    """Yields the id of the one rule of each prefix length that could match the keys."""
    for rules in owner.index.by_priority.values():
        alike = next(iter(rules))
        prefix = RangeMatch.narrowing(Match(keys.value & alike.mask, alike.mask), alike.ranges)
        if prefix in rules:
            yield rules[prefix]


def _holders_of(pool: Pool, owners: AbstractSet[str]) -> set[str]:
    tables = pool.tables.items()
    return {name for name, real in tables if any(each in owners for each, _ in real.unattended)}
