"""Switches that keep one table together, each under an application of its own."""

import json

import pytest
from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate_testbed.topology.tutorials import from_tutorials
from tests.support import calls, chain, faults, live
from tests.support.entries import entry_of
from tests.support.meddler import meddling
from tests.switch.programs import TESTS

NAMES = ["s1", "s2", "s3", "s4"]
ROLES = {1: "in", 2: "left", 3: "right"}
SHARING = {"share": ["flows"], "period_s": 0.25}


def ring():
    """Each switch has a sender on its port 1, and receivers on its ports 2 and 3."""
    hosts = [(f"{role}{name}", f"{name}-p{port}") for name in NAMES for port, role in ROLES.items()]
    links = [[f"{a}-p4", f"{b}-p5"] for a, b in zip(NAMES, NAMES[1:] + NAMES[:1], strict=True)]
    specs = {
        host: {"ip": f"10.0.0.{number}/24", "mac": f"08:00:00:00:00:{number:02x}"}
        for number, (host, _) in enumerate(hosts, start=1)
    }
    switches = {name: {} for name in NAMES}
    return from_tutorials(
        {"hosts": specs, "switches": switches, "links": [*map(list, hosts), *links]}, "a test"
    )


class Applications:
    """Writes rules to each switch, and knows from a plain table where each packet must go."""

    def __init__(self, testbed):
        self.testbed = testbed
        self.flows = live.flows(60, source=1)
        self.ports = {name: {} for name in NAMES}
        self.counts = {name: {} for name in NAMES}

    def write(self, name, kind, numbers, port=2):
        with self.testbed.client(name) as client:
            rules = [self.flows[number].rule(client, "forward", port) for number in numbers]
            errors = getattr(client, kind)(rules)
        for number in (n for n, error in zip(numbers, errors, strict=True) if not error):
            self.ports[name][number] = port
            self.counts[name].setdefault(number, 0)
            if kind == "delete":
                del self.ports[name][number], self.counts[name][number]
        return [error.code for error in errors if error]

    def check_packets(self, names=NAMES):
        sent = [
            (name, flow, flow.packet(NAMES.index(name))) for name in names for flow in self.flows
        ]
        packets = [(f"in{name}", packet) for name, _, packet in sent]
        expected = sum(flow.number in self.ports[name] for name, flow, _ in sent)
        journeys = self.testbed.send_all(packets, expected)
        for (name, flow, packet), journey in zip(sent, journeys, strict=True):
            port = self.ports[name].get(flow.number)
            assert journey.arrivals == ([(ROLES[port] + name, packet)] if port else [])
            if port:
                self.counts[name][flow.number] += 1

    def check_counters(self):
        for name in NAMES:
            with self.testbed.client(name, None) as client:
                entries = client.entries(with_counters=True)
            found = {
                int.from_bytes(each.match[-2].ternary.value, "big")
                - 1024: each.counter_data.packet_count
                for each in entries
            }
            assert found == self.counts[name]

    def load(self):
        for position, name in enumerate(NAMES):
            own = [number for number in range(60) if number % 10 != position]
            assert not self.write(
                name, "insert", own[::-1] if position % 2 else own, 2 + position % 2
            )


def test_each_switch_serves_and_counts_its_own_rules_across_writes_a_kill_and_a_death(start):
    testbed = start(ring(), capacity=25, settings=SHARING)
    applications = Applications(testbed)
    applications.load()
    applications.check_packets()

    assert not applications.write("s1", "modify", range(11, 20), 3)
    assert not applications.write("s2", "delete", range(12, 20))
    assert not applications.write("s2", "insert", range(12, 15), 2)
    assert applications.write("s3", "delete", [2]) == [Code.NOT_FOUND]
    applications.check_packets()
    faults.ControllerProcess(testbed).restart()
    live.wait_until_whole(testbed)
    applications.check_packets()
    applications.check_counters()

    testbed.kill("s4")

    def is_served_again():
        switches = testbed.status()["switches"]
        return switches["s4"]["state"] == "down" and not any(
            switches[n]["degraded"] for n in NAMES[:3]
        )

    live.eventually(is_served_again, 60)
    assert not applications.write("s1", "delete", range(21, 25))
    applications.check_packets(NAMES[:3])

    testbed.kill("s4", restart=True)
    live.wait_until_whole(testbed)
    applications.check_packets()


