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


def measure(hops):
    """Returns the latency and the rate of a flow whose rule is at the end of a line of switches."""
    line = live.network([(f"s{n}", f"s{n + 1}") for n in range(1, hops + 1)])
    capacity = dict.fromkeys(line.switches, 2) | {"s1": 100, f"s{hops + 1}": 100}
    flows = live.flows(150 if hops else 50)
    # Without a planner, or the rule that is being timed would be brought home.
    with running(line, capacity=capacity, settings={"planner": "none"}) as testbed:
        with testbed.client("s1") as client:
            live.install(client, flows)
        way = [f"s{n}" for n in (*range(1, hops + 1), *range(hops + 1, 0, -1))]
        journeys = live.assert_all_arrive(testbed, flows)
        flow = next(f for f, j in zip(flows, journeys, strict=True) if j.switches == way)
        testbed.capture.close()
        with testbed.wire(flow.sender) as sender, testbed.wire(flow.receiver) as receiver:
            receiver.settimeout(5)
            ends = sender, receiver, flow.packet().ljust(1514, b"\0")
            return latency_us(*ends), packets_a_second(*ends)


def main():
    print(f"on {TARGET.description}, with frames of 1,514 bytes")
    results = [measure(hops) for hops in range(4)]
    delay_at_home, rate_at_home = results[0]
    for hops, (delay, rate) in enumerate(results):
        print(
            f"{hops} hops: {delay:.0f} µs ({delay / delay_at_home:.1f} times),"
            f" {rate:.0f} packets/s ({rate / rate_at_home:.2f} times)"
        )
