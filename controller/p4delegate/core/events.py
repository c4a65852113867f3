"""Everything that can happen to the core.

An event that calls for writes gives an `Outcome`. The core takes those writes as done. If the
caller fails to carry them out, it has the switches concerned recovered.
"""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from p4delegate.core.change import Change
from p4delegate.core.converging import evacuation, migration, regrouping, restoring
from p4delegate.core.converging.assignments import follow
from p4delegate.core.converging.grace import GracePeriod, begin_grace, end_grace
from p4delegate.core.converging.layouts import LayoutWatch
from p4delegate.core.placing.admission import Refusal
from p4delegate.core.recovery.holdings import Findings, HomeFindings, leave_alone, take_apart
from p4delegate.core.recovery.rebuilding import Recovery
from p4delegate.core.sharing import converging as sharing
from p4delegate.core.sharing.change import SharedChange
from p4delegate.core.sharing.rebuilding import MemberFindings, SharedFindings, SharedRecovery
from p4delegate.core.sharing.state import Member, SharedOwner, SharedPool
from p4delegate.core.sharing.updates import SharedUpdater
from p4delegate.core.shortcuts.cutting import Cutter
from p4delegate.core.shortcuts.heat import Heat, Traffic
from p4delegate.core.shortcuts.refreshing import refresh
from p4delegate.core.snapshots import Outlook
from p4delegate.core.state.cells import Cells
from p4delegate.core.state.placement import Owner, Policy, Pool
from p4delegate.core.state.routes import UsableRoutes
from p4delegate.core.updates import Update, Updater
from p4delegate.core.view import View
from p4delegate.model.fabric import BACKUP, Fabric, Link, LinkBits, Port, Route
from p4delegate.model.match import Field, Match
from p4delegate.model.rule import Rule
from p4delegate.model.writes import MOST_PAGES, Step
from p4delegate.planning.forecast import Forecaster
from p4delegate.planning.layout.problem import Layout, LayoutProblem
from p4delegate.planning.snapshot import Assignment, Plan
from p4delegate.planning.templates import FoundRegions, TemplateScheme

__all__ = [
    "Core",
    "CoreOptions",
    "DelegatedTable",
    "Findings",
    "GracePeriod",
    "HomeFindings",
    "MemberFindings",
    "Outcome",
    "Recovery",
    "Refusal",
    "SharedFindings",
    "SharedRecovery",
    "Traffic",
    "Update",
]


@dataclass(frozen=True, slots=True)
class CoreOptions:
    """The settings that hold for all tables."""

    max_hops: int = 1
    """How far away a remote switch may be."""
    max_detours: int = MOST_PAGES
    """How many detours one lookup may take."""
    period_s: float = 1.0
    bounded_tables: bool = True
    """False is the paper's evaluation: tables may overflow, and there is a backup switch."""
    cascades: bool = True
    """Whether a switch that has room for its own rules may delegate them, to host another's."""
    use_full_links: bool = True
    """Whether a rule that fits nowhere else may go behind a full link."""
    spares_templates: bool = False
    """Whether the planner wants free templates only when its delegations may not suffice."""
    plans_layouts: bool = True
    """If not, prefixes and access lists stay where admission has put them."""
    lays_out_flows: bool = False
    """Whether a table of flows gets a layout too, once no more of them come and go."""
    has_shortcuts: bool = True


@dataclass(frozen=True, slots=True)
class DelegatedTable:
    """One table of a program, on all the switches that run it."""

    capacities: Mapping[str, int]
    forecaster: Forecaster
    fields: Sequence[tuple[Field, str]]
    """Those of its key, each with its match kind."""
    scheme: TemplateScheme = field(default_factory=FoundRegions)
    """How its header space is cut into templates."""
    pinned: Mapping[str, tuple[Match, ...]] = field(default_factory=dict)
    """By switch: the rules inside these never leave it."""
    counts_rules: bool = False
    """Whether each rule needs a cell, for a counter, a meter or a timeout."""
    cells: Mapping[str, int] = field(default_factory=dict)
    """By switch: the size of its arrays, until a recovery tells another."""
    members: Mapping[str, int] | None = None
    """If the table is shared, each switch's number among its members."""
    classes: int | None = None
    """How many classes it may then have, until a recovery tells. None is no limit."""


