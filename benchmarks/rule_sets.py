"""Public rule sets on a star of five switches: exact forwarding, and the smallest table.

P4DELEGATE_RULESETS names a folder with the ClassBench sets of neurocuts/neurocuts (*.classbench)
and the Stanford backbone's forwarding tables from eastzone/atpg (*.routes).
"""

import os
import random
import time
from pathlib import Path

from benchmarks._shared import TARGET, running
from p4delegate.p4runtime.notation import parse_match
from p4delegate.pipeline.built_in_frames import LAYOUT
from p4delegate.pipeline.program import Program
from p4delegate.rules.classbench import fields_by_role, matches_of, read_filters
from tests.support import live
from tests.support.model_network import ModelNetwork, star
from tests.support.plain_packets import packets_for, plain_pipeline, telling_action, wrong_packets

CAPACITIES = {
    "stanford_bbra.routes": 500,
    "acl1_1k.classbench": 500,
    "ipc1_1k.classbench": 500,
    "fw1_1k.classbench": 1200,
    "stanford_yoza.routes": 1300,
}
ORDERS = 3


def read_rules(path):
    if path.suffix == ".classbench":
        (table,), filters = (
            Program.built_in().schemas.values(),
            read_filters(path.read_text(), path),
        )
        fields = fields_by_role(table)
        rules = [
            (m, len(filters) - n) for n, f in enumerate(filters) for m in matches_of(f, fields)
        ]
    else:
        prefixes = [line.split()[0] for line in path.read_text().splitlines() if line[:1].isdigit()]
        rules = [
            ({"ether_type": 0x0800, "ipv4_dst": p}, int(p.split("/")[1]) + 1) for p in prefixes
        ]
    return list({(parse_match(LAYOUT, fields), prio): fields for fields, prio in rules}.items())


def smallest_table(rules):
    """Upwards from the bound, the first size at which the core takes all rules in every order."""
    capacity = len(rules) // 5
    while True:
        orders = (random.Random(seed).sample(rules, len(rules)) for seed in range(ORDERS))
        networks = ((ModelNetwork(star(capacity, neighbours=4)), order) for order in orders)
        if all(network.insert("s1", *key) for network, order in networks for key, _ in order):
            return capacity
        capacity += 1


def load_and_check(rules, capacity):
    rng = random.Random(0)
    rules = rng.sample(rules, len(rules))
    with (
        running(live.star(4), capacity=capacity) as testbed,
        running(live.network(), controller=False) as plain,
        testbed.client("s1") as client,
        plain.client("s1", direct=True) as reference,
    ):
        entries = [
            client.entry(fields, *telling_action(number), priority=priority)
            for number, ((_, priority), fields) in enumerate(rules)
        ]
        began = time.perf_counter()
        batches = (client.insert(entries[n : n + 50]) for n in range(0, len(entries), 50))
        refused = sum(bool(error) for batch in batches for error in batch)
        loading_s = time.perf_counter() - began
        reference.set_pipeline(plain_pipeline())
        assert not any(reference.insert(entries))
        for each in client, reference:
            each.modify([client.entry(None, *telling_action(len(rules)))])
        packets = packets_for([match for (match, _), _ in rules], LAYOUT, rng, strangers=1000)
        wrong, journeys = wrong_packets(testbed, plain, packets)
        detours = [len(journey.switches) // 2 for journey in journeys]
        print(
            f"  tables of {capacity}: {refused} refused in {loading_s:.1f} s; {len(wrong)} of"
            f" {len(packets)} packets wrong; {sum(detours) / len(detours):.2f} detours a packet,"
            f" {max(detours)} at most; verify: {testbed.verify() or 'equal'}",
            flush=True,
        )


def main():
    if "P4DELEGATE_RULESETS" not in os.environ:
        print("skipped: P4DELEGATE_RULESETS is not set")
        return
    print(f"on {TARGET.description}")
    for name, capacity in CAPACITIES.items():
        rules = read_rules(Path(os.environ["P4DELEGATE_RULESETS"]) / name)
        print(f"{name}: {len(rules)} rules; smallest table {smallest_table(rules)}", flush=True)
        load_and_check(rules, capacity)
