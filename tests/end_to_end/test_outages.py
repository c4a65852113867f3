"""Faults that overlap, and the moments in which a switch has only some of its rules."""

from pathlib import Path

from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.p4runtime import messages
from p4delegate_testbed.packets.wire import waiting_frames
from tests.support import faults, live
from tests.support.meddler import meddling
from tests.support.odd_keys import by_kind, frame, service

PROGRAM = Path(__file__).parents[1] / "odd_keys/compiled"
FLOWS = live.flows(50)


def state(testbed, switch):
    return testbed.status()["switches"][switch]["state"]


def denying(start, period_s=0.25):
    """s1 forwards all but the flows, and has about half of their rules on s2."""
    testbed = start(live.star(1), capacity=30, settings={"period_s": period_s, "planner": "none"})
    with testbed.client("s1") as client:
        client.modify([client.entry(None, "forward", 1)])
        assert not any(client.insert([flow.rule(client, "drop") for flow in FLOWS]))
    return testbed


def let_through(testbed):
    return sum(len(journey.arrivals) for journey in live.send_each(testbed, FLOWS, expected=0))


def test_a_switch_that_restarts_empty_answers_no_miss_to_an_owner_that_is_out_of_reach(start):
    testbed = denying(start)

    with testbed.client("s1", live.HIGHEST_ELECTION_ID, direct=True):
        testbed.kill("s2", restart=True)
        live.eventually(lambda: (state(testbed, "s1"), state(testbed, "s2")) == ("down", "up"))

        assert let_through(testbed) == 0
        said = " ".join(live.run_cli("status", "--dir", testbed.directory).stdout.split())
        assert "another client is its primary. s1 may still be forwarding" in said

    live.wait_until_whole(testbed)
    assert let_through(testbed) == 0
    assert testbed.verify() == []


def test_a_drain_fails_while_a_switch_that_is_out_of_reach_has_rules_there(start):
    testbed = denying(start)
    with testbed.client("s1") as client:
        assert not any(client.delete([flow.rule(client, "drop") for flow in FLOWS[:25]]))

    def drain():
        result = live.run_cli("drain", "s2", "--dir", testbed.directory)
        return result.returncode, "another client is its primary" in result.stderr

    with testbed.client("s1", live.HIGHEST_ELECTION_ID, direct=True):
        assert drain()[0] == 1
        assert drain() == (1, True)
        faults.ControllerProcess(testbed).restart()
        assert drain() == (1, True)
        assert live.real_entries(testbed, "s2")

    live.eventually(lambda: state(testbed, "s1") == "up")
    assert (drain()[0], live.real_entries(testbed, "s2")) == (0, [])


def test_the_hosts_of_a_switchs_rules_are_read_again_when_it_returns(start):
    testbed = denying(start, period_s=3600)  # so that no other reading notices
    hosted = {entry.metadata for entry in live.real_entries(testbed, "s2")}

    with testbed.client("s1", live.HIGHEST_ELECTION_ID, direct=True):
        faults.ControllerProcess(testbed).restart()  # s2's entries mean nothing without s1's
    live.wait_until_whole(testbed)

    assert {entry.metadata for entry in live.real_entries(testbed, "s2")} == hosted
    assert let_through(testbed) == 0


def test_a_switch_that_is_being_refilled_forwards_nothing(start):
    testbed = start(live.star(1), capacity=8, program=PROGRAM)
    with testbed.client("s1") as client:
        assert not any(client.insert([by_kind("ports", kind, None) for kind in range(12)]))
        assert not any(client.insert([service(f"{n:02x}..{n:02x}", None) for n in range(1, 12)]))
    frames = [frame(kind=n) for n in range(12)] + [frame(service=n, kind=99) for n in range(1, 12)]

    with meddling(testbed, "s1") as (_, home), testbed.wire("h1") as h1, testbed.wire("h2") as h2:

        def trying_every_frame(_):
            for each in frames:
                h1.send(each)

        home.verdict = trying_every_frame
        faults.restart_switch(testbed)
        home.behave()
        assert testbed.send(frame(kind=99, serial=1), "h1").arrivals
        let_out = [each.frame for each in waiting_frames(h2) if each.frame[-1] != 1]

    assert let_out == []


def test_a_hang_doubles_no_counter(start):
    testbed = start(live.star(1), capacity=30, settings={"period_s": 0.25, "planner": "none"})
    with testbed.client("s1") as client:
        live.install(client, FLOWS)
        live.assert_all_arrive(testbed, FLOWS)
        assert {e.counter_data.packet_count for e in client.entries(with_counters=True)} == {1}

        with live.hanging(testbed, "s1"), live.hanging(testbed, "s2"):
            live.eventually(lambda: state(testbed, "s1") == state(testbed, "s2") == "down")
        live.wait_until_whole(testbed)

        assert {e.counter_data.packet_count for e in client.entries(with_counters=True)} == {1}


def test_an_answer_that_outlives_its_delegation_is_dropped(start):
    testbed = start(live.star(2), capacity=30, settings={"period_s": 0.25, "planner": "none"})
    with testbed.client("s1") as client:
        live.install(client, FLOWS[:40])
    victim = max(testbed.status()["delegations"], key=lambda each: each["rules"])["remote"]

    with live.hanging(testbed, victim):
        waiting = [
            j.sent for j in live.send_each(testbed, FLOWS[:40], expected=0) if not j.arrivals
        ]
        live.eventually(lambda: state(testbed, victim) == "down")
        with testbed.client("s1") as client:
            live.remove(client, FLOWS[:40])
        late = [testbed.wire(host) for host in testbed.topology.hosts]
    live.wait_until_whole(testbed)

    assert waiting
    assert [each.frame for wire in late for each in waiting_frames(wire)] == []


def test_a_write_to_a_switch_that_has_another_primary_is_unavailable(start):
    testbed = denying(start, period_s=3600)
    group = p4r.Entity()
    group.packet_replication_engine_entry.multicast_group_entry.multicast_group_id = 1

    with (
        testbed.client("s1") as client,
        testbed.client("s1", live.HIGHEST_ELECTION_ID, direct=True),
    ):
        (error,) = client.write([messages.update(messages.INSERT, group)])

    assert error.code is StatusCode.UNAVAILABLE


def test_an_insert_does_not_wait_for_degraded_rules_whose_switch_has_another_primary(start):
    testbed = start(live.star(2), capacity=20, settings={"period_s": 0.25, "planner": "none"})
    with testbed.client("s3") as client:
        live.install(client, FLOWS[:1])
    with testbed.client("s1") as client:
        live.install(client, FLOWS)
    testbed.kill("s2")
    live.eventually(lambda: testbed.status()["switches"]["s1"]["degraded"] == 50 - 18 - 18)

    with (
        testbed.client("s3") as client,
        testbed.client("s1", live.HIGHEST_ELECTION_ID, direct=True),
    ):
        live.eventually(lambda: testbed.status()["switches"]["s1"]["problems"])
        live.remove(client, FLOWS[:1])  # a degraded rule has the first claim to this slot
        (error,) = client.insert([FLOWS[0].rule(client)])

        if error:
            assert error.code is StatusCode.UNAVAILABLE
        else:  # a probe has failed meanwhile, and a switch that is down claims no slot
            assert testbed.status()["switches"]["s1"]["state"] == "down"
