"""The Internet's routes in the LPM table of the tutorials' `basic`, on a star of five switches.

P4DELEGATE_RULESETS has bgp_2015.prefixes.gz, from the test data of hadiasghari/pyasn. PARTS= picks
among `load`, `faults` and `verify`, and SHARES= the fractions of the routes. P4DELEGATE_EARLIER may
name the folder of another release, whose restart is then timed beside this one's.
"""

import contextlib
import gzip
import ipaddress
import json
import os
import random
import tempfile
import time
from itertools import count, pairwise, product
from pathlib import Path
from unittest import mock

from finsy.proto import p4r
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from benchmarks._public import EXERCISES, has_programs, solution
from benchmarks._shared import TARGET, running
from benchmarks._timed_writes import megabytes, requests, timed_writes
from p4delegate.errors import RunError
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.testbed import Testbed
from tests.support import chain, faults, live
from tests.support.plain_packets import wrong_packets

CAPACITY, PACKETS, NEXT_HOPS = 135_000, 2000, 1024
TABLE = "ipv4_lpm"
PARTS = os.environ.get("PARTS", "load,faults,verify").split(",")
SHARES = [float(each) for each in os.environ.get("SHARES", "0.1,1").split(",")]
UNUSED = "240.0.0.1/32"
QUIET_S = 5
NUMBERS = count(1)
"""For election ids and multicast groups, neither of which can be used twice."""


def packets_to(prefixes, rng):
    packets = []
    for number, prefix in enumerate(rng.sample(prefixes, PACKETS)):
        network = ipaddress.ip_network(prefix)
        address = str(network[rng.randrange(network.num_addresses)])
        frame = (
            Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
            / IP(src="10.0.0.1", dst=address)
            / UDP()
        )
        packets.append(("h1", bytes(frame / number.to_bytes(24, "big"))))
    return packets


def route(client, prefix, number=0):
    hop = number % NEXT_HOPS, number % 4 + 1
    return client.entry({"hdr.ipv4.dstAddr": prefix}, "ipv4_forward", *hop, table=TABLE)


@contextlib.contextmanager
def delegating(program, share, run=running):
    with run(live.star(4), capacity=round(CAPACITY * share)) as testbed:
        for name in testbed.topology.switches:
            with testbed.client(name) as client:
                client.set_pipeline(program)
        yield testbed


@contextlib.contextmanager
def bare(program, size):
    with running(live.network(), controller=False) as plain:
        with plain.client("s1", direct=True) as client:
            client.set_pipeline(chain.resized(program, size, {f"MyIngress.{TABLE}"}))
        yield plain


def requests_for(testbed, prefixes, batch):
    batches = []
    with testbed.client("s1") as client:
        for start in range(0, len(prefixes), 10_000):
            numbered = enumerate(prefixes[start : start + 10_000], start)
            batches += requests([route(client, prefix, n) for n, prefix in numbered], batch)
    return batches


def load(testbed, batches, *, direct=False):
    """The seconds in all, and the slowest batch's."""
    with testbed.client("s1", direct=direct), timed_writes(testbed, "s1", direct=direct) as write:
        seconds = [*map(write, batches)]
    return sum(seconds), max(seconds)


def time_loading(program, prefixes, share, order, batch):
    with delegating(program, share) as testbed:
        pid, batches = (
            testbed.description["controller"]["pid"],
            requests_for(testbed, prefixes, batch),
        )
        empty, (ours, slowest), full = megabytes(pid), load(testbed, batches), megabytes(pid)
    with bare(program, len(prefixes)) as plain:
        theirs, _ = load(plain, batches, direct=True)
    print(
        f"{len(prefixes)} routes, {order}, in batches of {batch}: {ours:.1f} s against"
        f" {theirs:.1f} s, {ours / theirs:.1f} times; {1e6 * ours / len(prefixes):.0f} µs a route;"
        f" the slowest batch {slowest:.2f} s; {full:.0f} MB, from {empty:.0f}",
        flush=True,
    )


class Bystanders:
    """Each keeps trying something, and notes when that worked."""

    def __init__(self, testbed):
        self._testbed = testbed
        self.times = {what: [] for what in (self.status, self.another_entity, self.another_switch)}
        self.stages = {}

    def status(self):
        for each in self._testbed.status()["switches"]["s1"].get("recovering", ()):
            self.stages[each["stage"]] = None

    def another_entity(self):
        with self._testbed.client("s1", election_id=next(NUMBERS) + 1) as client:
            client.add_multicast_group(next(NUMBERS), [1])

    def another_switch(self):
        with self._testbed.client("s2", election_id=next(NUMBERS) + 1) as client:
            client.insert([route(client, UNUSED)])  # which is refused once all slots are taken
            client.delete([route(client, UNUSED)])

    @contextlib.contextmanager
    def trying(self):
        def attempt(what):
            with contextlib.suppress(P4Error, RunError):
                what()
                self.times[what].append(time.perf_counter())
            time.sleep(0.25)

        with contextlib.ExitStack() as stack:
            for what, times in self.times.items():
                times[:] = [time.perf_counter()]
                stack.enter_context(live.in_background(lambda what=what: attempt(what)))
            yield

    def longest_waits(self):
        waits = {
            what.__name__.replace("_", " "): max(b - a for a, b in pairwise(times))
            for what, times in self.times.items()
        }
        return ", ".join(f"{name} {seconds:.1f} s" for name, seconds in waits.items())


