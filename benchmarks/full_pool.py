"""The time to load rule sets that fill five tables to 91 %, against a bare switch's.

Each set arrives in batches of 100, shuffled and in the order of its file, while another application
writes to a neighbour. A tenth of it is loaded too. SETS= chooses among the sets, by words in names.
"""

import contextlib
import math
import os
import random
import statistics
import time
from pathlib import Path

from benchmarks._shared import TARGET, running
from benchmarks._timed_writes import requests, timed_writes
from benchmarks.rule_sets import read_rules
from p4delegate.p4runtime import messages
from tests.support import live
from tests.support.plain_packets import plain_pipeline, telling_action

FILL = 0.91
SETS = os.environ.get("SETS", "_10k").split(",")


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


def measure(rules):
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
        batches = requests(entries, 100)
        with neighbour_writing(testbed) as (idle, neighbour):
            seconds = sum(map(write, batches))
    return batches, seconds, max(neighbour) / idle


def report(name, rules):
    shuffled = random.Random(0).sample(rules, len(rules))
    _, tenth_s, _ = measure(shuffled[: len(rules) // 10])
    for order, ordered in ("shuffled", shuffled), ("in file order", rules):
        batches, seconds, slowest = measure(ordered)
        times_bare = seconds / bare_seconds(batches)
        print(
            f"{name}, {len(rules)} rules, {order}: {times_bare:.1f} times bare;"
            f" {1e6 * seconds / len(rules):.0f} µs an insert, {seconds / tenth_s / 10:.2f} times a"
            f" shuffled tenth's; the neighbour's slowest write {slowest:.0f} times idle",
            flush=True,
        )


def main():
    if "P4DELEGATE_RULESETS" not in os.environ:
        print("skipped: P4DELEGATE_RULESETS is not set")
        return
    print(f"on {TARGET.description}")
    for path in sorted(Path(os.environ["P4DELEGATE_RULESETS"]).iterdir()):
        if path.suffix in (".classbench", ".routes") and any(word in path.name for word in SETS):
            report(path.stem, read_rules(path))
