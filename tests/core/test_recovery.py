"""Crashes, failed writes and dead switches, on the model network."""

import contextlib
import itertools
import random

import pytest

from p4delegate.core.events import Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op
from tests.support.drawn_rules import KINDS, LAYOUT, access_list, keys_for
from tests.support.model_network import TABLE, CrashError, ModelNetwork, fabric_of, star
from tests.support.model_switches import DROPPED

KEYS = range(32)
RING = [("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s1")]


def random_rules(rng, count, density):
    masks = (sum((rng.random() < density) << bit for bit in range(5)) for _ in range(count))
    priorities = [1, 2, 2**30, 2**30 + 1, 2**30 + 2]
    return [(Match(rng.getrandbits(5) & mask, mask), rng.choice(priorities)) for mask in masks]


def assert_tables_hold_just_the_journal(network):
    entries = [rule._replace(rank=0) for name in network.switches for rule in network.entries(name)]
    assert sorted(entries) == sorted(r for its in network.journal.values() for r in its.values())
    network.check_the_books()


@pytest.mark.parametrize("density", [0.5, 1])
def test_a_crash_after_any_write_of_a_load_or_its_moves_ends_in_the_acknowledged_rules(density):
    for writes in itertools.count():
        network = ModelNetwork(star(9), KEYS, writes, width=5)
        network.writes_until_crash = writes
        with contextlib.suppress(CrashError):
            network.load("s1", random_rules(random.Random(0), 22, density), batch=4)
            network.set_drained(["s2"])
            network.settle()
            break

        network.restart()
        network.driver.converge()

        network.detours(KEYS)
        assert_tables_hold_just_the_journal(network)
    assert writes > 22


def test_rules_whose_delete_was_not_acknowledged_return_without_being_degraded():
    network = ModelNetwork(star(9), KEYS, width=5)
    keys = [(Match(key, 31), 2) for key in range(20)]
    network.load("s1", keys)
    network.writes_until_crash = 10
    with pytest.raises(CrashError):
        network.write("s1", [Update(Op.DELETE, *key) for key in keys[::-1][:15]])

    network.restart()

    assert network.degraded() == 0
    network.detours(KEYS)
    assert_tables_hold_just_the_journal(network)


@pytest.mark.parametrize("seed", range(12))
def test_when_a_remote_switch_dies_packets_are_served_or_dropped_but_never_misrouted(seed):
    rng = random.Random(seed)
    network = ModelNetwork(star(8), KEYS, seed, width=5)
    network.load("s1", random_rules(rng, rng.choice([16, 22, 30]), [0.5, 0.8, 1][seed % 3]))
    victim = max(["s2", "s3", "s4"], key=network.held().get)

    network.fail(victim)
    network.driver.converge()
    assert all(network.journey("s1", key).is_done for key in KEYS)
    network.revive(victim, is_empty=True)
    network.driver.converge()

    network.detours(KEYS)
    assert_tables_hold_just_the_journal(network)


@pytest.mark.parametrize("kind", KINDS)
def test_after_a_death_no_rule_stays_degraded_if_just_enough_slots_remain(kind):
    draw, match_kind = KINDS[kind]
    rng = random.Random(0)
    network = ModelNetwork(star(200, neighbours=4), kind=match_kind, width=32)
    count = 4 * 199 - 3  # each table spares a slot, and each page has an aggregation rule
    assert network.load("s1", draw(rng, count)) == count
    network.settle()

    network.fail(max(["s2", "s3", "s4", "s5"], key=network.held().get))
    network.driver.converge()

    assert network.degraded() == 0
    network.detours(keys_for(network, rng))


def test_six_degraded_rules_drop_next_to_no_packet_that_matches_no_rule():
    rng = random.Random(0)
    network = ModelNetwork(star(100, neighbours=2), width=32)
    count = 2 * 99 - 1 + 6
    assert network.load("s1", access_list(rng, count, 0.1)) == count
    network.settle()

    network.fail(max(["s2", "s3"], key=network.held().get))
    network.settle()

    assert network.degraded() == 6
    strangers = [network.journey("s1", rng.getrandbits(LAYOUT.width)) for _ in range(500)]
    assert sum(each.result == DROPPED for each in strangers) <= 1


@pytest.mark.parametrize("seed", range(10))
def test_a_table_that_comes_back_empty_and_smaller_keeps_all_rules_and_serves_some(seed):
    network = ModelNetwork(star(12, neighbours=seed % 2), width=5)
    network.load("s1", random_rules(random.Random(seed), 20, 0.6))
    network.fail("s1")
    network.switches["s1"].capacity = 4
    network.core.resize(TABLE, "s1", 4)

    network.revive("s1", is_empty=True)
    network.driver.converge()

    assert any(network.journey("s1", key).result != DROPPED for key in KEYS)
    assert network.view.count(TABLE, "s1") == len(network.rules("s1"))
    network.check_the_books()


@pytest.mark.parametrize("seed", range(10))
def test_a_home_switch_that_was_only_out_of_reach_finds_its_remote_rules_again(seed):
    rng = random.Random(seed)
    network = ModelNetwork(fabric_of({"s1": 7, "s2": 6, "s3": 10, "s4": 6}, RING), width=5)
    network.load("s1", random_rules(rng, 12, 0.8))
    network.load("s3", random_rules(rng, 8, 0.8))
    before = network.holders()

    network.fail("s1")
    network.revive("s1", is_empty=False)

    assert network.holders() == before
    network.driver.converge()
    network.detours(KEYS)
    assert_tables_hold_just_the_journal(network)


def test_a_recovery_mends_entries_that_were_changed_removed_or_added():
    network = ModelNetwork(star(12), width=5)
    network.load("s1", [(Match(key, 31), 1) for key in range(24)])
    host = max(["s2", "s3", "s4"], key=network.held().get)
    switch = network.switches[host]
    ((scope, *_), changed), (_, removed), *_ = switch.entries.items()
    switch.write_rule(Op.MODIFY, scope, changed._replace(action=Action(0)))
    switch.write_rule(Op.DELETE, scope, removed)
    switch.write_rule(Op.INSERT, scope, changed._replace(match=Match(31, 31)))

    network.recover({host})
    network.driver.converge()

    network.detours(KEYS)
    assert_tables_hold_just_the_journal(network)
