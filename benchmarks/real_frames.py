"""Detours a packet for fw2 at 1k, in five tables 91 % full, with frames that often match no rule.

Each frame is built from one rule, and what its protocol lacks is left out, as in real traffic. No
frame is sent twice, so shortcuts gain little. Rules come in four orders, slowly, or under churn.
"""

import math
import random
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from benchmarks._rule_orders import FOLDER, ORDERS, in_order
from benchmarks._shared import TARGET, running
from benchmarks.live_orders import seconds_to_settle
from benchmarks.rule_sets import read_rules
from p4delegate.pipeline.built_in_frames import LAYOUT
from tests.support import live
from tests.support.plain_packets import packets_for, telling_action

PACKETS = 600
BATCH = 50
PAUSE_S = 0.7  # between the batches of a slow load, so that each period has some


def detours(testbed, matches, rng):
    frames = packets_for(rng.sample(matches, PACKETS), LAYOUT, rng, strangers=0, boundaries=False)
    journeys = testbed.send_all(frames)
    assert all(len(journey.arrivals) == 1 for journey in journeys)
    return statistics.mean(len(journey.switches) // 2 for journey in journeys)


def trial(history):
    rng = random.Random(0)
    fields = dict(read_rules(Path(FOLDER, "fw2_1k.classbench")))
    keys = in_order(list(fields), history if history in ORDERS else "shuffled")
    matches = [match for match, _ in keys]
    capacity = math.ceil(len(keys) / 5 / 0.91)
    with running(live.star(4), capacity=capacity) as testbed, testbed.client("s1") as client:
        client.modify([client.entry(None, *telling_action(len(keys)))])
        entries = [
            client.entry(fields[key], *telling_action(number), priority=key[1])
            for number, key in enumerate(keys)
        ]
        batches = [entries[n : n + BATCH] for n in range(0, len(entries), BATCH)]
        for batch in batches:
            assert not any(client.insert(batch))
            time.sleep(PAUSE_S if history == "grown slowly" else 0)
        if history == "after churn":  # once it has settled, every rule goes and comes again
            seconds_to_settle(testbed)
            for gone, back in zip([*batches, []], [[], *batches], strict=True):
                assert not any(client.delete(gone) + client.insert(back))
        before = detours(testbed, matches, rng)
        seconds = seconds_to_settle(testbed)
        after = detours(testbed, matches, rng)
        seconds_to_settle(testbed)  # which returns only if the moves stop
        assert not testbed.verify()
    return f"{before:.2f} detours at first, and {after:.2f} after {seconds:.0f} s"


def main():
    if not FOLDER:
        print("skipped: P4DELEGATE_RULESETS is not set")
        return
    print(f"on {TARGET.description}")
    histories = *ORDERS, "grown slowly", "after churn"
    with ProcessPoolExecutor(3, get_context("spawn")) as workers:
        for history, result in zip(histories, workers.map(trial, histories), strict=True):
            print(f"{history}: {result}", flush=True)
