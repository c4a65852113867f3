import json
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from grpc import StatusCode

from p4delegate.pipeline.program import Program
from p4delegate.pipeline.seals import Seals
from tests.support import faults, live
from tests.support.faults import WRONG_WAY, ControllerProcess, time_to_heal


def loaded(testbed, count):
    flows = live.flows(count)
    with testbed.client("s1") as client:
        client.insert([client.entry({}, *WRONG_WAY)])
        live.install(client, flows)
    return flows


def busiest_remote(testbed):
    return max(testbed.status()["delegations"], key=lambda each: each["rules"])["remote"]


def state(testbed, switch, key="state"):
    return testbed.status()["switches"][switch][key]


def test_traffic_comes_back_after_a_kill_or_a_cut(start):
    testbed = start(capacity=30)
    flows, victim = loaded(testbed, 60), busiest_remote(testbed)

    time_to_heal(testbed, flows, lambda: testbed.kill(victim))
    assert live.run_cli("fault", "restart", victim, "--dir", testbed.directory).returncode == 0
    live.eventually(lambda: state(testbed, victim) == "up")

    victim = busiest_remote(testbed)
    time_to_heal(testbed, flows, lambda: testbed.set_link("s1", victim, is_up=False))
    assert testbed.status()["cut_links"] == [["s1", victim]]
    assert (
        live.run_cli("fault", "restore", "s1", victim, "--dir", testbed.directory).returncode == 0
    )
    live.eventually(lambda: not testbed.status()["cut_links"])
    assert testbed.verify() == []


def test_rules_that_fit_nowhere_are_degraded_and_dropped_until_there_is_room(start):
    testbed = start(live.star(1), capacity=30, settings={"period_s": 0.25})
    flows = loaded(testbed, 50)

    testbed.kill("s2")

    degraded = 51 - 29  # with the catch-all; s1 keeps one slot to spare
    live.eventually(lambda: state(testbed, "s1", "degraded") == degraded)
    journeys = live.send_each(testbed, flows, expected=50 - degraded)
    assert all(
        j.arrivals in ([], [(f.receiver, f.packet())]) for f, j in zip(flows, journeys, strict=True)
    )
    assert sum(not journey.arrivals for journey in journeys) == degraded
    assert "degraded" in live.run_cli("status", "--dir", testbed.directory).stdout
    assert "rules are degraded" in (testbed.directory / "testbed.run/controller.log").read_text()
    with testbed.client("s1") as client:
        assert len(client.entries(with_counters=True)) == 51

    time_to_heal(testbed, flows, lambda: testbed.kill("s2", restart=True))
    live.eventually(lambda: state(testbed, "s1", "degraded") == 0)


def test_a_switch_that_comes_back_empty_is_refilled(start):
    testbed, flows = start(capacity=20), live.flows(50)
    with testbed.client("s1") as client:
        client.add_multicast_group(1, [2, 3])
        client.modify([client.entry(None, "multicast", 1)])
        live.install(client, flows)
        testbed.kill("s1")
        live.eventually(lambda: state(testbed, "s1") == "down")
        assert client.delete([flows[0].rule(client)])[0].code is StatusCode.UNAVAILABLE

        testbed.kill("s1", restart=True)

        live.eventually(lambda: state(testbed, "s1") == "up")
    assert testbed.verify() == []
    live.assert_all_arrive(testbed, flows)
    assert sorted(testbed.send(live.Flow(99).packet(), "h4", expected=2).delivered) == ["h2", "h3"]


def test_a_switch_that_hangs_holds_up_no_other(start):
    testbed = start(capacity=30)
    flows, victim = loaded(testbed, 50), busiest_remote(testbed)
    bystander = min({"s2", "s3", "s4"} - {victim})
    with testbed.client(bystander) as other, testbed.client(victim) as stuck:
        rule = flows[0].rule(stuck)
        live.install(other, flows[:1])
        os.kill(testbed.switch(victim)["pid"], signal.SIGSTOP)
        with ThreadPoolExecutor() as background:
            hanging = background.submit(stuck.insert, [rule])
            for _ in range(5):
                live.remove(other, flows[:1])
                live.install(other, flows[:1])

            assert not hanging.done()
            assert hanging.result()[0].code is StatusCode.UNAVAILABLE
    with testbed.client("s1") as client:
        live.install(client, live.flows(10, first=50))

    live.assert_all_arrive(testbed, live.flows(60))
    os.kill(testbed.switch(victim)["pid"], signal.SIGCONT)
    live.eventually(lambda: state(testbed, victim) == "up")
    assert testbed.verify() == []


