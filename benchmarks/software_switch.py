"""50,000 Internet routes in the tutorials' `basic`, on one switch of 500 and a software switch.

P4DELEGATE_RULESETS has bgp_2015.prefixes.gz. Each route has one flow, with a rate by Zipf's law.
"""

import gzip
import ipaddress
import os
import random
from collections import Counter
from pathlib import Path

from benchmarks._cover_set_cache import missed_share
from benchmarks._public import EXERCISES, has_programs, solution
from benchmarks._shared import TARGET, running
from benchmarks.busy_traffic import MEASURED, PER_S, detours_a_packet, send_steadily, shares
from benchmarks.internet_routes import bare, load, requests_for
from p4delegate.model.match import Match
from p4delegate.pipeline.built_in_frames import FIELDS, frame_for
from tests.support import live
from tests.support.plain_packets import wrong_packets

ROUTES, CAPACITY, LEARNING_S = 50_000, 500, 60


def push(testbed, program):
    for name in testbed.topology.switches:
        with testbed.client(name) as client:
            client.set_pipeline(program)


def packet_to(address, number):
    key = dict.fromkeys(FIELDS, 2) | {"ether_type": 0x0800, "ip_proto": 17, "ipv4_dst": address}
    return "h1", frame_for(key, number.to_bytes(24, "big"))


def alone(program, prefixes, rng):
    networks = [ipaddress.ip_network(each) for each in prefixes]
    addresses = [int(each[rng.randrange(each.num_addresses)]) for each in networks]
    packets = [packet_to(address, number) for number, address in enumerate(addresses)]
    with running(live.network(), capacity=CAPACITY, software=True) as testbed:
        push(testbed, program)
        print(
            f"loaded in {load(testbed, batches := requests_for(testbed, prefixes, 1000))[0]:.1f} s"
        )
        with bare(program, ROUTES) as plain:
            load(plain, batches, direct=True)
            print(f"{len(wrong_packets(testbed, plain, packets)[0])} of {ROUTES} packets differ")
            weights = shares(rng, ROUTES, 0)
            send_steadily(testbed, rng.choices(packets, weights, k=LEARNING_S * PER_S))
            mean, margin = detours_a_packet(testbed, rng.choices(packets, weights, k=MEASURED))
            busiest = sorted(zip(weights, packets, strict=True))[-MEASURED:]
            wrong = wrong_packets(testbed, plain, [packet for _, packet in busiest])[0]
        print(
            f"then {len(wrong)} of the busiest {MEASURED} do; verify: {testbed.verify() or 'equal'}"
        )
    traffic = Counter()
    for address, weight in zip(addresses, weights, strict=True):
        traffic[address] += weight
    longest_first = sorted(networks, key=lambda each: -each.prefixlen)
    matches = [Match(int(each.network_address), int(each.netmask)) for each in longest_first]
    missed = missed_share(matches, traffic, CAPACITY)
    print(f"{mean:.3f} ± {margin:.3f} detours a packet; CacheFlow misses {missed:.3f}")


def beside_neighbours(program, prefixes):
    with running(live.star(4), capacity=CAPACITY, software=True) as testbed:
        push(testbed, program)
        load(testbed, requests_for(testbed, prefixes[: 5 * CAPACITY * 95 // 100], 100))
        used = {name: each["used"] for name, each in testbed.status()["switches"].items()}
    print(f"beside four neighbours that are 95 % full: {used}")


def main():
    if not (has_programs() and (folder := os.environ.get("P4DELEGATE_RULESETS"))):
        return print("skipped: it needs P4DELEGATE_PROGRAMS and P4DELEGATE_RULESETS")
    print(f"on {TARGET.description}")
    rng, text = random.Random(0), gzip.decompress(Path(folder, "bgp_2015.prefixes.gz").read_bytes())
    program, prefixes = solution(EXERCISES / "basic"), rng.sample(text.decode().split(), ROUTES)
    alone(program, prefixes, rng)
    return beside_neighbours(program, prefixes)
