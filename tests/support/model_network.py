"""A core, driven as the controller would, over model switches and beside unbounded tables.

If it is given keys, packets are always on their way. They take steps between any two writes, and
each must end with a result that the unbounded table had at some moment of its journey.
"""

import itertools
import random
from collections import Counter, defaultdict

from p4delegate.core.events import (
    Core,
    DelegatedTable,
    Findings,
    HomeFindings,
    Refusal,
    Traffic,
    Update,
)
from p4delegate.core.instant import InstantDriver
from p4delegate.from_settings import core_options, make_planner
from p4delegate.model.fabric import Fabric, Link, Port
from p4delegate.model.match import Field
from p4delegate.model.rule import Action, Rule
from p4delegate.model.writes import (
    HOME_SCOPE,
    Grace,
    Op,
    PermitWrite,
    RuleWrite,
    count_entries,
    writes_in,
)
from p4delegate.planning.forecast import TrendForecaster
from p4delegate.planning.snapshot import Assignment, Plan, Template
from p4delegate.planning.templates import FoundRegions
from p4delegate.settings import PlanningSettings
from tests.support.model_switches import DROPPED, ModelSwitch, ModelSwitches, Packet

TABLE = "flows"
KINDS = "ternary", "optional", "lpm", "exact"
"""The second stands for all tables that have priorities, and fields that take no masks."""
_MOST_PACKETS = 12


class CrashError(Exception):
    """The controller has stopped between two writes."""


def fabric_of(capacities, edges, barred=(), software=()):
    """Returns it with the capacities. An edge is two switches, and maybe a delay."""
    links = [
        Link(Port(a, 2 * n), Port(b, 2 * n + 1), 1e9, *delay)
        for n, (a, b, *delay) in enumerate(edges)
    ]
    return Fabric(capacities, links, barred, software), capacities


def star(capacity, neighbours=3):
    names = [f"s{n}" for n in range(1, neighbours + 2)]
    return fabric_of(dict.fromkeys(names, capacity), [("s1", name) for name in names[1:]])


def _switches_of(write):
    if isinstance(write, PermitWrite):
        return write.switch, write.detour.route.remote
    return (write.switch, write.owner) if isinstance(write, RuleWrite) else (write.switch,)


