"""What the end-to-end tests share."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections import Counter

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from p4delegate.model.rule import HIGHEST_RANK, Rule
from p4delegate.model.writes import HOME_SCOPE
from p4delegate.p4runtime.wire import parsed
from p4delegate.pipeline.decoding import decoder_for
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.tags import tag_of
from p4delegate_testbed.network.processes import wait_until
from p4delegate_testbed.packets.wire import waiting_frames
from p4delegate_testbed.topology.tutorials import from_tutorials
from tests.support import warm_starts

P4DELEGATE = [sys.executable, "-m", "p4delegate_testbed"]
HIGHEST_ELECTION_ID = 2**100
DIRECTORY = "detour_directory_flows"


def run_cli(*arguments, **options):
    """In a test, a command starts warm unless it needs more options than `cwd`."""
    command = [*P4DELEGATE, *map(str, arguments)]
    if "PYTEST_CURRENT_TEST" in os.environ and options.keys() <= {"cwd"}:
        return warm_starts.run(command[2:], **options)
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def first_and_long(first, *others):
    """Parameters, of which `make test` runs only the first."""
    return [first, *(pytest.param(each, marks=pytest.mark.long) for each in others)]


def network(edges=(), hosts=4):
    """Hosts h1, h2... on ports 1, 2... of s1, and switches joined as in `edges`."""
    switches = {name: {} for edge in [("s1",), *edges] for name in edge}
    numbers = range(1, hosts + 1)
    links = [[f"h{n}", f"s1-p{n}"] for n in numbers]
    links += [[f"{a}-p{n}", f"{b}-p{n}"] for n, (a, b) in enumerate(edges, start=hosts + 1)]
    specs = {f"h{n}": {"ip": f"10.0.0.{n}/24", "mac": f"08:00:00:00:00:{n:02x}"} for n in numbers}
    return from_tutorials({"hosts": specs, "switches": switches, "links": links}, "a test")


def star(neighbours):
    return network([("s1", f"s{n + 2}") for n in range(neighbours)])


def star_with(*properties):
    """Returns a star whose links have these delays in ms, or these delays, rates and losses."""
    hosts = {f"h{n}": {"ip": f"10.0.0.{n}/24", "mac": f"08:00:00:00:00:0{n}"} for n in range(1, 5)}
    links = [[f"h{n}", f"s1-p{n}"] for n in range(1, 5)]
    for number, its in enumerate(properties):
        ends = [f"s1-p{number + 5}", f"s{number + 2}-p1"]
        links.append([*ends, *its] if isinstance(its, tuple) else [*ends, its])
    switches = {f"s{n + 1}": {} for n in range(len(properties) + 1)}
    return from_tutorials({"hosts": hosts, "switches": switches, "links": links}, "a test")


class Flow:
    """UDP between two of s1's four hosts."""

    def __init__(self, number, source=None):
        self.number = number
        self.source = source or number % 4 + 1
        self.destination = (self.source + number // 4 % 3) % 4 + 1
        self.sender, self.receiver = f"h{self.source}", f"h{self.destination}"
        self.match = {
            "in_port": self.source,
            "ipv4_src": f"10.0.0.{self.source}",
            "ipv4_dst": f"10.0.0.{self.destination}",
            "ip_proto": 17,
            "l4_src": 1024 + number,
            "l4_dst": 9,
        }
        ip = IP(src=self.match["ipv4_src"], dst=self.match["ipv4_dst"])
        udp = UDP(sport=self.match["l4_src"], dport=9, chksum=0)
        self._start = bytes(
            Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / ip / udp / bytes(32)
        )[:-8]

    def rule(self, client, action=None, *arguments, priority=10):
        chosen = (action, *arguments) if action else ("forward", self.destination)
        return client.entry(self.match, *chosen, priority=priority)

    def packet(self, serial=0):
        return self._start + serial.to_bytes(4, "big") + self.number.to_bytes(4, "big")


def flows(count, first=0, source=None):
    return [Flow(number, source) for number in range(first, first + count)]


def install(client, some_flows):
    assert not any(client.insert([flow.rule(client) for flow in some_flows]))


def remove(client, some_flows):
    assert not any(client.delete([flow.rule(client) for flow in some_flows]))


def send_each(testbed, some_flows, expected=None):
    return testbed.send_all([(flow.sender, flow.packet()) for flow in some_flows], expected)


def assert_all_arrive(testbed, some_flows):
    journeys = send_each(testbed, some_flows)
    assert [j.arrivals for j in journeys] == [[(f.receiver, f.packet())] for f in some_flows]
    return journeys


def real_entries(testbed, switch, table="flows"):
    """Straight from the switch, behind the controller's back."""
    with testbed.client(switch, election_id=None, direct=True) as client:
        return client.entries(table)


def real_slots(testbed, switch):
    """Counts a switch's entries in `flows`, and its aggregation rules."""
    return sum(len(real_entries(testbed, switch, table)) for table in ("flows", DIRECTORY))


def answering(entry, client, action, *arguments):
    """Returns a real entry of `flows` that answers with another of the application's actions."""
    (table,) = Program.built_in().tables.values()
    tag = tag_of(entry.SerializeToString())
    rule = decoder_for(table).parsed_rule(entry, tag)
    other = table.parse_action(client.entry({}, action, *arguments))
    return parsed(encoder_for(table).whole(tag.scope, rule._replace(action=other)))


def real_entry(client, match, action, *arguments):
    """Returns an entry for the real table that beats all rules, as an intruder might write it."""
    (table,) = Program.built_in().tables.values()
    entry = client.entry(match, action, *arguments)
    rule = Rule(0, *table.parse_key(entry), table.parse_action(entry), HIGHEST_RANK)
    real = parsed(encoder_for(table).whole(HOME_SCOPE, rule))
    real.ClearField("metadata")
    return real


def eventually(condition, timeout_s=20):
    assert wait_until(condition, timeout_s)


def wait_until_whole(testbed):
    """Every switch is up, and every rule is in a table."""

    def is_whole():
        switches = testbed.status()["switches"].values()
        return all(each["state"] == "up" and not each["degraded"] for each in switches)

    eventually(is_whole, timeout_s=60)


def wait_until_settled(testbed, quiet_s=4):
    """Waits until no rule has moved for some periods."""
    before = None
    while True:
        status = testbed.status()
        uses = [use for each in status["switches"].values() for use in each["tables"].values()]
        now = [(each["region"], each["rules"]) for each in status["delegations"]]
        if now == before and not any(use["is_moving"] for use in uses):
            return
        before = now
        time.sleep(quiet_s)


@contextlib.contextmanager
def hanging(testbed, switch):
    os.kill(pid := testbed.switch(switch)["pid"], signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def canonical(entries):
    return sorted(entry.SerializeToString(deterministic=True) for entry in entries)


@contextlib.contextmanager
def in_background(work):
    """Calls `work` again and again while the block runs."""
    stop, failures = threading.Event(), []

    def repeat():
        try:
            while not stop.is_set():
                work()
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert not failures


class Traffic:
    """Packets for the given flows, round after round, each one accounted for."""

    WINDOW = 40  # enough to keep queues from emptying, and too few to overflow them

    def __init__(self, testbed, some_flows, lost_after_s=0.2):
        self._lost_after_s = lost_after_s
        self.sent = Counter()
        self.received = Counter()
        self._flows = some_flows
        self._wires = {host: testbed.wire(host) for host in testbed.topology.hosts}
        self._count = 0
        self._outstanding = set()
        """The packets that count against the window. One that comes late must not widen it."""

    @contextlib.contextmanager
    def running(self):
        with in_background(self._step):
            yield self
        while self._receive(timeout_s=2 if self.sent - self.received else 0.1):
            pass
        for wire in self._wires.values():
            wire.close()

    def _step(self):
        while len(self._outstanding) < self.WINDOW:
            flow = self._flows[self._count % len(self._flows)]
            self._count += 1
            self._outstanding.add(flow.packet(self._count)[-8:])
            self._wires[flow.sender].send(flow.packet(self._count))
            self.sent[flow.receiver, flow.packet(self._count)] += 1
        time.sleep(0.005)  # leaves the switches some of the processor
        if not self._receive(self._lost_after_s):
            self._outstanding.clear()  # lost, which the totals will show

    def _receive(self, timeout_s):
        ready = select.select(self._wires.values(), [], [], timeout_s)[0]
        for host, wire in self._wires.items():
            for captured in waiting_frames(wire):
                self.received[host, captured.frame] += 1
                self._outstanding.discard(captured.frame[-8:])
        return ready
