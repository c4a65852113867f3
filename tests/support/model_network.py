"""A model network: it carries out the core's writes, and checks it after every write.

It knows what the P4 program does with an entry, and nothing about how the core chooses them.
"""

import random
from collections import Counter
from dataclasses import dataclass, field

from p4delegate.core.events import Core, DelegatedTable, Findings, Refusal, Traffic, Update
from p4delegate.from_settings import core_options, make_planner
from p4delegate.model.fabric import Fabric, Link, Port
from p4delegate.model.match import Match
from p4delegate.model.order import Lookup
from p4delegate.model.rule import DEFAULT_RULE, Action
from p4delegate.model.writes import AggregationEntry, Flush, Op, RuleEntry, Stray
from p4delegate.pipeline.encoding import scope_of
from p4delegate.planning.forecast import TrendForecaster
from p4delegate.planning.layout import plan_layout
from p4delegate.planning.snapshot import Assignment, Plan, Template
from p4delegate.settings import PlanningSettings
from tests.support.oracle import UnboundedTable

DROPPED = "dropped"
TABLE = "flows"


def fabric_of(capacities, edges, barred=(), software=()):
    """With the capacities, which the core takes table by table."""
    links = [Link(Port(a, 2 * n), Port(b, 2 * n + 1)) for n, (a, b) in enumerate(edges)]
    return Fabric(capacities, links, barred, software), capacities


def star(capacity, neighbours=3):
    names = [f"s{n}" for n in range(1, neighbours + 2)]
    return fabric_of(dict.fromkeys(names, capacity), [("s1", name) for name in names[1:]])


def findings_of(table, suspects, journal, found, lookup):
    """`journal` has the rules by table and switch."""
    found = [entry for entry in found if entry.table == table]
    aggregations = [entry for entry in found if isinstance(entry, AggregationEntry)]
    others = [entry for entry in found if not isinstance(entry, AggregationEntry)]
    used = Counter(entry.switch for entry in (others if lookup.has_directory else found))
    entries = {name: [] for name in sorted({entry.owner for entry in others})}
    for entry in others:
        entries[entry.owner].append(entry)
    rules = {name: journal.get((table, name), ()) for name in suspects}
    return Findings({name: used[name] for name in suspects}, rules, aggregations, entries)


def recovered(core, suspects, journal, found, down=(), table=TABLE, lookup=Lookup.TERNARY):
    """Gives the steps."""
    core.set_down(down)
    parts = core.recover(table, findings_of(table, suspects, journal, found, lookup))
    return [step for part in parts for step in part.steps]


def _key(entry):
    is_aggregation = isinstance(entry, AggregationEntry)
    hidden = (0, entry.layer) if is_aggregation else (entry.delegation, None)
    return entry.match, entry.priority, *hidden


@dataclass
class Packet:
    """One that takes its time: other writes happen while it is on a detour."""

    home: str
    key: int
    acceptable: set
    """What the unbounded table has said about it at any moment since it set out."""
    layers_taken: set = field(default_factory=set)
    detour: AggregationEntry | None = None
    has_missed: bool = False
    is_done: bool = False
    result: Action | None = None
    served_by: RuleEntry | None = None
    """If that is at home."""


