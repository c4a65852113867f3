"""One 10k ClassBench set on each of five switches, whose shared tables hold 30 % of it.

On each switch, a twentieth of the rules are its own: they have another destination port or
protocol than on any other switch. SET= names the file in P4DELEGATE_RULESETS.
"""

import os
import random
import time
from pathlib import Path

from benchmarks._shared import TARGET, running
from benchmarks.rule_sets import read_rules
from p4delegate.p4runtime.notation import parse_match
from p4delegate.pipeline.built_in_frames import LAYOUT
from p4delegate_testbed.topology.tutorials import from_tutorials
from tests.support import live
from tests.support.plain_packets import packets_for, plain_pipeline

SET = os.environ.get("SET", "acl1_10k.classbench")
NAMES = [f"s{number}" for number in range(1, 6)]
SHARE_OF_THE_SET, OWN_SHARE = 0.3, 0.05
SAMPLED_RULES = 250  # of each switch, half of them its own; each gives four packets


def ring():
    """Switch sN has the host hN on its port 1."""
    hosts = {f"h{n}": {"ip": f"10.0.0.{n}/24", "mac": f"08:00:00:00:00:0{n}"} for n in range(1, 6)}
    links = [[host, f"{name}-p1"] for host, name in zip(hosts, NAMES, strict=True)]
    links += [[f"{a}-p2", f"{b}-p3"] for a, b in zip(NAMES, NAMES[1:] + NAMES[:1], strict=True)]
    switches = {name: {} for name in NAMES}
    return from_tutorials({"hosts": hosts, "switches": switches, "links": links}, "a ring")


def varied(rules, number, rng):
    """Returns a switch's rules as fields and priorities, and the places of those that differ."""
    own = rng.sample(range(len(rules)), round(OWN_SHARE * len(rules)))
    its = [(fields, priority) for (_, priority), fields in rules]
    for place in own:
        fields, priority = its[place]
        its[place] = (
            fields | {"ip_proto": 17, "l4_dst": 20_000 + 5 * (place % 8000) + number},
            priority,
        )
    return its, own


def load(client, rules, rng):
    """Each rule has an action of its own, so that a frame shows which one it met."""
    entries = [
        client.entry(
            fields, "route", 1, 0x020000000000 + place, "02:00:00:00:00:ff", priority=priority
        )
        for place, (fields, priority) in enumerate(rules)
    ]
    rng.shuffle(entries)
    began = time.monotonic()
    refused = sum(map(bool, client.insert(entries)))
    assert not any(client.modify([client.entry(None, "forward", 1)]))
    return refused, time.monotonic() - began


def outcome(testbed, client, host, frames):
    """Returns what leaves for each frame, and what each rule has counted."""
    journeys = testbed.send_all([(host, frame) for frame in frames])
    entries = client.entries(with_counters=True)
    counts = {
        each.action.SerializeToString(): (
            each.counter_data.packet_count,
            each.counter_data.byte_count,
        )
        for each in entries
    }
    return [[frame for _, frame in journey.arrivals] for journey in journeys], counts


def main():
    if "P4DELEGATE_RULESETS" not in os.environ:
        print("skipped: P4DELEGATE_RULESETS is not set")
        return
    rng = random.Random(0)
    rules = read_rules(Path(os.environ["P4DELEGATE_RULESETS"], SET))
    capacity = int(SHARE_OF_THE_SET * len(rules))
    print(f"on {TARGET.description}: {len(rules)} rules of {SET}, and tables of {capacity}")
    sets = {name: varied(rules, number, rng) for number, name in enumerate(NAMES)}
    with running(ring(), capacity=capacity, settings={"share": ["flows"]}) as testbed:
        for name, (its, _) in sets.items():
            with testbed.client(name) as client:
                refused, seconds = load(client, its, random.Random(name))
            print(f"{name}: {refused} refused, in {seconds:.0f} s", flush=True)
        live.wait_until_settled(testbed, 8)
        for name, (its, own) in sets.items():
            places = own[: SAMPLED_RULES // 2] + rng.sample(range(len(its)), SAMPLED_RULES // 2)
            matches = [parse_match(LAYOUT, its[place][0]) for place in places]
            frames = [frame for _, frame in packets_for(matches, LAYOUT, rng, strangers=0)]
            with testbed.client(name) as client:
                ours, our_counts = outcome(testbed, client, f"h{name[1:]}", frames)
            with (
                running(live.network(), controller=False) as plain,
                plain.client("s1", direct=True) as client,
            ):
                client.set_pipeline(plain_pipeline())
                load(client, its, random.Random(name))
                theirs, their_counts = outcome(plain, client, "h1", frames)
            wrong_counts = sum(our_counts.get(rule) != its for rule, its in their_counts.items())
            (use,) = testbed.status()["switches"][name]["tables"].values()
            print(
                f"{name}: {sum(map(list.__ne__, ours, theirs))} of {len(frames)} packets and"
                f" {wrong_counts} of {len(their_counts)} counters differ from a bare switch's;"
                f" {use['detours'] / use['lookups']:.2f} detours a packet",
                flush=True,
            )