@pytest.mark.long
def test_a_saved_pipeline_takes_the_rules_that_others_have_and_only_as_many_more_as_fit(start):
    testbed = start(ring(), capacity=20, settings=SHARING)
    applications = Applications(testbed)
    applications.load()
    address = testbed.switch("s1")["address"]
    with testbed.client("s1") as client:
        calls.push(address, "VERIFY_AND_SAVE", p4r.ForwardingPipelineConfig(p4info=client.p4info))
        assert not any(client.insert([e.rule(client, "forward", 3) for e in applications.flows]))
        errors = client.insert([each.rule(client) for each in live.flows(40, first=100)])
        assert {error and error.code for error in errors} == {None, Code.RESOURCE_EXHAUSTED}
        assert calls.push(address, "COMMIT") is Code.OK

    live.wait_until_whole(testbed)
    applications.ports["s1"] = dict.fromkeys(range(60), 3)
    applications.counts["s1"] = dict.fromkeys(range(60), 0)
    applications.check_packets()


@pytest.mark.long
def test_a_switchs_verdict_on_a_shared_entry_is_that_rules_own_code(start):
    testbed = start(ring(), capacity=25, settings=SHARING)
    applications = Applications(testbed)

    def refusing_flow_3(update):
        values = [each.ternary.value for each in update.entity.table_entry.match]
        return (
            P4Error(Code.OUT_OF_RANGE, "not this") if (1027).to_bytes(2, "big") in values else None
        )

    with meddling(testbed, *NAMES) as (_, *meddlers):
        for each in meddlers:
            each.verdict = refusing_flow_3

        assert applications.write("s1", "insert", range(10)) == [Code.OUT_OF_RANGE]
        applications.check_packets()


def test_a_rule_that_one_batch_deletes_and_inserts_again_outlasts_a_restart(start):
    settings = {"share": ["route"], "delegate": ["route"]}
    testbed = start(live.star(1), program=TESTS / "chain/compiled", settings=settings)
    match = {"meta.zone": 1, "hdr.data.address": "0/1"}
    old, new = (entry_of(chain.TABLES["route"], match, ("set_hop", hop)) for hop in (1, 2))
    for name in "s2", "s1":
        with testbed.client(name) as client:
            assert client.insert([old]) == [None]
    with testbed.client("s1") as client:
        writes = ("DELETE", old), ("INSERT", new)
        updates = [p4r.Update(type=kind, entity={"table_entry": each}) for kind, each in writes]
        assert client.write(updates) == [None, None]

    faults.ControllerProcess(testbed).restart()

    with testbed.client("s1") as client:
        assert client.entries("route") == [messages.canonical(new)]


@pytest.mark.long
def test_a_class_table_that_is_too_small_for_the_journal_is_named_and_loses_no_rule(start):
    testbed = start(ring(), capacity=25, settings=SHARING)
    applications = Applications(testbed)
    applications.load()
    controller = faults.ControllerProcess(testbed)
    path = testbed.directory / controller.config
    config = json.loads(path.read_text())

    path.write_text(json.dumps(config | {"classes": 2}))
    controller.kill()
    refused = live.run_cli("controller", path, timeout=120)
    assert refused.returncode == 1
    assert 'raise the setting "classes"' in refused.stderr
    assert "Traceback" not in refused.stderr
    path.write_text(json.dumps(config | {"classes": 20}))
    controller.start()

    live.wait_until_whole(testbed)
    applications.check_packets()


@pytest.mark.long
def test_sharing_can_be_turned_on_and_off_over_a_journal_with_rules(start):
    testbed = start(ring(), capacity=70, settings={"period_s": 0.25})
    applications = Applications(testbed)
    applications.load()
    controller = faults.ControllerProcess(testbed)
    path = testbed.directory / controller.config
    plain = json.loads(path.read_text())

    for settings, number in (SHARING, 0), ({}, 10):
        path.write_text(json.dumps(plain | settings))
        controller.restart()
        live.wait_until_whole(testbed)

        assert not applications.write("s1", "insert", [number], 3)
        applications.check_packets()
