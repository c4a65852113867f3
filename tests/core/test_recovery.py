"""Crashes, failed writes and dead switches, on the model network."""

import contextlib
import gc
import itertools
import random

import pytest

from p4delegate.core.events import Refusal, Update
from p4delegate.core.state.placement import Delegation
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


def interrupted_after(writes, density):
    """Returns a network whose load, deletes and moves have stopped short, or None if they end."""
    network = ModelNetwork(star(9), KEYS, writes, width=5)
    network.writes_until_crash = writes
    try:
        network.load("s1", random_rules(random.Random(0), 22, density), batch=4)
        network.write("s1", [Update(Op.DELETE, *key) for key in network.rules("s1")[::7]])
        network.set_drained(["s2"])
        network.settle()
    except CrashError:
        return network
    return None


def restart(network):
    network.restart()


def mend_what_was_touched(network):
    network.recover(network.touched | {"s1"})


@pytest.mark.parametrize(
    ("density", "recover"), [(0.5, restart), (1, restart), (0.5, mend_what_was_touched)]
)
def test_a_crash_or_a_failed_write_at_every_step_ends_in_the_acknowledged_rules(density, recover):
    """The recoveries are cut short too, each time a write later, until one gets through."""
    cut_short = 0
    for writes in itertools.count():
        if (network := interrupted_after(writes, density)) is None:
            break

        for allowed in itertools.count():
            network.writes_until_crash = allowed
            with contextlib.suppress(CrashError):
                recover(network)
                network.driver.converge()
                break
            cut_short += 1

        network.writes_until_crash = None
        network.detours(KEYS)
        assert_tables_hold_just_the_journal(network)
    assert writes > 22
    assert cut_short > 22


def test_a_switch_with_few_rules_takes_more_while_a_large_one_has_yet_to_be_rebuilt():
    network = ModelNetwork(star(40))
    network.load("s2", [(Match(key, 0xFFFF), 1) for key in range(5)])
    network.load("s1", [(Match(key, 0xFFFF), 1) for key in range(90)])
    free = 39 - len(network.entries("s2"))
    updates = [Update(Op.INSERT, Match(key, 0xFFFF), 2, Action(1)) for key in range(free + 1)]
    large, small, *others = network.core.recover(TABLE, network.findings(set(network.switches)))

    def finish(recovery):
        list(recovery.build())
        network.carry_out(network.core.finish_recovery(recovery))

    finish(small)
    network.core.set_unsure(TABLE, {"s1", "s3", "s4"})
    network.write("s2", updates[:free])
    touched_meanwhile = network.touched
    one_too_many = network.core.write(TABLE, "s2", updates[free:])
    for recovery in large, *others:
        finish(recovery)
    network.core.set_unsure(TABLE, ())
    network.write("s2", updates[free:])

    assert touched_meanwhile == {"s2"}
    assert not one_too_many.results, "it must wait, and not be refused"
    assert len(network.rules("s2")) == 5 + len(updates) > 6
    assert_tables_hold_just_the_journal(network)


def test_the_rules_that_a_recovery_or_a_reload_replaces_are_not_left_to_the_garbage_collector():
    network = ModelNetwork(star(30))
    network.load("s1", [(Match(key, 0xFFFF), 1) for key in range(80)])
    gc.disable()
    gc.freeze()
    try:
        for _ in range(3):
            network.recover(network.switches)
        delegations = sum(type(each) is Delegation for each in gc.get_objects())
        in_use = len(network.delegations())
        network.core.set_table(TABLE, None)
        left = sum(type(each) is Delegation for each in gc.get_objects())
    finally:
        gc.unfreeze()
        gc.enable()

    assert (delegations, left) == (in_use, 0)


@pytest.mark.parametrize(("rules", "results"), [(2300, [Refusal.NO_ROOM]), (1700, [])])
def test_an_insert_waits_for_degraded_rules_only_if_they_may_leave_it_a_slot(rules, results):
    network = ModelNetwork(star(800, neighbours=2), kind="exact", width=32)
    network.load("s1", [(Match(key, 2**32 - 1), 1) for key in range(rules)])
    victim, other = sorted(["s2", "s3"], key=network.held().get, reverse=True)
    network.fail(victim)
    network.carry_out(network.core.wait(TABLE, "s1"))
    update = Update(Op.INSERT, Match(0, 2**32 - 1), 1, Action(1))

    assert network.core.write(TABLE, other, [update]).results == results


def test_rules_may_be_deleted_while_the_regions_that_drop_many_are_narrowed():
    rng = random.Random(0)
    network = ModelNetwork(star(1300, neighbours=1), kind="exact", width=32)
    keys = rng.sample(range(1 << 32), 2590)
    network.load("s1", [(Match(key, 2**32 - 1), 1) for key in keys])
    away = [rule.match for rule in network.entries("s2")]
    network.fail("s2")

    deleted = 0
    while (outcome := network.core.converge(TABLE, "s1")).why:
        network.carry_out(outcome)
        if period := network.core.begin_grace(TABLE, "s1"):
            network.carry_out(network.core.end_grace(period))
        if outcome.why == "fewer packets need to be dropped" and deleted < 3:
            network.delete("s1", away.pop(), 1)
            deleted += 1

    assert deleted == 3
    assert network.degraded() == len(keys) - deleted - 1299
    assert all(network.journey("s1", match.value).result is not None for match in away)
    network.check_the_books()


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