@pytest.mark.parametrize("liar", ["s1", "s2"])
def test_a_table_that_holds_fewer_entries_than_it_claims(start, liar):
    testbed = start(capacity=30)
    controller = ControllerProcess(testbed)
    controller.kill()
    with testbed.client(liar, direct=True) as direct:
        pipeline, smaller = (
            Program.built_in().for_switch(size, seals=Seals.of_switch(direct.p4info))
            for size in (30, 12)
        )
        pipeline.p4_device_config = smaller.p4_device_config
        live.eventually(lambda: direct.is_primary)  # once the switch has missed the controller
        direct.set_pipeline(pipeline)
    controller.start()

    with testbed.client("s1") as client:
        for first in range(0, 85, 5):
            live.install(client, live.flows(5, first))

    assert state(testbed, liar, "capacity") == 12
    live.assert_all_arrive(testbed, live.flows(85))


def test_entries_changed_behind_the_controllers_back_are_repaired(start):
    testbed = start(capacity=30, settings={"period_s": 0.25})
    flows, remote = loaded(testbed, 60), busiest_remote(testbed)
    with testbed.client("s1") as client:
        gone, other, *_ = live.real_entries(testbed, remote)
        changed = live.answering(other, client, "drop")
        intruder = live.real_entry(client, {"l4_dst": 9}, "drop")
    with testbed.client(remote, live.HIGHEST_ELECTION_ID, direct=True) as direct:
        assert not any(direct.delete([gone]) + direct.modify([changed]))
        direct.delete(direct.entries("detour_links"))
    with testbed.client("s1", live.HIGHEST_ELECTION_ID, direct=True) as direct:
        assert direct.delete(direct.entries(live.DIRECTORY)[-1:]) == [None]
        assert direct.insert([intruder]) == [None]
        direct.modify([direct.entry(None, "punt", table="detour_default_flows")])
        assert testbed.verify()

    live.eventually(lambda: testbed.verify() == [])

    live.assert_all_arrive(testbed, flows)


def test_verify_covers_a_switch_with_another_primary_and_names_a_dead_one(start):
    testbed = start(live.star(2), capacity=30, settings={"period_s": 0.25})
    loaded(testbed, 40)
    with testbed.client("s1", live.HIGHEST_ELECTION_ID, direct=True) as direct:
        testbed.kill(victim := busiest_remote(testbed))
        live.eventually(lambda: state(testbed, "s1", "degraded"))  # it cannot be mended now

        result = live.run_cli("verify", "--dir", testbed.directory, "--json")

        assert direct.is_primary
    verdict = json.loads(result.stdout)
    assert [finding["switch"] for finding in verdict["findings"]] == ["s1"]
    assert (result.returncode, verdict["left_out"]) == (1, [victim])


@pytest.mark.long
def test_a_rule_that_keeps_coming_and_going_is_not_taken_for_tampering(start):
    testbed = start(capacity=30, settings={"period_s": 0.02})
    with testbed.client("s1") as client:
        rule = [live.Flow(0).rule(client)]
        for _ in range(250):
            assert not any(client.insert(rule) + client.delete(rule))

    assert "changed by someone else" not in ControllerProcess(testbed).log()


def test_a_drained_switch_can_be_switched_off_unnoticed(start):
    testbed = start(capacity=30, settings={"period_s": 0.25})
    flows, victim = loaded(testbed, 60), busiest_remote(testbed)

    with live.Traffic(testbed, flows).running() as traffic:
        assert live.run_cli("drain", victim, "--dir", testbed.directory).returncode == 0
        assert (state(testbed, victim), live.real_entries(testbed, victim)) == ("drained", [])
        testbed.kill(victim)
        live.eventually(lambda: state(testbed, victim) == "down")

    assert traffic.received == traffic.sent
    refusal = live.run_cli("drain", busiest_remote(testbed), "--dir", testbed.directory)
    assert (refusal.returncode, "fit nowhere else" in refusal.stderr) == (1, True)
    live.assert_all_arrive(testbed, flows)


def test_a_death_reads_no_table_and_a_return_only_its_own(start):
    testbed = start(capacity=30)
    flows, victim = loaded(testbed, 60), busiest_remote(testbed)
    controller = faults.ControllerProcess(testbed)
    before = len(controller.log())

    def tables_read():
        return set(re.findall("reading the tables of (.*)", controller.log()[before:]))

    testbed.kill(victim)
    live.eventually(lambda: state(testbed, victim) == "down")
    assert tables_read() == set()
    faults.restart_switch(testbed, victim)

    assert tables_read() == {victim}
    live.assert_all_arrive(testbed, flows)