class Outcome(NamedTuple):
    """The writes that an event calls for, in one table."""

    table: str
    steps: Sequence[Step]
    results: Sequence[Rule | Refusal] = ()
    """One for each of an application's updates that was taken."""
    why: str | None = None
    """For work that the core has chosen to do: the reason. It is None if there was none to do."""


class Core:
    """The placement of all delegated tables."""

    def __init__(
        self,
        fabric: Fabric,
        options: CoreOptions,
        tables: Mapping[str, DelegatedTable],
        last_rule_id: int = 0,
    ) -> None:
        self._options = options
        self._last_rule_id = last_rule_id
        self._network = UsableRoutes(fabric, options.max_hops, options.use_full_links)
        self._tables: dict[str, Outlook] = {}
        self._heat: dict[str, dict[str, Heat]] = {}
        self._watches: dict[str, dict[str, LayoutWatch]] = {}
        self.view = View(self._network, self._tables)
        for name, table in tables.items():
            self.set_table(name, table)

    def write(self, table: str, switch: str, updates: Iterable[Update]) -> Outcome:
        """Carries out an application's updates.

        It stops before an insert that has to wait: for degraded rules to take the last free slots,
        for a cell to be cleared, or for a switch that is in doubt.
        """
        change, owner = self._begin(table, switch)
        if isinstance(change, SharedChange) and isinstance(owner, Member):
            updater: Updater = SharedUpdater(change, owner, self._last_rule_id)
        else:
            updater = Updater(change, owner, self._last_rule_id)
        results = updater.carry_out(updates)
        self._last_rule_id = updater.last_rule_id
        return Outcome(table, change.finish(), results)

    def new_rule_id(self) -> int:
        """Returns the id for a rule that is to come with a recovery."""
        self._last_rule_id += 1
        return self._last_rule_id

    def skip_rule_ids(self, last: int) -> None:
        """Notes that rules up to this one have got into the journal by other means."""
        self._last_rule_id = max(self._last_rule_id, last)

    def wait(self, table: str, switch: str) -> Outcome:
        """Lets packets finish their lookups, before something that they meet afterwards changes."""
        change, owner = self._begin(table, switch)
        if owner.detours():
            change.wait(owner)
        return Outcome(table, change.finish())

    def converge(self, table: str, switch: str, *, only_what_is_urgent: bool = False) -> Outcome:
        """Takes one step of an owner's background work. Some steps need a grace period to end."""
        change, owner = self._begin(table, switch)
        owner = owner.source
        jobs: list[tuple[Callable[[Change, Owner], bool], str]] = [
            (evacuation.evacuate, "their switch or their link may no longer be used"),
            (restoring.restore, "they had lost their place"),
            (evacuation.leave_lossy_links, "their link loses packets"),
            (regrouping.close_what_is_empty, "no rule needed it any more"),
            (evacuation.relieve, "the table had too many entries"),
            (restoring.narrow_what_is_dropped, "fewer packets need to be dropped"),
        ]
        if not only_what_is_urgent:
            jobs.append((migration.migrate, "a planned layout spares detours"))
            jobs.append((evacuation.leave_software, "other switches have room again"))
        if isinstance(change, SharedChange):
            jobs.insert(0, (lambda *_: sharing.make_way(change), "other entries need the slots"))
            jobs.append((lambda *_: sharing.relieve(change), "the table had too many entries"))
            if not only_what_is_urgent:
                jobs.append((lambda *_: sharing.copy_pages(change), "there are slots to spare"))
        why = next((why for job, why in jobs if job(change, owner)), None)
        return Outcome(table, change.finish(), why=why)

    def begin_grace(self, table: str, switch: str) -> GracePeriod | None:
        """Says what to wait for, if anything, once the owner's earlier outcomes are in force."""
        owner = self._owner(table, switch).source
        if isinstance(owner, SharedOwner):
            return sharing.begin_shared_grace(owner)
        return begin_grace(owner)

    def end_grace(self, period: GracePeriod) -> Outcome:
        """Takes the news that the wait is over."""
        change, owner = self._begin(period.table, period.wait.switch)
        if owner is not period.owner:
            return Outcome(period.table, change.finish())
        if isinstance(change, SharedChange) and isinstance(period, sharing.SharedGracePeriod):
            sharing.end_shared_grace(change, period)
        else:
            end_grace(change, period)
        return Outcome(period.table, change.finish())

    def assignments(self, plan: Plan) -> list[Assignment]:
        """Returns a plan's assignments, with any for the paper's backup switch."""
        unplaced = () if self._options.bounded_tables else plan.unplaced
        to_backup = (Assignment(each, Route((each.owner, BACKUP), (0,))) for each in unplaced)
        return [*plan.assignments, *to_backup]

    def follow(self, table: str, assignment: Assignment) -> tuple[Outcome, Assignment | None]:
        """Carries out what it can of an assignment, and returns the rest for a second try."""
        change, owner = self._begin(table, assignment.template.owner)
        rest = follow(change, owner, assignment)
        return Outcome(table, change.finish()), rest

    def layout_problems(self) -> list[LayoutProblem]:
        """Returns those of the owners whose layouts are due to be planned."""
        options = self._options
        problems = (
            watch.problem(owner)
            for table, watches in self._watches.items()
            for switch, watch in watches.items()
            if (owner := self._owner(table, switch)).is_active
            if options.plans_layouts or isinstance(owner, SharedOwner)
            if options.lays_out_flows or not owner.has_flows
        )
        return [problem for problem in problems if problem]

    def lay_out(self, problem: LayoutProblem, layout: Layout) -> None:
        """Makes a layout the target, which `converge` then moves towards."""
        if problem.home in self._watches.get(problem.table, ()):
            migration.start_migration(self._owner(problem.table, problem.home), layout)
            self._watches[problem.table][problem.home].note_migration()

    def tend(self, table: str, switch: str) -> Outcome:
        """Does what is due once a period: refreshes shortcuts, and lowers ceilings."""
        change, owner = self._begin(table, switch)
        if (heat := self._heat[table].get(switch)) and (heat.wishes or owner.shortcuts):
            refresh(change, owner, heat)
        if self._watches[table][owner.source.switch].is_calm and not owner.source.migration:
            regrouping.lower_ceilings(change, owner.source)
        return Outcome(table, change.finish(), why="busy keys needed slots")

    def measure(self, table: str, switch: str, bits: Mapping[int, float], up_to: int) -> None:
        """Takes what rules carry in a period. Unnamed ones up to that id are as they were, or 0."""
        owner = self._owner(table, switch)
        shortened = {each.entry.id for each in owner.shortcuts.values()}  # they load no link
        known = {n: 0 if n in shortened else its for n, its in bits.items() if n in owner.where}
        owner.usage.measure(known, up_to)

    def count(
        self, table: str, switch: str, by_cell: Mapping[int, int], by_rule: Mapping[int, int]
    ) -> None:
        """Takes the packets that have been counted since the last time, in both forms."""
        if heat := self._heat[table].get(switch):
            heat.count(self._owner(table, switch), by_cell, by_rule)

    def observe(self, table: str, switch: str, traffic: Traffic) -> None:
        """Takes what a table's packets have done in a period."""
        self._watches[table][switch].note_keys(traffic.keys)
        if heat := self._heat[table].get(switch):
            heat.observe(self._owner(table, switch), traffic)

    def end_period(self, link_bits: LinkBits) -> None:
        """`link_bits` includes the detours. New rules avoid the links that are full."""
        detours = self.view.detour_bits()
        ordinary = {link: max(0, bits - detours.get(link, 0)) for link, bits in link_bits.items()}
        full = set[tuple[str, str]]()
        for table, outlook in self._tables.items():
            outlook.end_period(ordinary, self._last_rule_id)
            outlook.pool.note_room()
            for switch, watch in self._watches[table].items():
                watch.end_period(owner := outlook.pool.owners[switch])
                if isinstance(owner, SharedOwner):
                    owner.is_steady = watch.is_steady
            if self._options.bounded_tables:
                full.update(
                    link for link, bits in outlook.link_room(detours).items() if not bits[0]
                )
        full.update([link[::-1] for link in full])
        self._network.avoid(replace(self.view.obstacles, full_links=frozenset(full)))

    def set_links(self, *, cut: Iterable[Link], lossy: Iterable[Link] = ()) -> None:
        """Takes all the links that have failed, and all that lose some packets."""
        obstacles = replace(self.view.obstacles, cut_ports=_ends(cut), lossy_ports=_ends(lossy))
        self._network.avoid(obstacles)

    def set_delay(self, link: Link, delay_ms: float) -> None:
        """Notes a link's measured delay, in one direction."""
        self._network.set_delay(link, delay_ms)

    def set_down(self, switches: Iterable[str]) -> None:
        """A recovery of every table must follow, with those that have changed as suspects."""
        self._network.avoid(replace(self.view.obstacles, down=frozenset(switches)))

    def set_drained(self, switches: Iterable[str], ports: Iterable[Port] = ()) -> None:
        """Has rules and detours leave these switches, and the links at these ports."""
        drained = replace(self.view.obstacles, drained=frozenset(switches))
        self._network.avoid(replace(drained, drained_ports=frozenset(ports)))

    def set_shunned(self, switches: Iterable[str]) -> None:
        """Gives these switches no further guests."""
        self._network.avoid(replace(self.view.obstacles, shunned=frozenset(switches)))

    def set_unsure(self, table: str, switches: Iterable[str]) -> None:
        """Keeps all writes off the switches whose tables may not be as the core has them."""
        self._tables[table].pool.unsure = frozenset(switches)

    def resize(self, table: str, switch: str, capacity: int) -> None:
        """Gives a table another capacity. `converge` takes the excess out."""
        self._tables[table].pool.tables[switch].resize(capacity)

    def reconfigure(self, fabric: Fabric, options: CoreOptions) -> None:
        """Forgets all tables. They must be set again, and a recovery must follow."""
        self._options = options
        self._network.rewire(fabric, options.max_hops, options.use_full_links)
        for name in list(self._tables):
            self.set_table(name, None)

    def set_table(self, name: str, table: DelegatedTable | None) -> None:
        """Takes a table that is new, gone, or on other switches. A recovery gives it its rules."""
        while name in self._tables and (owners := self._tables[name].pool.owners):
            take_apart(owners.popitem()[1])
        for each in self._tables, self._heat, self._watches:
            each.pop(name, None)
        if table is None:
            return
        options = self._options
        pool = _pool_for(name, table, self._network, _policy(table, options))
        self._tables[name] = Outlook(
            pool, table.forecaster, options.period_s, options.spares_templates
        )
        self._watches[name] = {switch: LayoutWatch() for switch in pool.owners}
        fields = list(table.fields)
        if isinstance(pool, SharedPool) and pool.policy.has_priorities:
            fields.append((pool.members_field, "exact"))  # a shortcut is for its own member
        cutter = Cutter(fields)
        self._heat[name] = {s: Heat(cutter) for s in table.capacities if options.has_shortcuts}

    def recover(self, table: str, findings: Findings) -> list[Recovery]:
        """Starts to recover the suspects, and the owners of their guests.

        The caller builds each recovery, and then has it finished. One that it gives up leaves its
        owner a suspect.
        """
        pool = self._tables[table].pool
        concerned = self.view.concerned(table, findings.homes.keys())
        for real in (pool.tables[name] for name in findings.homes):
            real.used -= sum(real.unattended.values())
            real.unattended.clear()
        entries = {name: dict(findings.entries.get(name, {})) for name in concerned}
        for name in findings.entries.keys() - concerned:
            if name in self.view.obstacles.down:
                leave_alone(pool, name, findings.entries[name])
            else:  # it has given up that page, so the switch itself is to delete the entries
                for location, its in findings.entries[name].items():
                    entries[location[0]][location] = its
        findings = findings._replace(entries=entries)
        return [Recovery(pool, name, findings) for name in sorted(concerned)]

    def finish_recovery(self, recovery: Recovery) -> Outcome:
        """Ends a recovery.

        Once the outcome is in force, the caller clears a suspect's cells that are not in use. Then
        the owner may be written to again.
        """
        pool = self._tables[recovery.table].pool
        change = Change(pool)
        recovery.finish(change)
        owner = pool.owners[recovery.switch]
        if owner.is_active:
            evacuation.give_up_broken_pages(change, owner)  # one may have broken meanwhile
        self.skip_rule_ids(next(reversed(owner.where), 0))
        return Outcome(recovery.table, change.finish())

    def recover_shared(self, table: str, findings: SharedFindings) -> SharedRecovery:
        """Starts to recover a shared table. The caller builds the recovery, and has it finished."""
        pool = self._tables[table].pool
        assert isinstance(pool, SharedPool)
        return SharedRecovery(pool, findings, self.new_rule_id)

    def finish_shared_recovery(self, recovery: SharedRecovery) -> Outcome:
        """Ends it. Before the outcome's writes, the caller revokes the permits that are not in use.

        After them, it clears the cells that each member's rules do not use.
        """
        change = recovery.finish()
        self.skip_rule_ids(next(reversed(change.shared.where), 0))
        return Outcome(recovery.table, change.finish())

    def _owner(self, table: str, switch: str) -> Owner:
        return self._tables[table].pool.owners[switch]

    def _begin(self, table: str, switch: str) -> tuple[Change, Owner]:
        owner = self._owner(table, switch)
        if isinstance(owner.pool, SharedPool):
            sharing.follow_the_network(shared_change := SharedChange(owner.pool))
            return shared_change, owner
        change = Change(owner.pool)
        evacuation.give_up_broken_pages(change, owner)
        return change, owner


