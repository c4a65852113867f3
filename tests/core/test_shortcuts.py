"""Busy keys stay at home, and nobody can tell."""

import random

import pytest

from p4delegate.core.events import Update
from p4delegate.core.shortcuts.cutting import Cutter
from p4delegate.model.match import KeyLayout, Match, Range, RangeMatch
from p4delegate.model.rule import Action
from p4delegate.model.writes import HOME_SCOPE, Op
from p4delegate.planning.snapshot import Exchange
from tests.support.model_network import TABLE, ModelNetwork, fabric_of, star


def routed(rng, count=70, capacity=30):
    network = ModelNetwork(star(capacity), width=10, counts_rules=True)
    while len(network.rules("s1")) < count:
        length = rng.randint(4, 9)
        route = Match(rng.getrandbits(length) << 10 - length, 1023 & -1 << 10 - length), length
        assert route in network.rules("s1") or network.insert("s1", *route)
    return network


def learn(network, keys):
    return [network.carry("s1", [*keys] * 5) for _ in range(20)]


def assert_exact(network):
    network.detours(range(1024))
    network.check_the_books()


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


def test_a_prefix_at_home_gets_a_shortcut_past_the_longer_ones_that_are_away():
    short = Match(0, 0b1111100000)
    network = ModelNetwork(star(30, neighbours=1), kind="lpm", width=10, pinned={"s1": (short,)})
    hosts = [(Match(key, 1023), 11) for key in range(40, 1000, 24)]
    assert network.load("s1", [(short, 6), *hosts]) == 41
    assert network.detours([1]) == [1]

    learn(network, [1])

    assert network.detours([1]) == [0]


def test_shortcuts_give_way_to_rules():
    with_traffic, without = (routed(random.Random(0)) for _ in range(2))
    learn(with_traffic, range(0, 1024, 50))
    assert with_traffic.shortcuts()

    counts = [
        sum(each.insert("s1", Match(key, 1023), 10) for key in range(0, 1024, 9))
        for each in (with_traffic, without)
    ]

    assert counts[0] >= counts[1] - 2  # it may have come to need a few more aggregation rules
    assert not with_traffic.shortcuts()
    assert_exact(with_traffic)


def test_a_recovery_keeps_sound_shortcuts_and_deletes_those_that_are_not():
    network = routed(random.Random(1))
    learn(network, range(0, 1024, 50))
    sound, writes = network.shortcuts(), network.writes
    network.restart()
    assert network.writes == writes

    switch = network.switches["s1"]
    for shortcut in sound:
        switch.write_rule(Op.DELETE, HOME_SCOPE, shortcut)
    switch.write_rule(Op.INSERT, HOME_SCOPE, min(sound)._replace(match=Match()))
    network.restart()

    assert not network.shortcuts()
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
    owner = network.core._tables[TABLE].pool.owners["s1"]

    def winner(key):
        hits = (
            n for n, (m, span) in enumerate(rules, 1) if key & m.mask == m.value and key & 7 in span
        )
        return max(hits, default=0)

    for key in rng.sample(range(512), 40):
        shortcut = Cutter([(layout[kind], kind) for kind in kinds]).around(key, owner).entry

        served = [each for each in range(512) if each & shortcut.match.mask == shortcut.match.value]
        assert key in served
        assert {winner(each) for each in served} == {shortcut.priority}
        assert layout["exact"].of(shortcut.match).mask == 1
        assert layout["lpm"].of(shortcut.match).mask != 1
        assert layout["range"].of(shortcut.match).mask in (0, 4, 6, 7)


def test_a_recovery_deletes_a_shortcut_that_a_higher_rule_beats():
    network = routed(random.Random(1))
    learn(network, range(0, 1024, 50))
    beaten = min(network.shortcuts(), key=lambda each: each.match)
    for rule in [r for r in network.view.rules(TABLE, "s1") if r.id != beaten.id][:5]:
        network.delete("s1", rule.match, rule.priority)
    assert network.insert("s1", Match(beaten.match.value, 1023), 10)
    network.switches["s1"].write_rule(Op.INSERT, HOME_SCOPE, beaten)  # as if its delete were lost

    network.restart()

    assert beaten not in network.shortcuts()
    assert_exact(network)


def test_keys_that_were_busy_for_long_give_way_at_once_when_the_traffic_shifts():
    rng = random.Random(0)
    network = ModelNetwork(star(40), width=10, counts_rules=True)
    for key in (keys := rng.sample(range(1024), 100)):
        assert network.insert("s1", Match(key, 1023), 1)
    old, new = keys[:30], keys[-30:]
    for _ in range(150):
        network.carry("s1", old * 5)

    assert learn(network, new)[-1] <= 0.2 * 5 * len(new)


def test_nothing_moves_under_even_traffic():
    rng, network = random.Random(0), ModelNetwork(star(80), width=10, counts_rules=True)
    for key in (keys := rng.sample(range(1024), 280)):
        assert network.insert("s1", Match(key, 1023), 1)
    writes = []

    for _ in range(60):
        network.carry("s1", rng.choices(keys, k=100))
        writes.append(network.writes)

    assert writes[-1] - writes[15] <= 4


def test_the_planner_leaves_a_busy_rule_at_home_between_its_bursts():
    network = ModelNetwork(star(30), width=10, counts_rules=True)
    assert all(network.insert("s1", Match(key, 1023), 1) for key in range(0, 700, 10))
    at_home = [rule.match for rule in network.entries("s1")]
    regions = {each: each.entry.cover.region for each in network.delegations()}
    inside = {d: [m.value for m in at_home if its.contains(m)] for d, its in regions.items()}
    page, busy = max(inside.items(), key=lambda each: len(each[1]))
    busy = busy[-5:]  # the youngest, which would go first
    network.carry("s1", busy)
    network.core.measure(TABLE, "s1", {}, 70)

    network.follow(network.assignment(page, lambda _: page.route, Exchange(send=1)))

    assert network.carry("s1", busy) == 0


def test_busy_keys_get_shortcuts_while_rules_are_degraded_elsewhere():
    sizes = dict.fromkeys(["s1", "s2", "s3", "s4"], 30)
    fabric = fabric_of(sizes, [("s1", "s2"), ("s3", "s4")])
    network = ModelNetwork(fabric, width=10, counts_rules=True)
    for switch in "s1", "s3":
        assert network.load(switch, [(Match(key, 1023), 1) for key in range(45)]) == 45
    network.fail("s4")
    network.settle()
    away = [rule.match.value for rule in network.entries("s2")][:5]

    detours = learn(network, away)

    assert network.degraded()
    assert detours[0] > detours[-1] == 0