class ModelNetwork:
    def __init__(
        self,
        network,
        keys=(),
        seed=0,
        *,
        kind="ternary",
        width=16,
        scheme=None,
        pinned=None,
        counts_rules=False,
        **settings,
    ):
        self.fabric, self.capacities = network
        self.kind = kind
        self.has_slots_for_aggregation_rules = kind == "ternary"
        self.keys = keys
        self.rng = random.Random(seed)
        self.settings = PlanningSettings(**settings)
        self.planner = make_planner(self.settings)
        has_priorities = kind in KINDS[:2]
        self.switches = ModelSwitches(
            {name: ModelSwitch(size, has_priorities) for name, size in self.capacities.items()}
        )
        self.journal = {name: {} for name in self.switches}
        """The acknowledged rules, by key. They are the unbounded tables too."""
        self.counts = Counter()
        """The packets that each rule has served."""
        self.down = set()
        self.cut = set()
        self.lossy = set()
        self.drained = set()
        self.has_had_faults = False
        self.writes = 0
        self.graces = 0
        """Those that a write had to wait for."""
        self.refusal = None
        self.writes_until_crash = None
        self.touched = set()
        """The switches that the latest outcome was to write to, and the owners of its rules."""
        self._cells = 2 * sum(self.capacities.values())
        self._table = lambda: DelegatedTable(
            self.capacities,
            TrendForecaster(3),
            [(Field("key", width, 0), kind)],
            scheme or FoundRegions(),
            pinned or {},
            counts_rules,
            dict.fromkeys(self.capacities, self._cells),
        )
        self._actions = itertools.count(1)
        self._packets = {}
        self._uncertain = defaultdict(list)
        """By switch: the updates that are under way, or that a crash has interrupted."""
        self._counted = defaultdict(Counter)
        self._start_core()

    # An application's writes

    def insert(self, switch, match, priority, group=None):
        update = Update(Op.INSERT, match, priority, Action(next(self._actions)), group)
        return isinstance(self.write(switch, [update])[0], Rule)

    def load(self, switch, keys, batch=1000):
        """Inserts rules in batches, and returns how many were taken."""
        updates = [Update(Op.INSERT, *key, Action(next(self._actions))) for key in keys]
        batches = (updates[n : n + batch] for n in range(0, len(updates), batch))
        return sum(isinstance(r, Rule) for some in batches for r in self.write(switch, some))

    def modify(self, switch, match, priority):
        self.write(switch, [Update(Op.MODIFY, match, priority, Action(next(self._actions)))])

    def delete(self, switch, match, priority):
        self.write(switch, [Update(Op.DELETE, match, priority)])

    def write(self, switch, updates):
        results = []
        while len(results) < len(updates):
            outcome = self.core.write(TABLE, switch, updates[len(results) :])
            done = zip(updates[len(results) :], outcome.results, strict=False)
            taken = [(update.op, rule) for update, rule in done if isinstance(rule, Rule)]
            self._uncertain[switch] += taken
            for rule in (rule for op, rule in taken if op is Op.INSERT):
                del self.counts[rule.id]  # after a restart, an id may be used again
            for packet in self._packets:
                packet.allowed |= self._possible_results(packet)
            self.graces += sum(isinstance(step, Grace) for step in outcome.steps)
            self.carry_out(outcome)
            for op, rule in self._uncertain.pop(switch):
                self.journal[switch][rule.match, rule.priority] = rule._replace(rank=0)
                if op is Op.DELETE:
                    del self.journal[switch][rule.match, rule.priority]
            results += outcome.results
            if len(results) < len(updates):
                self.driver.converge()
        self.refusal = next((each for each in results if isinstance(each, Refusal)), self.refusal)
        return results

    # The controller's own work

    def end_period(self, link_bits=None):
        self.core.end_period(link_bits or {})
        self.driver.converge()
        self.driver.finish_period({TABLE: self.planner.plan(self.view.snapshot(TABLE))})

    def settle(self):
        """Ends periods until nothing has moved for a while."""
        quiet = 0
        for _ in range(60):
            before = self.writes
            self.end_period()
            if (quiet := quiet + 1 if self.writes == before else 0) == 4:
                return
        raise AssertionError("the moves do not stop")

    def follow(self, *assignments):
        self.driver.follow(TABLE, Plan(assignments))

    def assignment(self, delegation, choose, exchange=None):
        """`choose` picks from the routes that the owner has, and None."""
        routes = self.fabric.routes(delegation.owner, self.settings.max_hops or 3, (), ())
        template = Template(delegation.owner, delegation.entry.cover.region, delegation.id)
        return Assignment(template, choose([None, *routes]), exchange)

    def carry(self, switch, keys):
        """Has these packets make up a period's traffic, and returns their detours."""
        packets = [self.journey(switch, key) for key in keys]
        detours = sum(len(each.routes) for each in packets)
        sampled = [each.key for each in packets if each.routes]
        self.core.observe(TABLE, switch, Traffic(len(packets), detours, sampled))
        counts = self.switches[switch].counts
        by_cell = counts - self._counted[switch]
        self._counted[switch] = counts.copy()
        rules = self.journal[switch].values()
        self.core.count(
            TABLE,
            switch,
            by_cell,
            {r.id: by_cell[r.cell] for r in rules if r.cell and by_cell[r.cell]},
        )
        self.end_period()
        return detours

    def carry_out(self, outcome):
        self.writes += count_entries(outcome.steps)
        self.touched = {name for write in writes_in(outcome.steps) for name in _switches_of(write)}
        for step in outcome.steps:
            if isinstance(step, Grace):
                for _ in range(step.rounds):
                    self.probe(step)
                continue
            singles = [each for write in step for each in self._singles(write)]
            if self.keys:
                self.rng.shuffle(singles)
            for single in singles:
                if self.writes_until_crash is not None:
                    self.writes_until_crash -= 1
                    if self.writes_until_crash < 0:
                        self.writes_until_crash = None
                        raise CrashError
                single()
                if self.keys and self.has_slots_for_aggregation_rules and not self.has_had_faults:
                    assert all(each.slots_used <= each.capacity for each in self.switches.values())
                self.let_packets_go_on()

    def _singles(self, write):
        assert write.switch not in self.down
        return self.switches.single_writes(write)

    # Faults

    def fail(self, switch):
        """It hangs, with the packets that are in it."""
        self.has_had_faults = True
        self.down.add(switch)
        self.recover({switch})

    def revive(self, switch, *, is_empty):
        self.down.remove(switch)
        if is_empty:
            self.switches[switch].clear()
            self._counted.pop(switch, None)
            for rule in self.journal[switch].values():
                del self.counts[rule.id]
            for packet in [each for each in self._packets if each.home == switch]:
                del self._packets[packet]
        self.recover({switch}, shut={switch} if is_empty else ())

    def set_link(self, link, *, is_cut):
        self.has_had_faults = True
        (self.cut.add if is_cut else self.cut.discard)(link)
        self.core.set_links(cut=self.cut, lossy=self.lossy)

    def set_lossy(self, links):
        self.lossy = set(links)
        self.core.set_links(cut=self.cut, lossy=self.lossy)

    def set_drained(self, switches):
        self.drained = set(switches)
        self.core.set_drained(switches)

    def restart(self):
        self._start_core()
        self.recover(self.switches.keys())

    def recover(self, suspects, shut=()):
        """The switches that are `shut` get no packet until they have been recovered."""
        self.core.set_down(self.down)
        suspects = set(suspects) | self.view.unrecovered()
        self._shut |= set(shut)  # a gate stays shut if the controller crashes meanwhile
        self.has_had_faults |= bool(self._uncertain)
        for recovery in self.core.recover(TABLE, self.findings(suspects)):
            for _ in recovery.build():
                pass
            self.carry_out(self.core.finish_recovery(recovery))
            if recovery.switch in suspects - self.down:
                self._uncertain.pop(recovery.switch, None)
                counts = self.switches[recovery.switch].counts
                for cell in counts.keys() - recovery.cells_in_use:
                    del counts[cell]
        self._shut = set()

    def findings(self, suspects):
        owners = {r.id: name for name, rules in self.journal.items() for r in rules.values()}
        entries = defaultdict(dict)
        homes = {}
        for name in suspects:
            switch = self.switches[name]
            is_up = name not in self.down
            by_scope = defaultdict(list)
            for route, scope in switch.permits if is_up else ():
                if route.remote == name and route.switches[0] in self.down:
                    entries[route.switches[0]][name, scope] = []
            for (scope, *_), rule in switch.entries.items() if is_up else ():
                by_scope[scope].append(rule)
            for scope, rules in by_scope.items():
                known = (owners[rule.id] for rule in rules if rule.id in owners)
                entries[name if scope == HOME_SCOPE else next(known, name)][name, scope] = rules
            homes[name] = HomeFindings(
                sorted(self.journal[name].values()),
                list(switch.directory.values()) if is_up else [],
                self._cells,
            )
        detours = {e.detour for each in self.switches.values() for e in each.directory.values()}
        void = {
            each
            for each in detours
            if each.route.hops
            if any(
                each[:2] not in self.switches[n].permits
                for n in (each.route.switches[0], each.route.remote)
            )
        }
        return Findings(homes, entries, void)

    def _last_rule_id(self):
        return max((r.id for rules in self.journal.values() for r in rules.values()), default=0)

    def _start_core(self):
        last_id = self._last_rule_id()
        self.core = Core(self.fabric, core_options(self.settings), {TABLE: self._table()}, last_id)
        self.view = self.core.view
        self.driver = InstantDriver(self.core, self.carry_out)
        self._shut = set()
        self.core.set_drained(self.drained)
        self.core.set_links(cut=self.cut, lossy=self.lossy)

    # Packets

    def journey(self, switch, key):
        """Sends one packet all the way, and checks it."""
        packet = self._send(switch, key)
        while packet in self._packets and self._advance(packet):
            pass
        self._packets.pop(packet, None)
        return packet

    def let_packets_go_on(self):
        if not self.keys:
            return
        rng = self.rng
        if len(self._packets) < _MOST_PACKETS:
            homes = [n for n, rules in self.journal.items() if n not in self.down | self._shut]
            busy = [name for name in homes if self.journal[name]]
            if busy:
                self._send(rng.choice(busy), rng.choice(self.keys))
        for packet in list(self._packets):
            if rng.random() < 0.15:
                self._advance(packet)

    def probe(self, grace):
        """A probe stays behind the packets that are on its route, or in its switch."""
        assert all(map(self._works, grace.routes))
        for packet in [each for each in self._packets if each.home == grace.switch]:
            if packet.route is None:
                self._advance(packet)
            if packet.route in grace.routes:
                taken = len(packet.routes)
                while not packet.is_done and len(packet.routes) == taken:
                    self._advance(packet)

    def _send(self, switch, key):
        packet = Packet(switch, key)
        packet.allowed = self._possible_results(packet)
        self._packets[packet] = self.switches.journey(packet)
        next(self._packets[packet])
        return packet

    def _advance(self, packet):
        """Returns False if it is stuck."""
        if packet.home in self.down or (packet.route and not self._works(packet.route)):
            return False
        next(self._packets[packet], None)
        if packet.is_done:
            del self._packets[packet]
            self.counts[self._counted_rule(packet)] += 1
            is_excused = packet.result == DROPPED and self.has_had_faults
            assert is_excused or packet.result in packet.allowed, packet
        return True

    def _counted_rule(self, packet):
        return packet.rule_id

    def _works(self, route):
        cut = {end for link in self.cut for end in link[:2]}
        return self.down.isdisjoint(route.switches) and cut.isdisjoint(route.exits())

    def _possible_results(self, packet):
        """The updates that are under way may have taken effect or not, each by itself."""
        near = [
            (op, r) for op, r in self._uncertain.get(packet.home, ()) if r.match.has(packet.key)
        ]
        deleted = {rule.id for op, rule in near if op is Op.DELETE}
        rules = [r for r in self.journal[packet.home].values() if r.match.has(packet.key)]
        floor = max((r.precedence for r in rules if r.id not in deleted), default=None)
        rules += [rule for _, rule in near]
        results = {rule.action for rule in rules if floor is None or rule.precedence >= floor}
        return results | ({None} if floor is None else set())

    # What there is

    def rules(self, switch):
        return list(self.journal[switch])

    def held(self, owner="s1"):
        """Returns how many of the owner's rules each switch holds."""
        counts = Counter(self.holders(owner).values())
        return {name: counts[name] for name in self.switches}

    def holders(self, owner="s1"):
        """Returns the switch that holds each of the owner's rules, by the rule's id."""
        ids = {rule.id for rule in self.journal[owner].values()}
        return {r.id: name for name in self.switches for r in self.entries(name) if r.id in ids}

    def entries(self, switch):
        """Returns the rules in a real table, without its shortcuts."""
        return [rule for rule in self.switches[switch].entries.values() if not rule.is_shortcut]

    def shortcuts(self, switch="s1"):
        return {rule for rule in self.switches[switch].entries.values() if rule.is_shortcut}

    def detours(self, keys, switch="s1"):
        """Returns how many detours each key takes. Each must be served, and rightly."""
        packets = [self.journey(switch, key) for key in keys]
        assert all(each.is_done and each.result != DROPPED for each in packets)
        return [len(each.routes) for each in packets]

    def delegations(self):
        return [each for each in self.view.delegations() if each.route.hops]

    def degraded(self):
        up = self.switches.keys() - self.down
        return sum(self.view.use(TABLE, name).degraded for name in up)

    def check_the_books(self):
        """Compares what the core believes, and the counters, with the switches."""
        for name in self.switches.keys() - self.down:
            switch = self.switches[name]
            aggregations = sum(each.detour.route.hops > 0 for each in switch.directory.values())
            use = self.view.use(TABLE, name)
            slots = use.aggregation * (self.kind == "ternary")
            assert use.used == len(switch.entries) + slots <= use.capacity, (name, use)
            assert aggregations <= use.aggregation
            assert self.view.directory(TABLE, name) == set(switch.directory.values())
            for rule in self.journal[name].values():
                assert not rule.cell or switch.counts[rule.cell] == self.counts[rule.id]