class ModelNetwork:
    def __init__(self, layout, keys=(), seed=0, **table):
        """`keys` are looked up on the switch concerned after every write.

        The other arguments are the planner's settings, and the table's.
        """
        fabric, capacities = layout
        chosen = table.keys() & PlanningSettings.model_fields
        settings = PlanningSettings(**{name: table.pop(name) for name in chosen})
        tables = {TABLE: DelegatedTable(capacities, TrendForecaster(3), **table)}
        self.core = Core(fabric, core_options(settings), tables)
        self.view = self.core.view
        self.planner = make_planner(settings)
        self.capacities = dict(capacities)
        self.lookup = tables[TABLE].lookup
        self.keys = keys
        self.random = random.Random(seed)
        self.tables = {name: {} for name in capacities}
        self.oracles = {name: UnboundedTable() for name in capacities}
        self.journal = {}
        self.dead = set()
        self.writes = 0
        self._in_flight = []
        self._actions = 0

    def insert(self, switch, match, priority, group=None):
        """False if the rule was refused."""
        action = self._new_action()
        outcome = self.core.write(
            TABLE, switch, [Update(Op.INSERT, match, priority, action, group)]
        )
        if isinstance(outcome.results[0], Refusal):
            self.refusal = outcome.results[0]
            assert outcome.steps == []
            return False
        self._run(outcome, switch, lambda rules: rules.update({(*match, priority): action}))
        return True

    def insert_all(self, switch, keys):
        """One batch. Any of its rules may be in force before any other."""
        updates = [Update(Op.INSERT, *key, self._new_action()) for key in keys]
        outcome = self.core.write(TABLE, switch, updates)
        taken = [rule for rule in outcome.results if not isinstance(rule, Refusal)]
        *moves, arrivals = outcome.batches() or [[]]
        assert {write.entry.rule for write in arrivals} == set(taken)
        self._write_checked(moves, self._answers(), self._answers())
        self._in_flight.clear()
        for write in arrivals:
            self.write(write)
        self.oracles[switch].rules |= {(*r.match, r.priority): r.action for r in taken}
        assert all(self.journey(*place).result == it for place, it in self._answers().items())

    def modify(self, switch, match, priority):
        action = self._new_action()
        outcome = self.core.write(TABLE, switch, [Update(Op.MODIFY, match, priority, action)])
        self._run(outcome, switch, lambda rules: rules.update({(*match, priority): action}))

    def delete(self, switch, match, priority):
        outcome = self.core.write(TABLE, switch, [Update(Op.DELETE, match, priority)])
        self._run(outcome, switch, lambda rules: rules.pop((*match, priority)))

    def delegations(self):
        return [each.entry for each in self.view.delegations()]

    def assignment(self, delegation, choose, exchange=None):
        """`choose` picks among coming home and the routes to the other switches."""
        remotes = self.view.remotes(TABLE, delegation.owner)
        routes = self.view.fabric.routes(delegation.owner, 7, (), ())
        route = choose([None, *(route for route in routes if route.remote in remotes)])
        template = Template(delegation.owner, delegation.match, delegation.delegation)
        return Assignment(template, route, exchange)

    def rules(self, switch):
        return [(Match(value, mask), prio) for value, mask, prio in self.oracles[switch].rules]

    def follow(self, assignment):
        self._carry_out(Plan((assignment,)))

    def end_period(self, link_bits=None):
        self.core.end_period(link_bits or {})
        self._carry_out(self.planner.plan(self.view.snapshot(TABLE)))
        self.settle()

    def settle(self):
        for problem in self.core.layout_problems():
            if pages := plan_layout(problem):
                self.make(self.core.lay_out(problem, pages))
        self.make(self.core.evacuate())
        self.make(self.core.settle())

    def make(self, moves):
        for move in moves:
            self._run(move.make())

    def carry(self, switch, keys):
        """One period's packets. Gives the detours that they took."""
        journeys = [self.journey(switch, key) for key in keys]
        detours = sum(len(each.layers_taken) for each in journeys)
        self.core.count(Counter(each.served_by for each in journeys if each.served_by))
        sample = [each.key for each in journeys if each.layers_taken]
        self.core.observe(TABLE, switch, Traffic(len(keys), detours, sample))
        self.make(self.core.refresh_shortcuts())
        self.core.end_period({})
        self.settle()
        return detours

    def _carry_out(self, plan):
        self.make(self.core.follow(TABLE, plan))

    def recover(self, after_each_write=lambda: None, stop_after=None, suspects=None):
        """As after a restart: the acknowledged rules and the real tables are all there is."""
        known = {0, *(rule.id for rules in self.journal.values() for rule in rules)}
        found = [
            Stray(TABLE, e.switch, e.match, e.priority, e)
            if isinstance(e, RuleEntry) and e.rule.id not in known
            else e
            for name in self.tables.keys() - self.dead
            for e in self.entries(name)
        ]
        suspects = self.tables.keys() if suspects is None else suspects
        found = sorted((entry for entry in found if entry.switch in suspects), key=repr)
        steps = recovered(self.core, suspects, self.journal, found, self.dead, lookup=self.lookup)
        for step in steps[:stop_after]:
            if isinstance(step, Flush):
                self._flush(step)
                continue
            self.write(step._replace(entry=step.entry.key) if type(step.entry) is Stray else step)
            after_each_write()

    def set_out(self, switch, keys):
        """Packets that stay on their first detour until a flush, or `land`, hurries them."""
        for key in keys:
            packet = Packet(switch, key, {self.oracles[switch].look_up(key)})
            self._at_home(packet)
            self._in_flight.append(packet)
        self._land()

    def land(self):
        """Gives how many packets were still on their way."""
        count = len(self._in_flight)
        while self._in_flight:
            for packet in self._in_flight:
                self._advance(packet)
            self._land()
        return count

    def entries(self, switch):
        return list(self.tables[switch].values())

    def journey(self, switch, key):
        packet = Packet(switch, key, set())
        self._at_home(packet)
        while not packet.is_done:
            self._advance(packet)
        return packet

    def acknowledge(self):
        self.journal = {(TABLE, name): self.view.rules(TABLE, name) for name in self.tables}

    def _new_action(self):
        self._actions += 1
        return Action(self._actions)

    def _run(self, outcome, switch=None, edit=None):
        """Each key must get the old answer up to some write, and the new one from then on."""
        before = self._answers() if self.keys else {}
        if edit:
            edit(self.oracles[switch].rules)
        after = self._answers() if self.keys else {}
        for packet in self._in_flight:
            packet.acceptable.add(after[packet.home, packet.key])
        self._write_checked(outcome.batches(), before, after)
        assert all(
            self.journey(*place).result == after[place]
            for place in after
            if before[place] != after[place]
        )
        for name, table in self.tables.items():
            assert self._slots(table) == self.view.used(TABLE, name)

    def _write_checked(self, batches, before, after):
        for batch in batches:
            if isinstance(batch, Flush):
                self._flush(batch)
                continue
            for write in self.random.sample(batch, len(batch)):
                self.write(write)
                self._check(write.entry.owner, before, after)

    def _answers(self):
        return {(n, key): o.look_up(key) for n, o in self.oracles.items() for key in self.keys}

    def load(self, entries):
        """With no checks, for large tables."""
        for entry in entries:
            self.tables[entry.switch][_key(entry)] = entry

    def write(self, write):
        entry = write.entry
        is_aggregation = isinstance(entry, AggregationEntry)
        table, key = self.tables[entry.switch], _key(entry)
        if not (self.lookup.has_priorities or is_aggregation or write.op is not Op.INSERT):
            real_key = entry.match, scope_of(entry, self.lookup)
            rules = (each for each in table.values() if isinstance(each, RuleEntry))
            assert real_key not in {(each.match, scope_of(each, self.lookup)) for each in rules}
        assert 1 <= entry.priority < 2**31
        assert (key in table) == (write.op is not Op.INSERT)
        if write.op is Op.DELETE:
            del table[key]
        else:
            table[key] = entry
        assert self._slots(table) <= self.capacities[entry.switch]
        self.writes += 1

    def _slots(self, table):
        """A directory has slots of its own."""
        if not self.lookup.has_directory:
            return len(table)
        return sum(not isinstance(entry, AggregationEntry) for entry in table.values())

    def _check(self, home, before, after):
        for key in self.keys:
            result = self.journey(home, key).result
            assert result in (before[home, key], after[home, key])
            before[home, key] = result
        for key in self.random.sample(self.keys, min(8, len(self.keys))):
            packet = Packet(home, key, {before[home, key], after[home, key]})
            self._at_home(packet)
            self._in_flight.append(packet)
        for packet in self._in_flight:
            if self.random.random() < 0.1:
                self._advance(packet)
        self._land()

    def _flush(self, flush):
        for _ in range(flush.rounds):
            for packet in self._in_flight:
                if packet.home == flush.owner and packet.detour.route in flush.routes:
                    if not packet.has_missed:
                        self._advance(packet)
                    self._advance(packet)
            self._land()

    def _land(self):
        assert all(p.result in p.acceptable for p in self._in_flight if p.is_done)
        self._in_flight = [packet for packet in self._in_flight if not packet.is_done]

    def _advance(self, packet):
        if packet.is_done:
            return
        if packet.has_missed:
            self._at_home(packet)
            return
        detour = packet.detour
        hit = self._best(detour.route.remote, packet.key, detour.delegation)
        packet.has_missed = hit is None
        if hit:
            packet.is_done, packet.result = True, hit.rule.action

    def _at_home(self, packet):
        hit = self._best(packet.home, packet.key, 0, packet.layers_taken)
        if isinstance(hit, AggregationEntry) and not self.works(hit.route):
            packet.is_done, packet.result = True, DROPPED
        elif isinstance(hit, AggregationEntry):
            packet.layers_taken.add(hit.layer)
            packet.detour, packet.has_missed = hit, False
        else:
            packet.served_by = hit
            is_default = hit is None or hit.rule == DEFAULT_RULE
            packet.is_done, packet.result = True, None if is_default else hit.rule.action

    def works(self, route):
        return route.hops and self.dead.isdisjoint(route.switches)

    def _best(self, switch, key, wanted_scope, layers_taken=()):
        hits = sorted(
            (priority, id(entry), entry)
            for ((value, mask), priority, scope, layer), entry in self.tables[switch].items()
            if key & mask == value and scope == wanted_scope and layer not in layers_taken
        )
        tied = [entry for priority, _, entry in hits if priority == hits[-1][0]]
        assert len({getattr(e, "rule", e.delegation) for e in tied}) < 2, (
            "a switch may break a tie either way"
        )
        return hits[-1][2] if hits else None
