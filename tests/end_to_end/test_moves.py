"""Rules move while their packets keep coming."""

import time
from collections import Counter

import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

from tests.support import live


def remotes(testbed, owner="s1"):
    delegations = testbed.status()["delegations"]
    return {each["remote"] for each in delegations if each["owner"] == owner and each["rules"]}


@pytest.mark.parametrize("planner", live.first_and_long("joint", "paper"))
def test_no_packet_is_lost_doubled_or_misrouted_while_rules_move_out_across_and_home(
    start, planner
):
    testbed = start(capacity=50, settings={"period_s": 0.25, "planner": planner})
    watched, extra = live.flows(40), live.flows(40, first=40)
    with testbed.client("s1") as client:
        # Any packet that slipped past its rule would show up at h1.
        client.insert([client.entry({}, "route", 1, "02:00:00:00:0b:ad", "02:00:00:00:0b:ad")])
        live.install(client, watched)
        with live.Traffic(testbed, watched).running() as traffic:
            for _ in range(3):
                live.install(client, extra)
                crowded = min(remotes(testbed))
                with testbed.client(crowded) as neighbour:
                    own = live.flows(49, first=1000)
                    live.install(neighbour, own)
                    if planner == "joint":  # the neighbour has delegated, and kept its guests
                        assert testbed.drain(crowded) == 0
                    assert crowded not in remotes(testbed) != set()
                    testbed.drain(crowded, undo=True)
                    live.remove(neighbour, own)
                live.remove(client, extra)
                live.eventually(lambda: not testbed.status()["delegations"])

    print(f"{traffic.sent.total()} packets")
    assert traffic.sent.total() > 400
    assert traffic.received == traffic.sent
    assert [live.real_slots(testbed, s) for s in ("s1", "s2", "s3", "s4")] == [41, 0, 0, 0]


def test_the_planner_delegates_ahead_of_a_steady_rise(start):
    testbed = start(
        capacity=100, settings={"period_s": 0.5, "templates": "ports", "planner": "paper"}
    )
    installed = []
    with testbed.client("s1") as client:
        while not testbed.status()["delegations"]:
            installed += live.flows(4, first=len(installed))
            live.install(client, installed[-4:])
            time.sleep(0.15)
        before_the_table_was_full = len(installed) < 99
        installed += live.flows(60, first=len(installed))
        live.install(client, installed[-60:])

    assert before_the_table_was_full
    assert all(d["region"].startswith("in_port=") for d in testbed.status()["delegations"])
    live.assert_all_arrive(testbed, installed)


def test_a_guest_meets_neither_the_rules_nor_the_default_action_of_the_remote_switch(start):
    testbed = start(live.star(1), capacity=30)
    known, unknown = live.flows(45), live.flows(40, first=500)
    rewrite = "route", 5, "02:00:00:00:0b:ad", "02:00:00:00:0b:ad"
    with testbed.client("s1") as home, testbed.client("s2") as remote:
        assert not any(remote.modify([remote.entry(None, *rewrite)]))
        assert not any(remote.insert([remote.entry({"in_port": 1}, *rewrite, priority=2**31 - 1)]))
        assert not any(home.modify([home.entry(None, "forward", 4)]))
        live.install(home, known)

    live.assert_all_arrive(testbed, known)
    journeys = live.send_each(testbed, unknown)

    assert [journey.arrivals for journey in journeys] == [[("h4", f.packet())] for f in unknown]
    assert any(journey.switches == ["s1", "s2", "s1"] for journey in journeys)


def test_a_remote_rule_rewrites_and_replicates_as_it_would_at_home(start):
    testbed = start(capacity=20)
    routed, flooded = live.flows(25), live.flows(25, first=25)
    source, destination = "02:00:00:00:00:aa", "02:00:00:00:00:bb"
    with testbed.client("s1") as client:
        client.add_multicast_group(7, [2, 3])
        rules = [flow.rule(client, "route", 4, source, destination) for flow in routed]
        assert not any(client.insert(rules + [f.rule(client, "multicast", 7) for f in flooded]))

    for flow, journey in zip(routed, live.send_each(testbed, routed), strict=True):
        packet = Ether(flow.packet())
        packet.src, packet.dst, packet.ttl, packet[IP].chksum = source, destination, 63, None
        assert journey.arrivals == [("h4", bytes(packet))]
    for flow, journey in zip(flooded, live.send_each(testbed, flooded, 50), strict=True):
        assert sorted(journey.arrivals) == [("h2", flow.packet()), ("h3", flow.packet())]


@pytest.mark.long
def test_two_chains_of_three_switches_hold_the_rules_of_one_port(start):
    chains = [("s1", "a1"), ("a1", "a2"), ("a2", "a3"), ("s1", "b1"), ("b1", "b2"), ("b2", "b3")]
    testbed, flows = start(live.network(chains), capacity=200), live.flows(1420, source=1)
    journeys = []

    def take_about_one_detour_each():
        (use,) = testbed.status()["switches"]["s1"]["tables"].values()
        if use["is_moving"]:
            return False
        journeys[:] = live.assert_all_arrive(testbed, flows[:1320])
        return sum(each.switches.count("s1") - 1 for each in journeys) <= 1.1 * len(journeys)

    with testbed.client("s1") as client:
        rules = [flow.rule(client) for flow in flows]
        batches = [rules[n : n + 20] for n in range(0, len(rules), 20)]
        results = [error for batch in batches[: 1320 // 20] for error in client.insert(batch)]
        live.eventually(take_about_one_detour_each, timeout_s=60)
        results += [error for batch in batches[1320 // 20 :] for error in client.insert(batch)]
    accepted = [flow for flow, error in zip(flows, results, strict=True) if not error]

    live.assert_all_arrive(testbed, accepted)

    print(f"s1 took {len(accepted)} rules")
    assert not any(results[:1350])
    assert ["s1", "a1", "a2", "a3", "a2", "a1", "s1"] in [journey.switches for journey in journeys]
    assert testbed.verify() == []


def test_an_elephant_comes_home_and_a_quiet_rule_takes_its_place(start):
    testbed, flows = start(capacity=30, settings={"period_s": 0.25}), live.flows(70)
    with testbed.client("s1") as client:
        live.install(client, flows)
    journeys = live.assert_all_arrive(testbed, flows)
    elephant = next(f for f, journey in zip(flows, journeys, strict=True) if len(journey.hops) > 2)

    with live.Traffic(testbed, [elephant]).running() as traffic:
        live.eventually(lambda: testbed.send(elephant.packet(), elephant.sender).switches == ["s1"])

    assert traffic.sent - traffic.received == Counter()
    live.assert_all_arrive(testbed, flows)
