"""Busy keys stay at home, and nobody can tell."""

import random

import pytest

from p4delegate.core.events import Update
from p4delegate.core.shortcuts.cutting import Cutter
from p4delegate.model.match import KeyLayout, Match, Range, RangeMatch
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op, RuleEntry, Write
from p4delegate.planning.snapshot import Exchange
from tests.support.model_network import TABLE, ModelNetwork, star

LAYOUT = KeyLayout([("address", 10)])
FIELDS = [(LAYOUT["address"], "ternary")]


def routed(rng, count=70, capacity=30):
    network = ModelNetwork(star(capacity), fields=FIELDS)
    while len(network.rules("s1")) < count:
        length = rng.randint(4, 9)
        route = Match(rng.getrandbits(length) << 10 - length, 1023 & -1 << 10 - length), length
        assert route in network.rules("s1") or network.insert("s1", *route)
    network.acknowledge()
    return network


def shortcuts(network):
    return {e for e in network.entries("s1") if isinstance(e, RuleEntry) and e.cut is not None}


def learn(network, keys):
    return [network.carry("s1", [*keys] * 5) for _ in range(20)]


def assert_exact(network):
    for key in range(1024):
        assert network.journey("s1", key).result == network.oracles["s1"].look_up(key)


@pytest.mark.parametrize("seed", range(4))
def test_busy_keys_stop_taking_detours_even_after_a_shift_and_then_nothing_moves(seed):
    rng = random.Random(seed)
    network = routed(rng)
    for _ in range(2):
        busy = rng.sample(range(1024), 12)

        detours = learn(network, busy)

        assert detours[0] > detours[-1] == 0
        assert_exact(network)
    writes = network.writes
    learn(network, busy)
    assert network.writes == writes


def test_shortcuts_give_way_to_rules():
    with_traffic, without = (routed(random.Random(0)) for _ in range(2))
    learn(with_traffic, range(0, 1024, 50))
    assert shortcuts(with_traffic)

    counts = [
        sum(each.insert("s1", Match(key, 1023), 10) for key in range(0, 1024, 9))
        for each in (with_traffic, without)
    ]

    assert counts[0] >= counts[1] - 2  # it may have come to need a few more aggregation rules
    assert not shortcuts(with_traffic)
    assert_exact(with_traffic)


def test_a_recovery_keeps_sound_shortcuts_and_deletes_those_that_are_not():
    network = routed(random.Random(1))
    learn(network, range(0, 1024, 50))
    sound, writes = shortcuts(network), network.writes
    network.recover()
    assert network.writes == writes

    too_wide = next(iter(sound))._replace(cut=Match())
    network.tables["s1"] = {k: e for k, e in network.tables["s1"].items() if e not in sound}
    network.tables["s1"][Match(), too_wide.priority, 0, None] = too_wide
    network.recover()

    assert not shortcuts(network)
    assert_exact(network)


@pytest.mark.parametrize("seed", range(10))
def test_a_cut_has_only_keys_of_one_winner_and_masks_that_its_fields_can_take(seed):
    rng, kinds = random.Random(seed), ("exact", "optional", "lpm", "ternary", "range")
    layout = KeyLayout(zip(kinds, (1, 1, 2, 2, 3), strict=True))
    network, rules = ModelNetwork(star(100)), []
    for priority in range(1, 16):
        masks = 1, rng.getrandbits(1), rng.choice([0, 2, 3]), rng.getrandbits(2)
        fields = {
            kind: (rng.getrandbits(2), mask) for kind, mask in zip(kinds, masks, strict=False)
        }
        low, high = sorted(rng.choices(range(8), k=2))
        rules.append((layout.match(**fields), range(low, high + 1)))
        match = RangeMatch.narrowing(rules[-1][0], [Range(layout["range"], low, high)])
        network.core.write(TABLE, "s1", [Update(Op.INSERT, match, priority, Action(priority))])
    owner = network.core._tables[TABLE].placement.tables["s1"]

    def winner(key):
        hits = (
            n for n, (m, span) in enumerate(rules, 1) if key & m.mask == m.value and key & 7 in span
        )
        return max(hits, default=0)

    for key in rng.sample(range(512), 40):
        shortcut = Cutter([(layout[kind], kind) for kind in kinds]).around(key, owner)

        served = [each for each in range(512) if each & shortcut.match.mask == shortcut.match.value]
        assert key in served
        assert {winner(each) for each in served} == {shortcut.entry.rule.priority}
        assert layout["exact"].of(shortcut.match).mask == 1
        assert layout["lpm"].of(shortcut.match).mask != 1
        assert layout["range"].of(shortcut.match).mask in (0, 4, 6, 7)


def test_a_recovery_deletes_a_shortcut_that_a_higher_rule_beats():
    network = routed(random.Random(1))
    learn(network, range(0, 1024, 50))
    beaten = min(shortcuts(network), key=lambda each: each.cut)
    for rule in [r for r in network.view.rules(TABLE, "s1") if r != beaten.rule][:5]:
        network.delete("s1", rule.match, rule.priority)
    assert network.insert("s1", Match(beaten.cut.value, 1023), 10)
    network.acknowledge()
    network.write(Write(Op.INSERT, beaten))  # as if its delete had been lost

    network.recover()

    assert beaten not in shortcuts(network)
    assert_exact(network)


def test_keys_that_were_busy_for_long_give_way_at_once_when_the_traffic_shifts():
    rng = random.Random(0)
    network = ModelNetwork(star(40), fields=FIELDS)
    for key in (keys := rng.sample(range(1024), 100)):
        assert network.insert("s1", Match(key, 1023), 1)
    old, new = keys[:30], keys[-30:]
    for _ in range(150):
        network.carry("s1", old * 5)

    assert learn(network, new)[-1] <= 0.2 * 5 * len(new)


def test_nothing_moves_under_even_traffic():
    rng, network = random.Random(0), ModelNetwork(star(80), fields=FIELDS)
    for key in (keys := rng.sample(range(1024), 280)):
        assert network.insert("s1", Match(key, 1023), 1)
    writes = []

    for _ in range(60):
        network.carry("s1", rng.choices(keys, k=100))
        writes.append(network.writes)

    assert writes[-1] - writes[15] <= 4


def test_the_planner_leaves_a_busy_rule_at_home_between_its_bursts():
    network = ModelNetwork(star(30), fields=FIELDS)
    assert all(network.insert("s1", Match(key, 1023), 1) for key in range(0, 700, 10))
    at_home = [e.match for e in network.entries("s1") if isinstance(e, RuleEntry)]
    inside = {d: [m.value for m in at_home if d.match.contains(m)] for d in network.delegations()}
    page, busy = max(inside.items(), key=lambda each: len(each[1]))
    busy = busy[-5:]  # the youngest, which would go first
    network.carry("s1", busy)
    network.core.measure(TABLE, {rule.id: 0 for rule in network.view.rules(TABLE, "s1")})

    network.follow(network.assignment(page, lambda _: page.route, Exchange(send=1)))

    assert network.carry("s1", busy) == 0
