"""Detours a packet under Zipf traffic, with a third of the rules fitting at home; and CacheFlow.

Each rule has one flow. The detours are counted on the wire, in a star of five switches.
"""

import os
import random
import statistics
import time
from collections import Counter
from pathlib import Path

from benchmarks._cover_set_cache import missed_share
from benchmarks._shared import TARGET, running
from benchmarks.rule_sets import read_rules
from p4delegate.p4runtime.notation import parse_match
from p4delegate.pipeline.built_in_frames import LAYOUT, key_of
from tests.support import live
from tests.support.plain_packets import packets_for, telling_action

FILES = "stanford_bbra.routes", "acl1_1k.classbench", "ipc1_1k.classbench", "fw1_1k.classbench"
LEARNING_S, PER_S, MEASURED = 40, 400, 4000
ZIPF, FLOWS, STRANGERS = 1.1, 1500, 300


def cases(rng):
    """A name, the rules as `read_rules` gives them, and flows that match none."""
    folder = os.environ.get("P4DELEGATE_RULESETS")
    for name in FILES if folder else ():
        yield name, read_rules(Path(folder, name)), []
    flows = [
        {"ether_type": 0x0800, "ip_proto": 17, "l4_src": rng.getrandbits(16), "l4_dst": 9}
        | {name: rng.getrandbits(32) for name in ("ipv4_src", "ipv4_dst")}
        for _ in range(FLOWS + STRANGERS)
    ]
    rules = [((parse_match(LAYOUT, fields), 10), fields) for fields in flows]
    yield "exact flows", rules[:FLOWS], []
    yield "exact flows and misses", rules[:FLOWS], [match for (match, _), _ in rules[FLOWS:]]


def shares(rng, rules, strangers):
    """Of each rule's flow, then of each stranger's. These get half of the traffic, evenly."""
    weights = [rank**-ZIPF for rank in rng.sample(range(1, rules + 1), rules)]
    whole = sum(weights) * (2 if strangers else 1)
    return [each / whole for each in weights] + [0.5 / strangers for _ in range(strangers)]


def send_steadily(testbed, packets):
    wires, began = {host: testbed.wire(host) for host in testbed.topology.hosts}, time.monotonic()
    for number, (host, frame) in enumerate(packets):
        time.sleep(max(0, began + number / PER_S - time.monotonic()))
        wires[host].send(frame)
    for wire in wires.values():
        wire.close()


def detours_a_packet(testbed, packets):
    """The mean, and half of its 95 % interval."""
    tagged = [(host, frame[:-8] + n.to_bytes(8, "big")) for n, (host, frame) in enumerate(packets)]
    journeys = testbed.send_all(tagged)
    assert all(len(journey.arrivals) == 1 for journey in journeys)
    counts = [len(journey.switches) // 2 for journey in journeys]
    return statistics.mean(counts), 1.96 * statistics.stdev(counts) / len(counts) ** 0.5


def measure(rng, name, rules, strangers):
    rules, capacity = rng.sample(rules, len(rules)), len(rules) // 3
    matches = [match for (match, _), _ in rules]
    in_order = [match for (match, _), _ in sorted(rules, key=lambda rule: -rule[0][1])]
    flows = packets_for(matches + strangers, LAYOUT, rng, strangers=0, boundaries=False)
    with running(live.star(4), capacity=capacity) as testbed, testbed.client("s1") as client:
        entries = [
            client.entry(fields, *telling_action(number), priority=priority)
            for number, ((_, priority), fields) in enumerate(rules)
        ]
        assert not any(
            e for n in range(0, len(rules), 50) for e in client.insert(entries[n : n + 50])
        )
        client.modify([client.entry(None, *telling_action(len(rules)))])
        sent = 0
        for phase in "at first", "after a shuffle":
            weights, traffic = shares(rng, len(rules), len(strangers)), Counter()
            for (host, frame), share in zip(flows, weights, strict=True):
                traffic[LAYOUT.match(in_port=int(host[1:]), **key_of(frame)).value] += share
            send_steadily(testbed, rng.choices(flows, weights, k=LEARNING_S * PER_S))
            mean, margin = detours_a_packet(testbed, rng.choices(flows, weights, k=MEASURED))
            sent += LEARNING_S * PER_S + MEASURED
            print(
                f"{name}, {phase}: {mean:.3f} ± {margin:.3f} detours a packet;"
                f" CacheFlow misses {missed_share(in_order, traffic, capacity):.3f}",
                flush=True,
            )
        counted = sum(e.counter_data.packet_count for e in client.entries(with_counters=True))
        print(f"  the rules counted {counted} of {sent}; verify: {testbed.verify() or 'equal'}")


def main():
    print(f"on {TARGET.description}")
    rng = random.Random(0)
    for case in cases(rng):
        measure(rng, *case)
