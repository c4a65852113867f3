"""`fit` against a live load of the same file: refusals, detours and time.

Each set goes into a star of five switches, once with room to spare and once with too little.
"""

import json
import math
import os
import random
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks._shared import TARGET, running
from benchmarks.live_orders import QUIET_S, seconds_to_settle
from benchmarks.rule_sets import read_rules
from p4delegate.pipeline.built_in_frames import LAYOUT
from tests.support import live
from tests.support.plain_packets import packets_for

SETS = os.environ.get(
    "SETS", "stanford_bbra.routes,acl1_1k.classbench,fw2_1k.classbench,ipc1_10k.classbench"
)
PACKETS = 2000


def timed(*arguments):
    began = time.monotonic()
    return live.run_cli(*arguments), time.monotonic() - began


def compare(path, matches, share, network):
    capacity, common = (
        math.ceil(len(matches) / 5 / share),
        ["--switch", "s1", "--action", "forward 1"],
    )
    run, fit_s = timed("fit", network, path, "--capacity", capacity, "--json", *common)
    answer, rng = json.loads(run.stdout), random.Random(0)
    with running(network, capacity=capacity) as testbed:
        load_s = timed("rules", "load", path, "--dir", testbed.directory, *common)[1]
        settling_s = seconds_to_settle(testbed)
        refused = testbed.status()["switches"]["s1"]["refused"]
        with testbed.client("s1") as client:
            taken = [client.tables["flows"].parse_key(entry)[0] for entry in client.entries()]
        sample = rng.sample(taken, min(len(taken), PACKETS))
        journeys = testbed.send_all(packets_for(sample, LAYOUT, rng, strangers=0, boundaries=False))
    detours = statistics.mean(len(each.switches) // 2 for each in journeys)
    print(
        f"{path.name}, {len(matches)} rules, tables of {capacity}:"
        f" refused {answer['refused']} and live {refused};"
        f" detours {answer['detours_per_packet']:.2f} and live {detours:.2f};"
        f" {fit_s:.1f} s, and live {load_s:.1f} s and {settling_s:.1f} s to settle;"
        f" smallest capacity {answer['smallest_capacity']}",
        flush=True,
    )


def main():
    if not (folder := os.environ.get("P4DELEGATE_RULESETS")):
        return print("skipped: P4DELEGATE_RULESETS is not set")
    print(f"on {TARGET.description}; the {QUIET_S} s that show that it has settled do not count")
    with tempfile.NamedTemporaryFile("w", suffix=".json") as network:
        print(json.dumps(live.star(4).to_json()), file=network, flush=True)
        for path in (Path(folder, name) for name in SETS.split(",")):
            matches = [key for key, _ in read_rules(path)]
            for share in (0.91, 1.05) if len(matches) < 5000 else (0.91,):
                compare(path, matches, share, network.name)
    return None
