"""Rule sets that fill five tables to 91 %: the time to load them, and detours under even traffic.

Each set arrives shuffled, in batches of 100, while another application writes to a neighbour.
Then one packet for each rule is followed on the wire. A tenth of each large set is loaded too.
"""

import contextlib
import math
import os
import random
import statistics
import time
from pathlib import Path

from benchmarks._shared import TARGET, interval, running
from benchmarks._timed_writes import megabytes, requests, timed_writes
from benchmarks.busy_traffic import detours_a_packet
from benchmarks.rule_sets import read_rules
from p4delegate.p4runtime import messages
from p4delegate.pipeline.built_in_frames import LAYOUT
from tests.support import live
from tests.support.plain_packets import packets_for, plain_pipeline, telling_action

FILL, ORDERS, PACKETS = 0.91, 7, 3000
LARGE = 10_000


@contextlib.contextmanager
def neighbour_writing(testbed):
    """Gives the seconds of its writes on the idle network, and a list for those from now on."""
    with testbed.client("s2") as client, timed_writes(testbed, "s2") as timed:
        rule, seconds = [live.Flow(0).rule(client)], []
        both = requests(rule, 1, device_id=2) + requests(rule, 1, messages.DELETE, device_id=2)

        def write():
            seconds.extend(map(timed, both))
            time.sleep(0.02)

        for _ in range(25):
            write()
        idle = statistics.median(seconds)
        seconds.clear()
        with live.in_background(write):
            yield idle, seconds


def bare_seconds(batches):
    with (
        running(live.network(), controller=False) as plain,
        plain.client("s1", direct=True) as client,
        timed_writes(plain, "s1", direct=True) as write,
    ):
        client.set_pipeline(plain_pipeline())
        return sum(map(write, batches))


def measure(rules, rng):
    capacity = math.ceil(len(rules) / 5 / FILL)
    with (
        running(live.star(4), capacity=capacity) as testbed,
        testbed.client("s1") as client,
        timed_writes(testbed, "s1") as write,
    ):
        entries = [
            client.entry(fields, *telling_action(number), priority=priority)
            for number, ((_, priority), fields) in enumerate(rules)
        ]
        pid = testbed.description["controller"]["pid"]
        batches, empty = requests(entries, 100), megabytes(pid)
        with neighbour_writing(testbed) as (idle, neighbour):
            seconds = sum(map(write, batches))
        figures = {
            "µs an insert": 1e6 * seconds / len(rules),
            "times bare": seconds / bare_seconds(batches),
            "neighbour's slowest write, times idle": max(neighbour) / idle,
            "kB a rule": 1e3 * (megabytes(pid) - empty) / len(rules),
        }
        client.modify([client.entry(None, *telling_action(len(rules)))])
        matches = [match for (match, _), _ in rules[:PACKETS]]
        packets = packets_for(matches, LAYOUT, rng, strangers=0, boundaries=False)
        figures["detours a packet"], _ = detours_a_packet(testbed, packets)
        assert not testbed.verify()
    return figures


def report(name, rules, count):
    rngs = map(random.Random, range(ORDERS))
    runs = [measure(rng.sample(rules, count), rng) for rng in rngs]
    figures = (f"{key} {interval([run[key] for run in runs])}" for key in runs[0])
    print(f"{name}, {count} rules: {'; '.join(figures)}", flush=True)


def main():
    if "P4DELEGATE_RULESETS" not in os.environ:
        print("skipped: P4DELEGATE_RULESETS is not set")
        return
    print(f"on {TARGET.description}; the median and the range of {ORDERS} orders")
    for path in sorted(Path(os.environ["P4DELEGATE_RULESETS"]).iterdir()):
        if path.suffix in (".classbench", ".routes"):
            rules = read_rules(path)
            report(path.stem, rules, len(rules))
            if len(rules) >= LARGE:
                report(path.stem, rules, len(rules) // 10)