def _pool_for(name: str, table: DelegatedTable, network: UsableRoutes, policy: Policy) -> Pool:
    if table.members is not None:
        shared = SharedPool(name, table.capacities, network, policy, table.members)
        cells = Cells(min(table.cells.values(), default=0))
        shared.take(SharedOwner(shared, cells, table.classes or sys.maxsize))
        return shared
    pool = Pool(name, table.capacities, network, policy)
    for switch, size in table.cells.items():
        pool.owners[switch].cells = Cells(size)
    return pool


def _policy(table: DelegatedTable, options: CoreOptions) -> Policy:
    kinds = {kind for _, kind in table.fields}
    has_priorities = not kinds <= {"exact", "lpm"}
    return Policy(
        has_priorities=has_priorities,
        has_prefixes="lpm" in kinds and not has_priorities,
        key_bits=sum(field.width for field, _ in table.fields),
        aggregation_slots=int(kinds == {"ternary"} and table.members is None),
        counts_rules=table.counts_rules,
        scheme=table.scheme,
        pinned=table.pinned,
        max_detours=options.max_detours,
        cascades=options.cascades or table.members is not None,
        is_bounded=options.bounded_tables,
    )


def _ends(links: Iterable[Link]) -> frozenset[Port]:
    return frozenset(end for link in links for end in (link.a, link.b))
