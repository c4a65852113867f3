"""Internet2's nine routers of 2012, running the tutorials' `basic` with its table shared.

P4DELEGATE_RULESETS has internet2_2012.csv.gz, with the columns switch, prefix and next_hop, from
eastzone/atpg. P4DELEGATE_TOPOLOGIES has internet2-2012.json, with a host on each router's port 1.
"""

import contextlib
import csv
import functools
import gzip
import ipaddress
import os
import time
from collections import defaultdict
from pathlib import Path

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from benchmarks._public import EXERCISES, solution
from benchmarks._shared import running
from benchmarks._timed_writes import requests, timed_writes
from p4delegate.pipeline.marker import looks_marked
from tests.support import chain, live

TABLE = "ipv4_lpm"
FOLDERS = "P4DELEGATE_RULESETS", "P4DELEGATE_TOPOLOGIES", "P4DELEGATE_PROGRAMS"
_FRAME = bytes(Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / IP() / UDP() / bytes(24))
_DESTINATION = slice(30, 34)


def has_data():
    if missing := [name for name in FOLDERS if name not in os.environ]:
        print(f"skipped: it needs {', '.join(missing)}")
    return not missing


@functools.cache
def tables():
    """Returns each router's next hops, by prefix. Next hop 0 drops."""
    found = defaultdict(dict)
    with gzip.open(Path(os.environ[FOLDERS[0]], "internet2_2012.csv.gz"), "rt") as file:
        for row in csv.DictReader(file):
            found[row["switch"]][row["prefix"]] = int(row["next_hop"])
    return dict(found)


def route(client, prefix, next_hop):
    """Every route leads back to the router's host, and its next hop shows in the frame."""
    action = ("ipv4_forward", next_hop, 1) if next_hop else ("drop",)
    match = {} if prefix.endswith("/0") else {"hdr.ipv4.dstAddr": prefix}
    return client.entry(match, *action, table=TABLE)


def frame_to(address, tag):
    start, end = _FRAME[: _DESTINATION.start], _FRAME[_DESTINATION.stop : -8]
    return start + address.to_bytes(4, "big") + end + tag.to_bytes(8, "big")


def borders_of(prefix, rng):
    """Returns an address inside, its first and its last, and the two that lie just outside."""
    network = ipaddress.ip_network(prefix)
    first, last = int(network[0]), int(network[-1])
    return [each % 2**32 for each in (rng.randint(first, last), first, last, first - 1, last + 1)]


def host_of(testbed, router):
    return f"h{list(testbed.topology.switches).index(router) + 1}"


def detours_in(journey, router):
    return sum(looks_marked(hop.frame) and hop.source.node == router for hop in journey.hops)


@contextlib.contextmanager
def backbone(capacity):
    topology = Path(os.environ[FOLDERS[1]], "internet2-2012.json")
    with running(topology, capacity=capacity, settings={"share": [TABLE]}) as testbed:
        for name in testbed.topology.switches:
            with testbed.client(name) as client:
                client.set_pipeline(solution(EXERCISES / "basic"))
        yield testbed


def loader(testbed, router, prefixes):
    """Returns a function that loads these routes, in batches of 1,000 that are ready by then."""
    with testbed.client(router) as client:
        entries = [route(client, prefix, tables()[router][prefix]) for prefix in prefixes]
    batches = requests(entries, 1000, device_id=testbed.switch(router)["device_id"])

    def load():
        with testbed.client(router), timed_writes(testbed, router) as write:
            return sum(map(write, batches))

    return load


def load_in_turn(testbed):
    """Returns the seconds that the routers' writes took."""
    return sum(loader(testbed, router, routes)() for router, routes in tables().items())


def settle(testbed):
    """Returns the seconds until the last rule has moved."""
    began = time.monotonic()
    quiet_s = 8
    live.wait_until_settled(testbed, quiet_s)
    return max(0, time.monotonic() - began - quiet_s)


def as_from_a_bare_switch(routes, frames):
    """Returns what leaves one large switch for each frame, with these next hops by prefix."""
    with running(live.network(), controller=False) as plain:
        with plain.client("s1", direct=True) as client:
            program = solution(EXERCISES / "basic")
            client.set_pipeline(chain.resized(program, len(routes), {f"MyIngress.{TABLE}"}))
            assert not any(client.insert([route(client, *each) for each in routes.items()]))
        return frames_out(plain.send_all([("h1", frame) for frame in frames], expected=0))


def frames_out(journeys):
    return [[frame for _, frame in journey.arrivals] for journey in journeys]
