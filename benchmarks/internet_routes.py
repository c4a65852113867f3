"""The Internet's routes in the LPM table of the tutorials' `basic`, on a star of five switches.

P4DELEGATE_RULESETS has bgp_2015.prefixes.gz, from the test data of hadiasghari/pyasn.
"""

import gzip
import ipaddress
import os
import random
import time
from pathlib import Path

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from benchmarks._public import EXERCISES, has_programs, solution
from benchmarks._shared import TARGET, running
from benchmarks._timed_writes import megabytes, requests, timed_writes
from tests.support import chain, faults, live
from tests.support.plain_packets import wrong_packets

CAPACITY, PACKETS, NEXT_HOPS = 135_000, 2000, 1024
TABLE = "ipv4_lpm"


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


def push_everywhere(testbed, program):
    for name in testbed.topology.switches:
        with testbed.client(name) as client:
            client.set_pipeline(program)


def requests_for(client, prefixes):
    batches = []
    for start in range(0, len(prefixes), 10_000):
        entries = [
            client.entry(
                {"hdr.ipv4.dstAddr": p}, "ipv4_forward", n % NEXT_HOPS, n % 4 + 1, table=TABLE
            )
            for n, p in enumerate(prefixes[start : start + 10_000], start)
        ]
        batches += requests(entries, 100)
    return batches


def load(testbed, batches, *, direct=False):
    """The seconds in all, and the slowest batch's."""
    with timed_writes(testbed, "s1", direct=direct) as write:
        seconds = [*map(write, batches)]
    return sum(seconds), max(seconds)


def restart_under_traffic(testbed, plain, packets):
    """The seconds, the new controller's peak memory, and the packets sent and gone wrong."""
    expected, controller = plain.send_all(packets), faults.ControllerProcess(testbed)
    are_right = []

    def send():
        pairs = zip(expected, testbed.send_all(packets), strict=True)
        are_right.extend(theirs.arrivals == ours.arrivals for theirs, ours in pairs)
        time.sleep(0.2)

    with live.in_background(send):
        time.sleep(1)
        began = time.perf_counter()
        controller.kill()
        controller.start(live.P4DELEGATE, timeout_s=600)
        seconds = time.perf_counter() - began
    return seconds, controller.pid, len(are_right), are_right.count(False)


def measure(prefixes, capacity, rng):
    program = solution(EXERCISES / "basic")
    with (
        running(live.star(4), capacity=capacity) as testbed,
        running(live.network(), controller=False) as plain,
    ):
        pid = testbed.description["controller"]["pid"]
        push_everywhere(testbed, program)
        with testbed.client("s1") as client, plain.client("s1", direct=True) as bare:
            bare.set_pipeline(chain.resized(program, len(prefixes), {f"MyIngress.{TABLE}"}))
            batches, empty = requests_for(client, prefixes), megabytes(pid)
            (ours, slowest), (theirs, _) = load(testbed, batches), load(plain, batches, direct=True)
        print(
            f"{len(prefixes)} routes on tables of {capacity}: {ours:.1f} s against {theirs:.1f} s,"
            f" {ours / theirs:.1f} times; {1e6 * ours / len(prefixes):.0f} µs a route; the slowest"
            f" batch {slowest:.1f} s; {megabytes(pid):.0f} MB, from {empty:.0f}",
            flush=True,
        )
        packets = packets_to(prefixes, rng)
        wrong, journeys = wrong_packets(testbed, plain, packets)
        detours = sum(len(journey.switches) // 2 for journey in journeys) / len(packets)
        print(f"  {len(wrong)} of {len(packets)} packets wrong; {detours:.2f} detours a packet")
        seconds, pid, sent, wrong = restart_under_traffic(testbed, plain, packets[:100])
        print(
            f"  restart: {seconds:.0f} s, {megabytes(pid):.0f} MB; {wrong} of {sent} packets wrong"
        )
        began, verdict = time.perf_counter(), testbed.verify() or "equal"
        print(
            f"  verify: {verdict}, in {time.perf_counter() - began:.0f} s; {megabytes(pid):.0f} MB"
        )


def main():
    if "P4DELEGATE_RULESETS" not in os.environ or not has_programs():
        print("skipped: it needs P4DELEGATE_RULESETS and P4DELEGATE_PROGRAMS")
        return
    print(f"on {TARGET.description}; shuffled, in batches of 100")
    path = Path(os.environ["P4DELEGATE_RULESETS"], "bgp_2015.prefixes.gz")
    prefixes, rng = gzip.decompress(path.read_bytes()).decode().split(), random.Random(0)
    for part in 10, 1:
        measure(rng.sample(prefixes, len(prefixes) // part), CAPACITY // part, rng)
