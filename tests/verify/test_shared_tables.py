"""The proof of a shared table, against sending every key through its switches and a bare one."""

import functools
import random

import pytest
from finsy.proto import p4i, p4r

from p4delegate.config import Sharing
from p4delegate.model.cover import Cover
from p4delegate.model.fabric import Route
from p4delegate.model.match import EVERYTHING, Match
from p4delegate.model.rule import SHORTCUT_RANK, Action, Rule
from p4delegate.model.sharing import CLASS, members_field, only_for
from p4delegate.model.writes import AggregationRule, Detour
from p4delegate.p4runtime import messages
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.pipeline.guards import permits_for
from p4delegate.pipeline.program import Program
from p4delegate.verify.containment import faults_in
from p4delegate.verify.examples import Search
from p4delegate.verify.parsing import Network
from p4delegate.verify.reading import Reading
from tests.support import small
from tests.switch.programs import named
from tools.stf.switches import Embedded

KINDS = "exact", "lpm", "ternary"
NUMBERS = {"s2": 0, "s1": 1, "s3": 2}
"""The members. The proof is for s1, which has a link to each of the others."""
PORTS = {"s2": 102, "s3": 103}
"""The ports of s1 that lead to them. Their own ends are at `UPLINK`."""
UPLINK = 101
PEERS = {("s1", port): (name, UPLINK) for name, port in PORTS.items()}
PEERS |= {b: a for a, b in PEERS.items()}
KEYS = range(32)
SMALL_KEYS = Match(0, 0xE0)
MEMBERS = members_field(8)


@functools.cache
def program_with(kind):
    """Its table `t` has a key of 8 bits, and direct meters unless it has prefixes."""

    def edit(program):
        table = named(program["pipelines"][0]["tables"], "t")
        table["match_type"] = table["key"][0]["match_type"] = kind

    config = small.program("decap" if kind == "lpm" else "metered", edit)
    info = next(each for each in config.p4info.tables if each.preamble.alias == "t")
    info.match_fields[0].match_type = p4i.MatchField.MatchType.Value(kind.upper())
    return Program(config, ("t",), Sharing(("t",)))