def restart(testbed):
    """The seconds until s1's table is served again, and the new controller's process."""
    controller = faults.ControllerProcess(testbed)
    began = time.perf_counter()
    controller.kill()
    controller.start(live.P4DELEGATE, timeout_s=600)
    with testbed.client("s1", election_id=None) as client:
        client.read(p4r.Entity(table_entry=route(client, UNUSED)))
    return time.perf_counter() - began, controller.pid


def restart_under_traffic(testbed, plain, packets):
    expected, are_right, others = plain.send_all(packets), [], Bystanders(testbed)

    def send():
        pairs = zip(expected, testbed.send_all(packets), strict=True)
        are_right.extend(theirs.arrivals == ours.arrivals for theirs, ours in pairs)
        time.sleep(0.5)

    with live.in_background(send), others.trying():
        seconds, pid = restart(testbed)
    print(
        f"  restart: {seconds:.1f} s, {megabytes(pid):.0f} MB; {are_right.count(False)} of"
        f" {len(are_right)} packets wrong; the longest waits: {others.longest_waits()};"
        f" status showed: {', '.join(others.stages)}",
        flush=True,
    )


def remote_death(testbed):
    """Times it until s1's rules have taken the free slots, and no more of them move."""
    others = Bystanders(testbed)
    began = time.perf_counter()
    with others.trying():
        testbed.kill("s3")
        live.eventually(lambda: testbed.status()["switches"]["s3"]["state"] == "down")
        degraded = None
        changed = began
        while time.perf_counter() - changed < QUIET_S:
            if (now := testbed.status()["switches"]["s1"]["degraded"]) != degraded:
                degraded = now
                changed = time.perf_counter()
            time.sleep(0.25)
    seconds = changed - began
    print(
        f"  s3 dies: {seconds:.1f} s, {degraded} rules degraded; the longest waits:"
        f" {others.longest_waits()}",
        flush=True,
    )


def time_faults(program, prefixes, share, rng):
    with delegating(program, share) as testbed, bare(program, len(prefixes)) as plain:
        load(testbed, batches := requests_for(testbed, prefixes, 1000))
        load(plain, batches, direct=True)
        wrong, journeys = wrong_packets(testbed, plain, packets := packets_to(prefixes, rng))
        detours = sum(len(journey.switches) // 2 for journey in journeys) / len(packets)
        print(f"{len(prefixes)} routes: {len(wrong)} of {len(packets)} packets wrong;", end=" ")
        print(f"{detours:.2f} detours a packet")
        restart_under_traffic(testbed, plain, packets[:50])
        if "verify" in PARTS:
            began, verdict = time.perf_counter(), testbed.verify() or "equal"
            print(f"  verify: {verdict}, in {time.perf_counter() - began:.0f} s")
        remote_death(testbed)


@contextlib.contextmanager
def by_its_own_command(topology, capacity):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "topology.json")).write_text(json.dumps(topology.to_json()))
        where = "--dir", Path(folder, "testbed")
        options = "--capacity", capacity, "--target", TARGET.value
        live.run_cli("up", path, *where, *options).check_returncode()
        try:
            yield Testbed(where[1])
        finally:
            live.run_cli("down", *where)


def time_idle_restart(program, prefixes, share, folder):
    path = os.pathsep.join(str(Path(folder, each)) for each in ("controller", "testbed"))
    with (
        mock.patch.dict(os.environ, PYTHONPATH=path),
        delegating(program, share, by_its_own_command) as testbed,
    ):
        load(testbed, requests_for(testbed, prefixes, 1000))
        seconds, pid = restart(testbed)
        print(f"  an idle restart of {folder}: {seconds:.1f} s, {megabytes(pid):.0f} MB")


def main():
    if "P4DELEGATE_RULESETS" not in os.environ or not has_programs():
        print("skipped: it needs P4DELEGATE_RULESETS and P4DELEGATE_PROGRAMS")
        return
    print(f"on {TARGET.description}")
    path = Path(os.environ["P4DELEGATE_RULESETS"], "bgp_2015.prefixes.gz")
    everything, rng = gzip.decompress(path.read_bytes()).decode().split(), random.Random(0)
    program = solution(EXERCISES / "basic")
    for share in SHARES:
        shuffled = rng.sample(everything, round(len(everything) * share))
        orders = {"shuffled": shuffled, "by address": sorted(shuffled, key=ipaddress.ip_network)}
        for order, batch in product(orders, (1000, 100)) if "load" in PARTS else ():
            time_loading(program, orders[order], share, order, batch)
        if "faults" in PARTS:
            time_faults(program, shuffled, share, rng)
        if earlier := os.environ.get("P4DELEGATE_EARLIER"):
            for folder in Path(__file__).parents[1], earlier:
                time_idle_restart(program, shuffled, share, folder)
