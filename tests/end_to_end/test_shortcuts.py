"""Busy keys stop taking detours, in tables of every kind."""

import itertools
import random

import pytest
from finsy.proto import p4r

from tests.support import chain, live
from tests.support.chain_runs import assert_same_packets, counters, fill
from tests.support.faults import ControllerProcess

DIGESTS = {0, *(each.preamble.id for each in chain.CONFIG.p4info.digests)}
QUICK = {"period_s": 0.2}


def tables(testbed):
    return [use for use in testbed.status()["switches"]["s1"]["tables"].values() if use["rules"]]


def clear_direct_counters(client):
    for entry in client.entries("classify") + client.entries("guard"):
        entry.ClearField("action")
        zero = {"direct_counter_entry": {"table_entry": entry, "data": {}}}
        assert client.write([p4r.Update(type="MODIFY", entity=zero)]) == [None]


@pytest.mark.long
def test_busy_hits_and_misses_stay_at_home_in_five_chained_tables(start, bare):
    testbed, rng = start(live.star(3), settings=QUICK | chain.NAMED), random.Random(3)
    for name in "s2", "s3", "s4":
        with testbed.client(name) as client:
            client.set_pipeline(chain.CONFIG)
    busy = [chain.packet(rng, n)[:-8] for n in range(12)]
    rounds = itertools.count(1)

    def has_learnt():
        frames, sent = [busy[n % 12] + rng.randbytes(8) for n in range(48)], 48 * next(rounds)
        before = [use["detours"] for use in tables(testbed)]
        assert_same_packets(testbed, bare, frames)
        live.eventually(lambda: max(use["lookups"] for use in tables(testbed)) >= sent)
        uses = list(tables(testbed))
        is_quiet = before == [use["detours"] for use in uses]
        return is_quiet and all(u["shortcuts"] and not u["detours_per_packet"] for u in uses)

    def counts_a_round_at_home():
        for each in client, bare.reference:  # a rule that moved under traffic may lack a few
            clear_direct_counters(each)
        return has_learnt()

    with testbed.client("s1") as client:
        fill(client, chain.CONFIG)
        live.eventually(has_learnt, timeout_s=90)

        live.eventually(counts_a_round_at_home, timeout_s=60)
        assert counters(client) == counters(bare.reference)
        assert_same_packets(testbed, bare, [chain.packet(rng, n) for n in range(500)])
        assert not [m for m in client.messages.queue if m.digest.digest_id not in DIGESTS]
    assert testbed.verify() == []
    assert "changed by someone else" not in ControllerProcess(testbed).log()


def test_shortcuts_outlive_a_restart_and_are_not_adopted_as_rules(start):
    testbed, flows = start(capacity=20, settings=QUICK), live.flows(45)
    controller, strangers = ControllerProcess(testbed), live.flows(4, first=500)
    with testbed.client("s1") as client:
        live.install(client, flows)
        rules = live.canonical(client.entries())

    def none_takes_a_detour():
        journeys = live.send_each(testbed, flows[-4:] + strangers, expected=4)
        return all(len(journey.switches) == 1 for journey in journeys)

    live.eventually(none_takes_a_detour, timeout_s=60)
    controller.kill()
    controller.remove_journal()
    controller.start()

    assert none_takes_a_detour()
    with testbed.client("s1") as client:
        assert live.canonical(client.entries()) == rules
        live.install(client, strangers)
    live.assert_all_arrive(testbed, flows + strangers)
    assert testbed.verify() == []