class Layout:
    """Each member has most of some random keys. Each entry has a class of its own.

    Each switch holds a third of the entries, and s2 also has a copy of s3's, and a shortcut.
    """

    def __init__(self, kind, seed):
        self.rng = random.Random(seed)
        self.program = program_with(kind)
        (self.table,) = self.program.tables.values()
        self._send = next(a.id for a in self.table.visible.actions.values() if a.parameters)
        matches = list(dict.fromkeys(self._draw_match(kind) for _ in range(18)))
        priorities = [
            number if kind == "ternary" else match.mask.bit_count() + 1
            for number, match in enumerate(matches, start=1)
        ]
        everyones = [
            Rule(number, match, priority, self.send(number), priority, number)
            for number, (match, priority) in enumerate(
                zip(matches, priorities, strict=True), start=1
            )
        ]
        self.rules = [rule for rule in everyones if rule.id % 4]
        self.entries = {rule.id: self._entry(rule) for rule in everyones}
        self.classes = {rule.id: part.action for rule in everyones if (part := self._part(rule))}
        pages = [list(self.entries.values())[first::3] for first in range(3)]
        self.tables = {"s1": pages[0], "s2": pages[1] + pages[2], "s3": pages[2]}
        self.directory = [
            AggregationRule(Cover.of(page), self._detour(name))
            for name, page in zip(PORTS, pages[1:], strict=True)
        ]
        self._add_a_shortcut()
        self.numbers = dict(NUMBERS)

    def send(self, port):
        return Action(self._send, (port,))

    def _draw_match(self, kind):
        rng = self.rng
        masks = {
            "exact": 0xFF,
            "lpm": 0xFF << rng.randrange(5) & 0xFF,
            "ternary": rng.getrandbits(5) | rng.getrandbits(5) | 0xE0,
        }
        return Match(rng.getrandbits(5) & masks[kind], masks[kind])

    def _entry(self, rule):
        entry = rule._replace(action=Action(CLASS, (rule.id,)))
        if not self.table.visible.needs_priority:
            return entry
        members = 0b111 if rule in self.rules else 0b101
        return entry._replace(match=only_for(rule.match, members, MEMBERS))

    def _part(self, entry):
        """Returns the rule of s1 whose action an entry stands for."""
        if self.table.visible.needs_priority:
            return entry if entry in self.rules else None
        containing = (rule for rule in self.rules if rule.match.contains(entry.match))
        return max(containing, key=lambda rule: rule.priority, default=None)

    def _detour(self, name):
        return Detour(Route(("s1", name), (PORTS[name],)), 7 + NUMBERS[name], NUMBERS[name])

    def _add_a_shortcut(self):
        """It is for a key that s1 asks s2 about, and stands for the entry that s1 has there."""
        region = self.directory[0].cover.region
        taken = {entry.match for entry in self.tables["s2"]}
        for key in (each | 1 << NUMBERS["s1"] + 8 for each in KEYS):
            hits = [entry for entry in self.entries.values() if entry.match.has(key)]
            match = Match(key & 0xFF, 0xFF)
            if hits and region.has(key) and match not in taken:
                best = max(hits, key=lambda entry: entry.rank)
                self.tables["s2"].append(best._replace(match=match, rank=SHORTCUT_RANK))
                return

    def change(self, switch, entry, **fields):
        """Changes an entry on one switch."""
        entries = self.tables[switch]
        entries[entries.index(entry)] = entry._replace(**fields)

    def install(self):
        """Returns the switches, and what the proof reads from them."""
        switches = {name: self._switch(name) for name in NUMBERS}
        readings = {name: self._reading(name, switch) for name, switch in switches.items()}
        held = [
            (rule.match, rule.priority, self._written(rule).action.SerializeToString())
            for rule in self.rules
        ]
        return switches, Network(readings, PEERS).lookup("s1", self.table, held, p4r.TableEntry())

    def _switch(self, name):
        switch = Embedded()
        switch.load(self.program.for_switch(100, member=self.numbers[name]))
        switch.write(self.program.link_ports.updates([], _links_of(name)))
        encoder = encoder_for(self.table)
        encoded = [encoder.whole(0, entry) for entry in self.tables[name]]
        if name == "s1":
            encoded += map(encoder.aggregation, self.directory)
            encoded += [encoder.meaning(*each) for each in self.classes.items()]
        switch.write(small.inserts(map(p4r.TableEntry.FromString, encoded)))
        permits = map(self.program.guards.permit, self._permits(name))
        switch.write(small.inserts(each.table_entry for each in permits))
        return switch

    def _permits(self, name):
        pairs = {
            remote: permits_for(self.table.number, self._detour(remote).scope, port, [UPLINK])
            for remote, port in PORTS.items()
        }
        return {pairs[name][1]} if name in pairs else {awaited for awaited, _ in pairs.values()}

    def _reading(self, name, switch):
        table = self.table
        found = switch.read(messages.all_entries(table.real.id))
        responses = {table.key: [p4r.ReadResponse(entities=found).SerializeToString()]}
        helpers = {
            helper.id: [each.table_entry for each in switch.read(messages.all_entries(helper.id))]
            for helper in (table.directory, table.classes, table.fallback)
        }
        permits = self._permits(name)
        number = self.numbers[name]
        return Reading(self.program, responses, helpers, _links_of(name), permits, True, number)

    def _written(self, rule):
        entry = p4r.TableEntry()
        self.table.fill_key(entry, rule.match, rule.priority)
        self.table.visible.fill_action(entry, rule.action)
        return entry

    def wrong_keys(self, switches):
        """Returns the keys that fare otherwise than on a bare switch with the rules of s1."""
        bare = Embedded()
        bare.load(self.program.unwoven(100))
        bare.write(small.inserts(map(self._written, self.rules)))
        frames = {key: small.frame(key) for key in KEYS}
        return {
            key
            for key, frame in frames.items()
            if _departures(switches, "s1", 1, frame) != bare.program.pipeline.process(1, frame)
        }


def _links_of(name):
    return [port for switch, port in PEERS if switch == name]


def _departures(switches, name, in_port, frame):
    departures = []
    for port, result in switches[name].program.pipeline.process(in_port, frame):
        peer = PEERS.get((name, port))
        departures += _departures(switches, *peer, result) if peer else [(port, result)]
    return departures


