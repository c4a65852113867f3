"""Crashes, failed writes and dead switches, on the model network."""

import gc
import itertools
import random
from collections import Counter

import pytest

from p4delegate.core.events import Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import AggregationEntry, Op, RuleEntry, Write
from p4delegate.planning.snapshot import Exchange, Plan
from tests.support.model_network import DROPPED, TABLE, ModelNetwork, fabric_of, findings_of, star

KEYS = range(32)
EVERY_KIND = set(itertools.product([Op.INSERT, Op.DELETE], [False, True, "aggregation"]))
RING = [("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s1")]
FABRICS = [star(7), fabric_of({"s1": 7, "s2": 6, "s3": 10, "s4": 6}, RING)]


def random_rule(rng, density):
    mask = sum((rng.random() < density) << bit for bit in range(5))
    return Match(rng.getrandbits(5) & mask, mask), rng.choice([1, 2, 2**30, 2**30 + 1, 2**30 + 2])


def answers(network):
    return {(s, key): network.journey(s, key).result for s in ("s1", "s2") for key in KEYS}


def assert_tables_hold_just_the_journal(network):
    entries = [entry for name in network.tables for entry in network.entries(name)]
    rules = sorted({entry.rule for entry in entries if isinstance(entry, RuleEntry)})
    assert rules == sorted(rule for its in network.journal.values() for rule in its)
    for name, table in network.tables.items():
        assert len(table) == network.view.used(TABLE, name)


def random_writes(rng, network, density):
    """Of one of every kind of event there is. Within a batch, any may get through first."""
    switch, choice = rng.choice(["s1", "s1", "s1", "s2"]), rng.random()
    core, rules = network.core, network.view.rules(TABLE, switch)
    if choice < 0.25 and network.delegations():
        exchange = rng.choice([None, Exchange(rng.randint(0, 2), rng.randint(0, 2))])
        for _ in range(4):  # so that delegations are old enough to merge
            core.end_period({})
        plan = Plan((network.assignment(rng.choice(network.delegations()), rng.choice, exchange),))
        outcomes = [move.make() for move in core.follow(TABLE, plan)]
    else:
        op, key = Op.INSERT, random_rule(rng, density)
        if 0.25 < choice < 0.43 and rules:
            op, key = Op.DELETE if choice < 0.38 else Op.MODIFY, rng.choice(rules)[1:3]
        outcomes = [core.write(TABLE, switch, [Update(op, *key, Action(rng.getrandbits(30)))])]
    batches = [b for outcome in outcomes for b in outcome.batches() if isinstance(b, list)]
    return [write for batch in batches for write in rng.sample(batch, len(batch))]


def kinds_in(writes):
    def kind(write):
        is_aggregation = isinstance(write.entry, AggregationEntry)
        return write.op, "aggregation" if is_aggregation else bool(write.entry.delegation)

    return set(map(kind, writes))


@pytest.mark.parametrize("seed", range(12))
def test_a_crash_or_a_failed_write_at_every_step_ends_in_the_acknowledged_rules(seed):
    rng, fabric = random.Random(seed), FABRICS[seed % 2]
    network, density, seen = ModelNetwork(fabric), [0.5, 0.8, 1][seed % 3], Counter()
    for step in itertools.count():
        if step >= 60 and seen.keys() >= EVERY_KIND:
            break
        assert step < 400
        network.acknowledge()
        before, writes = answers(network), random_writes(rng, network, density)
        seen.update(kinds_in(writes))
        crashes = []
        for write in writes:
            network.write(write)
            crashes.append({name: dict(table) for name, table in network.tables.items()})
        after = answers(network)

        for tables in crashes:
            restarted = ModelNetwork(fabric)
            restarted.tables, restarted.journal = tables, network.journal

            def check(restarted=restarted, before=before, after=after):
                for place, result in answers(restarted).items():
                    assert result == before[place] or before[place] != after[place]

            restarted.recover(check, stop_after=rng.randint(0, 3))  # and crashes again
            restarted.recover(check)

            assert answers(restarted) == before
            assert_tables_hold_just_the_journal(restarted)


@pytest.mark.parametrize("seed", range(40))
def test_when_a_remote_switch_dies_packets_are_served_or_dropped_but_never_misrouted(seed):
    """In half of the cases no other switch is read."""
    rng, network = random.Random(seed), ModelNetwork(star(8))
    for _ in range(rng.choice([16, 22, 30])):
        rule = random_rule(rng, [0.5, 0.8, 1][seed % 3])
        if rule not in network.rules("s1"):
            network.insert("s1", *rule)
    network.acknowledge()
    victim = max(["s2", "s3", "s4"], key=lambda name: len(network.tables[name]))

    def check():
        for key in KEYS:
            assert network.journey("s1", key).result in (
                network.oracles["s1"].look_up(key),
                DROPPED,
            )

    network.dead, network.tables[victim] = {victim}, {}
    suspects = {victim} if seed % 2 else None
    network.recover(check, suspects=suspects)
    if len(network.rules("s1")) <= 14:
        assert all(each.route.hops for each in network.delegations())

    network.dead = set()
    for rule in network.rules("s1")[20:]:
        network.delete("s1", *rule)
    network.acknowledge()
    network.recover(check, suspects=suspects and {victim, "s1"})

    assert [network.journey("s1", k).result for k in KEYS] == [
        network.oracles["s1"].look_up(k) for k in KEYS
    ]
    assert_tables_hold_just_the_journal(network)


