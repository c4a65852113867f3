"""What a detour costs a packet in latency, and a flow in throughput."""

import statistics
import time

from benchmarks._shared import TARGET, running
from benchmarks.forwarding import packets_a_second
from tests.support import live

PINGS = 1000


def latency_us(sender, receiver, frame):
    samples = []
    for _ in range(PINGS):
        began = time.perf_counter()
        sender.send(frame)
        receiver.recv(2000)
        samples.append(time.perf_counter() - began)
    return statistics.median(samples) * 1e6


def main():
    print(f"on {TARGET.description}, with frames of 1,514 bytes")
    chain, flows = live.network([("s1", "s2"), ("s2", "s3"), ("s3", "s4")]), live.flows(360)
    # Without a planner, or the rules that are being timed would be brought home.
    with running(chain, capacity=100, settings={"planner": "none"}) as testbed:
        with testbed.client("s1") as client:
            live.install(client, flows)
        journeys = live.assert_all_arrive(testbed, flows)
        by_hops = {len(j.switches) // 2: flow for flow, j in zip(flows, journeys, strict=True)}
        testbed.capture.close()
        at_home = None
        for hops, flow in sorted(by_hops.items()):
            with testbed.wire(flow.sender) as sender, testbed.wire(flow.receiver) as receiver:
                receiver.settimeout(5)
                ends = sender, receiver, flow.packet().ljust(1514, b"\0")
                delay, rate = latency_us(*ends), packets_a_second(*ends)
            at_home = at_home or (delay, rate)
            print(
                f"{hops} hops: {delay:.0f} µs ({delay / at_home[0]:.1f} times),"
                f" {rate:.0f} packets/s ({rate / at_home[1]:.2f} times)"
            )