def give_a_class_another_action(layout):
    layout.classes[layout.rng.choice(layout.rules).id] = layout.send(99)


def lose_a_class(layout):
    del layout.classes[layout.rng.choice(layout.rules).id]


def give_an_action_to_other_members_classes(layout):
    layout.classes |= {number: layout.send(99) for number in layout.entries if not number % 4}


def lose_the_classes_beneath_prefixes(layout):
    layout.classes = {number: action for number, action in layout.classes.items() if number % 4}


def leave_a_stale_copy(layout):
    """It has an earlier class, and is in the way to the page of its own switch."""
    layout.classes[99] = layout.send(99)
    for entry in layout.tables["s3"]:
        layout.change("s2", entry, action=Action(CLASS, (99,)))


def leave_a_stale_shortcut(layout):
    layout.classes[99] = layout.send(99)
    layout.change("s2", layout.tables["s2"][-1], action=Action(CLASS, (99,)))


def shut_the_member_out(layout):
    entry = layout.entries[13]
    layout.change("s1", entry, match=only_for(entry.match, 0b101, MEMBERS))


def let_the_member_in(layout):
    entry = layout.entries[4]
    layout.change("s1", entry, match=only_for(entry.match, 0b111, MEMBERS))


def run_another_members_pipeline(layout):
    layout.numbers["s1"] = NUMBERS["s3"]


def lose_an_aggregation_rule(layout):
    layout.directory.pop(0)


DAMAGE = [
    (give_a_class_another_action, KINDS, "a class with another action than its rule"),
    (lose_a_class, KINDS, "a class without the action of its rule"),
    (give_an_action_to_other_members_classes, ["exact"], "though no rule contains it"),
    (give_an_action_to_other_members_classes, ["lpm"], "another action than the longest rule"),
    (lose_the_classes_beneath_prefixes, ["lpm"], "without the action of the longest rule"),
    (leave_a_stale_copy, KINDS, "an entry on s2 has a class with another action"),
    (leave_a_stale_shortcut, ["lpm", "ternary"], "a shortcut has another action"),
    (shut_the_member_out, ["ternary"], "no entry within reach"),
    (let_the_member_in, ["ternary"], "an entry on s1 belongs to no rule"),
    (run_another_members_pipeline, ["ternary"], "belongs to no rule"),
    (lose_an_aggregation_rule, KINDS, "no entry within reach"),
]


@pytest.mark.parametrize("kind", KINDS)
def test_other_members_entries_copies_and_shortcuts_are_no_faults(kind):
    for seed in range(4):
        layout = Layout(kind, seed)
        switches, lookup = layout.install()

        assert list(faults_in(lookup)) == []
        assert layout.wrong_keys(switches) == set()


@pytest.mark.parametrize(
    ("damage", "kind", "cause"),
    [(damage, kind, cause) for damage, kinds, cause in DAMAGE for kind in kinds],
)
def test_damage_that_changes_a_packet_is_found_with_a_key_that_shows_it(damage, kind, cause):
    """Tries layouts until a packet shows the damage."""
    for seed in range(20):
        layout = Layout(kind, seed)
        damage(layout)
        switches, lookup = layout.install()

        found = [(f.cause, Search(lookup, f).key_within(SMALL_KEYS)) for f in faults_in(lookup)]

        shown = [(its_cause, key) for its_cause, key in found if key is not None]
        wrong = layout.wrong_keys(switches)
        assert {key for _, key in shown} <= wrong
        assert bool(shown) == bool(wrong)
        if any(cause in its_cause for its_cause, _ in shown):
            return
    pytest.fail(f"no fault was {cause!r}")


@pytest.mark.parametrize("kind", ["exact", "ternary"])
def test_a_copy_with_another_cell_is_a_fault_that_no_packet_shows(kind):
    layout = Layout(kind, 0)
    layout.directory[0] = layout.directory[0]._replace(cover=Cover(EVERYTHING, 100))
    layout.change("s2", layout.tables["s3"][0], cell=77)
    _, lookup = layout.install()

    fault = next(faults_in(lookup))

    assert "another cell than its rule's other entry" in fault.cause
    assert Search(lookup, fault).key_within(EVERYTHING) is None
