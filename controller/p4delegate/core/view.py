"""Everything that others may know of the core. Looking changes nothing, and gives only values."""

from collections import Counter
from collections.abc import Iterator, Mapping
from collections.abc import Set as AbstractSet
from itertools import chain
from typing import NamedTuple

from p4delegate.core.snapshots import Outlook
from p4delegate.core.state.losses import count_degraded, degrading
from p4delegate.core.state.placement import Table
from p4delegate.core.state.usable_routes import Obstacles, UsableRoutes
from p4delegate.model.fabric import Fabric, LinkBits, Route
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry
from p4delegate.planning.snapshot import Snapshot


class TableUse(NamedTuple):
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
    entry: AggregationEntry
    rules: int
    bits: float
    """In a period."""


class Whereabouts(NamedTuple):
    behind: list[AggregationEntry]
    """Those of the pages that hold it; or if it is degraded, of the lost ones."""
    is_pinned: bool
    is_in_a_delegated_region: bool


class View:
    def __init__(self, network: UsableRoutes, tables: Mapping[str, Outlook]) -> None:
        self.works = network.works
        self._network = network
        self._tables = tables

    @property
    def fabric(self) -> Fabric:
        return self._network.fabric

    @property
    def obstacles(self) -> Obstacles:
        return self._network.obstacles

    def tables(self, switch: str) -> list[str]:
        return [name for name, each in self._tables.items() if switch in each.placement.real_tables]

    def switches(self) -> dict[str, set[str]]:
        """Those that have each table."""
        return {name: set(each.placement.real_tables) for name, each in self._tables.items()}

    def is_recovering(self, table: str) -> bool:
        """If so, what is said here of the tables that are being recovered is not true yet."""
        return self._tables[table].placement.is_recovering

    def use(self, table: str, switch: str) -> TableUse:
        it = self._table(table, switch)
        return TableUse(
            it.capacity,
            it.used,
            len(it.rules),
            it.at_home,
            len(it.pages) * (switch not in self.obstacles.down),
            count_degraded(it),
            sum(len(page.members) for page in it.guests),
            len(it.shortcuts),
        )

    def count(self, table: str, switch: str) -> int:
        """Of its rules."""
        return len(self._table(table, switch).rules)

    def used(self, table: str, switch: str) -> int:
        return self._table(table, switch).used

    def remotes(self, table: str, switch: str) -> dict[str, int]:
        """The switches that the table may delegate to now, and the slots that each can use."""
        routes = self._table(table, switch).routes
        return {route.remote: self._table(table, route.remote).usable for route in routes}

    def rules(self, table: str, switch: str) -> list[Rule]:
        """Oldest first."""
        return sorted(placed.rule for placed in self._table(table, switch).rules)

    def find(self, table: str, switch: str, match: Match, priority: int) -> Rule | None:
        placed = self._table(table, switch).rules.find(match, priority)
        return placed.rule if placed else None

    def rule(self, table: str, rule_id: int) -> tuple[str, Rule] | None:
        """With its owner."""
        placed = self._tables[table].placement.rules.get(rule_id)
        return (placed.owner.switch, placed.rule) if placed else None

    def entry(self, table: str, rule_id: int) -> RuleEntry | None:
        """The first, if it has copies."""
        placed = self._tables[table].placement.rules.get(rule_id)
        return placed.pages[0].entry(placed) if placed else None

    def copies(self, table: str, rule_id: int) -> list[RuleEntry]:
        """All of a rule's entries, but for its shortcuts."""
        placed = self._tables[table].placement.rules.get(rule_id)
        return [page.entry(placed) for page in placed.pages] if placed else []

    def shortcuts(self, table: str, rule_id: int) -> list[RuleEntry]:
        placed = self._tables[table].placement.rules.get(rule_id)
        return [each.entry for each in placed.owner.shortcuts_of(placed)] if placed else []

    def whereabouts(self, table: str, rule_id: int) -> Whereabouts:
        placed = self._tables[table].placement.rules[rule_id]
        is_covered = any(page.region.contains(placed.match) for page in placed.owner.pages)
        away = degrading(placed) or [page for page in placed.pages if page.id]
        return Whereabouts([page.aggregation for page in away], placed.is_pinned, is_covered)

    def entries(self, table: str, switch: str) -> Iterator[Entry]:
        """What the real table must hold now. Events may happen before the last is taken."""
        it = self._table(table, switch)
        pages = dict.fromkeys([it.front, it.back, *it.guests])
        others: list[Entry] = [shortcut.entry for shortcut in it.shortcuts.values()]
        others += [page.aggregation for page in it.pages]
        return chain(*(map(page.entry, list(page.members)) for page in pages), others)

    def guests(self, table: str, switch: str) -> list[AggregationEntry]:
        return [guest.aggregation for guest in self._table(table, switch).guests]

    def delegations(self) -> Iterator[DelegationFacts]:
        for outlook in self._tables.values():
            for page in outlook.placement.pages.values():
                yield DelegationFacts(page.aggregation, len(page.members), page.bits)

    def concerned(self, table: str, suspects: AbstractSet[str]) -> set[str]:
        """Those switches, and the owners of the detours that lead to them or no longer work."""
        return set(suspects) | {
            each.owner.switch
            for each in self._tables[table].placement.pages.values()
            if each.route.hops
            if not (suspects.isdisjoint(each.route.switches) and self.works(each.route))
        }

    def hosts_of_orphans(self, owners: AbstractSet[str]) -> set[str]:
        """The switches that have kept entries for these, while they were down."""
        tables = (t for each in self._tables.values() for t in each.placement.real_tables.values())
        return {t.switch for t in tables if not owners.isdisjoint(t.orphans)}

    def routes(self) -> set[Route]:
        """Those that detours take."""
        placements = (outlook.placement for outlook in self._tables.values())
        return {d.route for each in placements for d in each.pages.values() if d.route.hops}

    def detour_bits(self, without: str | None = None) -> LinkBits:
        """What delegated rules put on the links, as far as measured; maybe without one table's."""
        loads = Counter[tuple[str, str]]()
        for name, outlook in self._tables.items():
            if name != without:
                loads.update(outlook.placement.detour_bits())
        return loads

    def snapshot(self, table: str) -> Snapshot:
        """For a planner, after a period has ended."""
        return self._tables[table].snapshot(self.detour_bits(without=table))

    def _table(self, table: str, switch: str) -> Table:
        return self._tables[table].placement.tables[switch]
