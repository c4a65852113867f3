"""Under steady Zipf traffic, the real entries that are new after each 20 s."""

import random

from benchmarks._shared import TARGET, running
from benchmarks.busy_traffic import PER_S, cases, send_steadily, shares
from p4delegate.pipeline.built_in_frames import LAYOUT
from tests.support import live
from tests.support.plain_packets import packets_for, telling_action

STEP_S, STEPS = 20, 6
SETS = "fw1_1k.classbench", "exact flows"


def real_entries(testbed):
    """Each has a tag of its own."""
    return {
        e.metadata for name in testbed.topology.switches for e in live.real_entries(testbed, name)
    }


def measure(rng, name, rules):
    rules = rng.sample(rules, len(rules))
    flows = packets_for(
        [match for (match, _), _ in rules], LAYOUT, rng, strangers=0, boundaries=False
    )
    weights, written = shares(rng, len(rules), 0), []
    with running(live.star(4), capacity=len(rules) // 3) as testbed, testbed.client("s1") as client:
        entries = [
            client.entry(f, *telling_action(n), priority=p) for n, ((_, p), f) in enumerate(rules)
        ]
        assert not any(
            e for n in range(0, len(rules), 50) for e in client.insert(entries[n : n + 50])
        )
        for _ in range(STEPS):
            before = real_entries(testbed)
            send_steadily(testbed, rng.choices(flows, weights, k=STEP_S * PER_S))
            written.append(len(real_entries(testbed) - before))
    print(f"{name}, {len(rules)} rules: {written}", flush=True)


def main():
    print(f"on {TARGET.description}")
    rng = random.Random(0)
    for name, rules, _ in cases(rng):
        if name in SETS:
            measure(rng, name, rules)
