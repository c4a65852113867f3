"""The proof against sending every key through a woven switch, before and after it is damaged."""

import random

import pytest
from finsy.proto import p4r

from p4delegate.model.cover import Cover
from p4delegate.model.fabric import Route, lost_route
from p4delegate.model.match import EVERYTHING, Field, Match, Range, RangeMatch
from p4delegate.model.rule import DEFAULT_ACTION, SHORTCUT_RANK, Action, Rule
from p4delegate.model.writes import AggregationRule, Detour
from p4delegate.p4runtime import messages
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.pipeline.guards import permits_for
from p4delegate.pipeline.program import Program
from p4delegate.verify.containment import faults_in
from p4delegate.verify.examples import Search
from p4delegate.verify.parsing import Network
from p4delegate.verify.reading import Reading
from p4delegate.verify.tables import LOST, Entry, Lookup, Wanted
from tests.support import small
from tools.stf.all_remote import CABLE
from tools.stf.switches import Embedded

PROGRAM = Program(small.program("metered"), ("t",))
(TABLE,) = PROGRAM.tables.values()
LIMIT = TABLE.visible.action("limit").id
ROUTE = Route(("s1", "s1"), (508,))
KEYS = range(64)


class Layout:
    """Random rules with ties, at home and on two pages of a switch that is its own neighbour."""

    def __init__(self, seed):
        rng = self.rng = random.Random(seed)
        masks = [rng.getrandbits(6) | rng.getrandbits(6) | 0xC0 for _ in range(14)]
        keys = [(Match(rng.getrandbits(6) & mask, mask), rng.randint(1, 5)) for mask in masks]
        keys.append((keys[0][0], 6))
        self.rules = [
            Rule(n, match, priority, Action(LIMIT, (n,)), 100 * priority - n, n)
            for n, (match, priority) in enumerate(dict.fromkeys(keys), start=1)
        ]
        self.entries = [(rule.id % 3, rule) for rule in self.rules]
        self.directory = [
            AggregationRule(Cover.of(self.rules[first::6]), Detour(ROUTE, scope, scope))
            for first, scope in ((0, 1), (3, 1), (1, 2), (4, 2))
        ]
        self.permits = [
            permit for n in (1, 2) for permit in permits_for(TABLE.number, n, 508, [509])
        ]
        self.links = set(CABLE)
        key = rng.choice(KEYS)
        shortcut = self.winner(key) or Rule(0, EVERYTHING, 0, DEFAULT_ACTION)
        self.entries.append((0, shortcut._replace(match=Match(key, 255), rank=SHORTCUT_RANK)))

    def winner(self, key):
        hits = (rule for rule in self.rules if rule.match.has(key))
        return max(hits, key=lambda rule: rule.precedence, default=None)

    def change_an_entry(self, at=None, **fields):
        at = self.rng.randrange(len(self.rules)) if at is None else at
        scope, rule = self.entries[at]
        self.entries[at] = scope, rule._replace(**fields)

    def change_a_cover(self, **fields):
        first = self.directory[0]
        self.directory[0] = first._replace(cover=first.cover._replace(**fields))

    def install(self):
        """Returns the switch, and what the proof reads from it."""
        switch = Embedded(CABLE)
        switch.load(PROGRAM.for_switch(100))
        switch.write(PROGRAM.link_ports.updates([], self.links))
        encoder = encoder_for(TABLE)
        encoded = [encoder.whole(*each) for each in self.entries]
        encoded += map(encoder.aggregation, self.directory)
        switch.write(small.inserts(map(p4r.TableEntry.FromString, dict.fromkeys(encoded))))
        switch.write(small.inserts(PROGRAM.guards.permit(p).table_entry for p in self.permits))
        found = switch.program.read(messages.all_entries(TABLE.real.id))
        responses = {TABLE.key: [p4r.ReadResponse(entities=found).SerializeToString()]}
        found = switch.program.read(messages.all_entries(TABLE.directory.id))
        helpers = {TABLE.directory.id: [each.table_entry for each in found], TABLE.fallback.id: []}
        reading = Reading(PROGRAM, responses, helpers, [*self.links], {*self.permits}, True)
        network = Network({"s1": reading}, {("s1", a): ("s1", b) for a, b in CABLE.items()})
        return switch, network.lookup("s1", TABLE, map(as_held, self.rules), p4r.TableEntry())

    def wrong_keys(self, switch):
        """Each rule sends to a port of its own, and a miss to port 0."""
        wrong = set()
        for key in KEYS:
            switch.send(1, small.frame(key))
            rule = self.winner(key)
            if [port for port, _ in switch.collect()] != [rule.id if rule else 0]:
                wrong.add(key)
        return wrong


