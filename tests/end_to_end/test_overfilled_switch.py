"""A star with tables of 100, whose centre is filled until it refuses."""

import random
import sys
from dataclasses import dataclass

import pytest
from grpc import StatusCode

from p4delegate.pipeline.program import Program
from p4delegate_testbed.testbed import Testbed
from tests.support import live
from tests.support.faults import ControllerProcess

SWITCHES = "s1", "s2", "s3", "s4"
WITH_SHORT_TURNS = """
from p4delegate.runtime import slices
from p4delegate_testbed.cli import main
slices.TURN_S = 0.0001
main()
"""


@dataclass
class Overfilled:
    testbed: Testbed
    accepted: list
    refusals: list
    fullest: int


@pytest.fixture(scope="module")
def overfilled(target, tmp_path_factory):
    folder = tmp_path_factory.mktemp("overfilled")
    with Testbed.up("star", folder, target=target, capacity=100) as testbed:
        sizes, results, flows = [], [], live.flows(450)

        def measure():
            sizes.extend(len(live.real_entries(testbed, switch)) for switch in SWITCHES)

        with testbed.client("s1") as client, live.in_background(measure):
            rules = [flow.rule(client) for flow in flows]
            for first in range(0, len(rules), 10):
                results += client.insert(rules[first : first + 10])
        measure()
        accepted = [flow for flow, error in zip(flows, results, strict=True) if not error]
        yield Overfilled(testbed, accepted, list(filter(None, results)), max(sizes))


def test_it_takes_over_three_tables_worth_and_then_refuses_cleanly(overfilled):
    print(f"s1 took {len(overfilled.accepted)} rules")
    assert [flow.number for flow in overfilled.accepted[:380]] == list(range(380))
    assert {error.code for error in overfilled.refusals} == {StatusCode.RESOURCE_EXHAUSTED}
    assert overfilled.fullest <= 100


def test_read_returns_exactly_the_accepted_rules(overfilled):
    with overfilled.testbed.client("s1") as client:
        written = [flow.rule(client) for flow in overfilled.accepted]
        assert live.canonical(client.entries()) == live.canonical(written)
    with overfilled.testbed.client("s2") as client:
        assert client.entries() == []


def test_every_packet_arrives_as_from_a_switch_with_a_large_table(overfilled, start):
    flows = live.flows(450)
    large = start(live.network(), controller=False)
    with large.client("s1", direct=True) as client:
        client.set_pipeline(Program.built_in().unwoven(1000))
        live.install(client, overfilled.accepted)
    expected = [j.arrivals for j in live.send_each(large, flows, len(overfilled.accepted))]

    journeys = live.send_each(overfilled.testbed, flows, len(overfilled.accepted))

    assert [journey.arrivals for journey in journeys] == expected
    assert sum(map(len, expected)) == len(overfilled.accepted)
    assert overfilled.testbed.capture.strays == []


def holders(testbed):
    """Returns the switch that has each flow's entry, by its number. A shortcut comes first."""
    found = {}
    for switch in reversed(SWITCHES):
        for entry in live.real_entries(testbed, switch):
            fields = {match.field_id: match.ternary for match in entry.match}
            found[int.from_bytes(fields[8].value, "big") - 1024] = switch
    return found


def test_delegated_rules_take_one_detour_and_the_others_none(start):
    testbed = start(capacity=100, settings={"period_s": 0.25})
    flows = live.flows(320)
    with testbed.client("s1") as client:
        live.install(client, flows)
    location = {}
    journeys = []

    def has_settled():
        before = holders(testbed)
        journeys[:] = live.assert_all_arrive(testbed, flows)
        location.update(holders(testbed))
        (use,) = testbed.status()["switches"]["s1"]["tables"].values()
        is_at_rest = before == location and not use["is_moving"]
        return is_at_rest and all(len(journey.switches) <= 3 for journey in journeys)

    live.eventually(has_settled)

    assert set(location.values()) == set(SWITCHES)
    for flow, journey in zip(flows, journeys, strict=True):
        remote = location[flow.number]
        assert journey.switches == (["s1"] if remote == "s1" else ["s1", remote, "s1"])
        marked = [hop.frame[12:14] == b"\x88\xb5" for hop in journey.hops]
        assert marked == ([False, False] if remote == "s1" else [False, True, True, False])


def test_in_a_full_pool_a_packet_asks_no_switch_twice_and_stops_at_its_rule(overfilled):
    live.wait_until_settled(overfilled.testbed)
    location = holders(overfilled.testbed)

    journeys = live.assert_all_arrive(overfilled.testbed, overfilled.accepted)

    for flow, journey in zip(overfilled.accepted, journeys, strict=True):
        asked = ["s1", *journey.switches[1::2]]
        assert set(journey.switches[::2]) == {"s1"}
        assert len(set(asked)) == len(asked)
        assert asked[-1] == location[flow.number]


def test_status_agrees_with_the_real_tables(overfilled):
    switches = overfilled.testbed.status()["switches"]

    for name, use in switches.items():
        real = live.real_slots(overfilled.testbed, name)
        assert use["own"] + use["aggregation"] + use["hosted"] == use["used"] == real
    assert switches["s1"]["rules"] == len(overfilled.accepted)


def test_a_batch_that_takes_many_turns_gets_each_answer_in_its_place(start):
    testbed, rng, flows = start(capacity=20), random.Random(0), live.flows(60)
    controller = ControllerProcess(testbed)
    controller.kill()
    controller.start([sys.executable, "-c", WITH_SHORT_TURNS])
    batch, expected, present = rng.choices([*flows, *[None] * 10], k=120), [], {}
    for flow in batch:
        code = StatusCode.ALREADY_EXISTS if flow in present else None
        expected.append(code if flow else StatusCode.INVALID_ARGUMENT)
        present[flow] = None

    with testbed.client("s1") as client:
        bad = flows[0].rule(client)
        bad.priority = 0
        errors = client.insert([flow.rule(client) if flow else bad for flow in batch])

    assert [error and error.code for error in errors] == expected
    controller.kill()
    controller.start()
    live.assert_all_arrive(testbed, [flow for flow in present if flow])
    assert testbed.verify() == []
