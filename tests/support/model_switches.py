"""Model switches. They know what the P4 program does with an entry, and nothing of the core.

A packet takes its lookup in small steps, so that a test can put writes between any two of them.
"""

from collections import Counter
from dataclasses import dataclass, field

from p4delegate.model.match import Match
from p4delegate.model.overlap_index import OverlapIndex
from p4delegate.model.rule import DEFAULT_ACTION
from p4delegate.model.writes import (
    DIRECTORY_SIZE,
    HOME_SCOPE,
    CellReset,
    ClassWrite,
    DirectoryWrite,
    Op,
    PermitWrite,
    RuleWrite,
)

DROPPED = "dropped"


class ModelSwitch:
    def __init__(self, capacity, has_priorities):
        self.capacity = capacity
        self.has_priorities = has_priorities
        self.clear()

    def clear(self):
        self.entries = {}
        """By scope, match and real priority."""
        self.directory = {}
        self.permits = set()
        self.classes = {}
        self.counts = Counter()
        self._index = OverlapIndex()

    @property
    def slots_used(self):
        """What a table of ternary fields holds, where aggregation rules count as entries."""
        return len(self.entries) + sum(e.detour.route.hops > 0 for e in self.directory.values())

    def write_rule(self, op, scope, rule):
        key = scope, rule.match, rule.rank * self.has_priorities
        assert (key in self.entries) == (op is not Op.INSERT), (op, key)
        if op is Op.DELETE:
            del self.entries[key]
            self._index.remove(key)
            return
        if op is Op.INSERT:
            self._index.add(key, rule.match)
        self.entries[key] = rule
        assert len(self.entries) <= self.capacity

    def write_aggregation_rule(self, op, entry):
        key = entry.cover, entry.detour.bit if entry.detour.route.hops else None
        assert (key in self.directory) == (op is not Op.INSERT), (op, key)
        self.directory[key] = entry
        if op is Op.DELETE:
            del self.directory[key]
        assert len(self.directory) <= DIRECTORY_SIZE

    def write_class(self, op, number, action):
        assert (number in self.classes) == (op is not Op.INSERT), (op, number)
        self.classes[number] = action
        if op is Op.DELETE:
            del self.classes[number]

    def answer(self, scope, key):
        """Returns the entry that the real table picks: by priority, or by the longest prefix."""
        near = (each for each in self._index.overlapping(Match(key, -1)) if each[0] == scope)
        hits = [each for each in near if each[1].has(key)]
        best = max(hits, key=lambda each: (each[2], each[1].mask.bit_count()), default=None)
        return self.entries[best] if best else None

    def next_to_ask(self, key, asked):
        hits = [
            entry
            for (cover, bit), entry in self.directory.items()
            if cover.region.has(key) and bit not in asked
        ]
        return max(hits, key=lambda e: (e.cover.ceiling, e.detour.route.hops > 0), default=None)


@dataclass(eq=False)
class Packet:
    home: str
    key: int
    allowed: set = field(default_factory=set)
    """What an unbounded table would have given it, at some moment of its journey."""
    route: object = None
    """That of the detour that it is on."""
    routes: list = field(default_factory=list)
    result: object = None
    """An action, None for the default one, or DROPPED."""
    rule_id: int = 0
    is_done: bool = False


class ModelSwitches(dict):
    """By name."""

    member_bits = None
    """If the table is shared: what each switch adds to its packets' keys."""

    def single_writes(self, write):
        """Yields a function for each entry that a write changes."""
        switch = self[write.switch]
        if isinstance(write, RuleWrite):
            for rule in write.rules:
                yield lambda rule=rule: switch.write_rule(write.op, write.scope, rule)
        elif isinstance(write, DirectoryWrite):
            for entry in write.entries:
                yield lambda entry=entry: switch.write_aggregation_rule(write.op, entry)
        elif isinstance(write, ClassWrite):
            for entry in write.entries:
                yield lambda entry=entry: switch.write_class(write.op, *entry)
        elif isinstance(write, PermitWrite):
            for name in write.switch, write.detour.route.remote:
                permits = self[name].permits
                change = permits.add if write.op is Op.INSERT else permits.discard
                yield lambda change=change: change(write.detour[:2])
        elif isinstance(write, CellReset):
            for cell in write.cells:
                yield lambda cell=cell: switch.counts.pop(cell, None)

    def journey(self, packet):
        """Takes a step of the packet's lookup each time that it is resumed."""
        home = self[packet.home]
        is_shared = self.member_bits is not None
        key = packet.key | (self.member_bits[packet.home] if is_shared else 0)
        best = home.answer(HOME_SCOPE, key)
        asked = set()
        yield
        while (entry := home.next_to_ask(key, asked)) and entry.cover.ceiling > _rank(best):
            route, scope, bit = entry.detour
            if not route.hops:
                return _end(packet, DROPPED)
            asked.add(bit)
            packet.route = route
            packet.routes.append(route)
            yield
            if (route, scope) not in self[route.remote].permits:
                return _end(packet, DROPPED)
            answer = self[route.remote].answer(HOME_SCOPE if is_shared else scope, key)
            best = answer if _rank(answer) > _rank(best) else best
            yield
            if (route, scope) not in home.permits:
                return _end(packet, DROPPED)
            packet.route = None
        if is_shared and best and best.action != DEFAULT_ACTION:
            yield
            action = home.classes.get(*best.action.arguments)
            best = action and best._replace(action=action)
        if best:
            home.counts[best.cell] += 1
            packet.rule_id = best.id
        return _end(packet, best.action if best and best.action != DEFAULT_ACTION else None)


def _rank(entry):
    return entry.rank if entry else 0


def _end(packet, result):
    packet.result = result
    packet.route = None
    packet.is_done = True