def as_held(rule):
    entry = p4r.TableEntry()
    TABLE.visible.fill_action(entry, rule.action)
    return rule.match, rule.priority, entry.action.SerializeToString()


def degrade(layout):
    _, rule = layout.entries.pop(1)
    layout.directory.append(AggregationRule(Cover.of([rule]), Detour(lost_route("s1"), 0, 0)))


def share_a_bit(layout):
    layout.directory = [e._replace(detour=e.detour._replace(bit=1)) for e in layout.directory]


STRANGER = Rule(99, Match(1, 0xC7), 9, Action(LIMIT, (99,)), 900, 99)
DAMAGE = {
    "no entry within reach": lambda layout: layout.entries.pop(layout.rng.randrange(9)),
    "belongs to no rule": lambda layout: layout.entries.append((0, STRANGER)),
    "another action": lambda layout: layout.change_an_entry(action=Action(LIMIT, (99,))),
    "does not outrank": lambda layout: layout.change_an_entry(2, rank=1000),
    "within no aggregation rule": lambda layout: layout.change_a_cover(ceiling=1),
    "is within no": lambda layout: layout.change_a_cover(region=Match(0, 0xFF)),
    "a shortcut has keys": lambda layout: layout.change_an_entry(-1, match=Match(0, 0xC0)),
    "a shortcut has another action": lambda it: it.change_an_entry(-1, action=STRANGER.action),
    "or a permit": lambda layout: layout.permits.pop(layout.rng.randrange(4)),
    "lacks a link": lambda layout: layout.links.remove(509),
    "is degraded": degrade,
    "the same bit": share_a_bit,
}


def test_rules_may_lie_anywhere_and_in_two_places():
    for seed in range(10):
        layout = Layout(seed)
        layout.entries.append((0, layout.rules[0]))
        switch, lookup = layout.install()

        assert list(faults_in(lookup)) == []
        assert layout.wrong_keys(switch) == set()


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_that_changes_a_packet_is_found_with_a_key_that_shows_it(cause):
    causes = []
    for seed in range(12):
        layout = Layout(seed)
        DAMAGE[cause](layout)
        switch, lookup = layout.install()

        faults = list(faults_in(lookup))
        examples = {Search(lookup, fault).key_within(Match(0, 0xC0)) for fault in faults} - {None}

        if cause != "lacks a link":  # there, the marked frames reach the program
            wrong = layout.wrong_keys(switch)
            assert examples <= wrong
            assert bool(examples) == bool(wrong)
        causes += [fault.cause for fault in faults if examples]
    assert any(cause in each for each in causes)


@pytest.mark.parametrize(
    ("at", "cell", "cause"),
    [(0, 3, "the cell of another rule"), (0, 0, "no cell"), (-1, 77, "another cell than its rule")],
)
def test_a_wrong_cell_is_a_fault_that_no_packet_shows(at, cell, cause):
    layout = Layout(0)
    layout.entries[-1] = 0, layout.rules[-1]._replace(rank=SHORTCUT_RANK)
    layout.change_an_entry(at, cell=cell)
    _, lookup = layout.install()

    fault = next(faults_in(lookup))

    assert cause in fault.cause
    assert Search(lookup, fault).key_within(EVERYTHING) is None


def test_a_degraded_rules_packet_is_lost():
    layout = Layout(0)
    layout.entries.pop()
    layout.entries.insert(1, layout.entries.pop())  # the highest rule
    degrade(layout)
    _, lookup = layout.install()

    key = Search(lookup, next(faults_in(lookup))).key_within(EVERYTHING)

    assert (lookup.expected(key), lookup.actual(key)) == (f"limit({len(layout.rules)})", LOST)


@pytest.mark.parametrize(("low", "example"), [(101, None), (100, 100)])
def test_ranges_need_different_ranks_only_if_they_share_a_value(low, example):
    port = Field("port", 8, 0)
    spans = Range(port, 3, 100), Range(port, low, 200)
    matches = [RangeMatch.narrowing(EVERYTHING, [span]) for span in spans]
    rules = [Wanted(match, 1, f"send({n})") for n, match in enumerate(matches, 1)]
    entries = [Entry(match, 5 + n, 5 + n, 0, n, 1) for n, match in enumerate(matches, 1)]
    home = "s1", 0
    lookup = Lookup(
        rules, "drop", "drop", home, {home: entries}, [], {1: "send(1)", 2: "send(2)"}.get
    )

    keys = [Search(lookup, fault).key_within(EVERYTHING) for fault in faults_in(lookup)]

    assert keys == ([] if example is None else [example])