@pytest.mark.parametrize("seed", range(30))
def test_a_table_that_comes_back_empty_and_smaller_keeps_its_highest_rules(seed):
    rng, network = random.Random(seed), ModelNetwork(star(12, neighbours=seed % 2))
    for _ in range(20):
        rule = random_rule(rng, 0.6)
        if rule not in network.rules("s1"):
            network.insert("s1", *rule)
    network.acknowledge()
    network.tables["s1"], network.capacities["s1"] = {}, 4
    network.core.resize(TABLE, "s1", 4)

    network.recover()

    results = [
        (network.journey("s1", key).result, network.oracles["s1"].look_up(key)) for key in KEYS
    ]
    assert all(result in (expected, DROPPED) for result, expected in results)
    assert any(result == expected for result, expected in results)
    assert network.view.use(TABLE, "s1").rules == len(network.rules("s1"))


@pytest.mark.parametrize("seed", range(10))
def test_a_home_switch_that_was_only_out_of_reach_finds_its_remote_rules_again(seed):
    rng, network = random.Random(seed), ModelNetwork(FABRICS[1])
    for switch in ["s1"] * 14 + ["s3"] * 12:
        if (rule := random_rule(rng, 0.8)) not in network.rules(switch):
            network.insert(switch, *rule)
    network.acknowledge()
    before = answers(network)

    network.dead = {"s1"}
    network.recover(suspects={"s1"})
    assert network.view.hosts_of_orphans({"s1"})
    network.dead = set()
    network.recover(suspects={"s1"} | network.view.hosts_of_orphans({"s1"}))
    network.recover(suspects={"s3"})

    assert answers(network) == before
    assert_tables_hold_just_the_journal(network)


def test_a_recovery_waits_for_the_packets_that_are_on_their_way_to_a_superfluous_copy():
    network = ModelNetwork(star(12, neighbours=2))
    for key in range(14):
        assert network.insert("s1", Match(key, 31), 1)
    network.acknowledge()
    network.set_out("s1", range(14))
    old = network.delegations()[0]
    elsewhere = network.assignment(
        old, lambda routes: next(r for r in routes[1:] if r != old.route)
    )
    move = next(iter(network.core.follow(TABLE, Plan((elsewhere,))))).make()
    for write in itertools.takewhile(lambda step: step[0] is Op.INSERT, move.steps):
        network.write(write)  # and then the controller crashes

    network.recover()

    assert network.entries(old.route.remote) == []
    network.land()


def test_between_the_parts_of_a_recovery_a_sound_switch_takes_rules_into_its_free_slots():
    network = ModelNetwork(star(400, neighbours=3))
    for switch, count in ("s2", 5), ("s1", 900):
        assert all(network.insert(switch, Match(key, 0xFFFF), 1) for key in range(count))
    network.acknowledge()
    found = [entry for name in network.tables for entry in network.entries(name)]
    findings = findings_of(TABLE, network.tables, network.journal, found, network.lookup)
    findings = findings._replace(entries=dict(reversed(findings.entries.items())))
    free = 399 - network.view.used(TABLE, "s2")
    updates = [Update(Op.INSERT, Match(key, 0xFFFF), 2, Action(1)) for key in range(free + 1)]

    parts = network.core.recover(TABLE, findings)
    assert next(part.sound for part in parts if part.sound) == "s2"
    meanwhile = network.core.write(TABLE, "s2", updates)
    assert not any(part.steps for part in parts)
    afterwards = network.core.write(TABLE, "s2", updates[free:])

    assert len(meanwhile.results) == free > 0
    assert {(op, entry.switch) for op, entry in meanwhile.steps} == {(Op.INSERT, "s2")}
    for step in *meanwhile.steps, *afterwards.steps:
        if isinstance(step, Write):
            network.write(step)
    network.acknowledge()
    assert len(network.journal[TABLE, "s2"]) == 5 + len(updates)
    assert_tables_hold_just_the_journal(network)


def test_a_recovery_leaves_none_of_the_earlier_rules_to_the_garbage_collector():
    def alive():
        return sum(type(each).__name__ == "PlacedRule" for each in gc.get_objects())

    network = ModelNetwork(star(30))
    assert all(network.insert("s1", Match(key, 0xFFFF), 1) for key in range(80))
    network.acknowledge()
    gc.collect()
    gc.disable()
    try:
        before = alive()
        network.recover()
        assert alive() == before
    finally:
        gc.enable()
