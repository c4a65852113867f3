"""Internet2's routers with one shared table: loads, a router's death, and BGP updates.

PARTS= picks among `in_turn`, `at_once`, `copies` and `updates`. The last replays the trace
tests/linx-update.20141217.0000-p52.txt of pixos/poptrie, from P4DELEGATE_PROGRAMS.
"""

import ipaddress
import os
import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

from benchmarks import _internet2 as internet2
from benchmarks._public import EXERCISES, FOLDER, solution
from benchmarks._shared import TARGET
from benchmarks._timed_writes import requests, timed_writes
from p4delegate.config import Sharing
from p4delegate.p4runtime import messages
from p4delegate.pipeline.decoding import decoder_for
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.tags import tag_of
from tests.support import live

PARTS = os.environ.get("PARTS", "in_turn,at_once,copies,updates").split(",")
SMALL, LARGE = 2400, 4000
SAMPLED_ROUTES = 150  # of each router; each gives five packets
VICTIM = os.environ.get("VICTIM", "kans")
UPDATES = int(os.environ.get("UPDATES", "600"))
"""How many of the trace's updates each router gets."""


class Sample:
    """Packets for some of each router's routes and their borders, and a bare switch's answers."""

    def __init__(self, tables, rng, among=()):
        self.frames = {}
        self.expected = {}
        for router, routes in tables.items():
            prefixes = rng.sample(sorted(among or routes), SAMPLED_ROUTES)
            addresses = [each for prefix in prefixes for each in internet2.borders_of(prefix, rng)]
            frames = [internet2.frame_to(address, tag) for tag, address in enumerate(addresses)]
            self.frames[router] = frames
            self.expected[router] = internet2.as_from_a_bare_switch(routes, frames)

    def compare(self, testbed, without=None):
        """Returns, in words, how many packets fare otherwise than on the bare switch."""
        wrong = 0
        detours = []
        for router in (each for each in self.frames if each != without):
            host = internet2.host_of(testbed, router)
            expected = self.expected[router]
            packets = [(host, frame) for frame in self.frames[router]]
            journeys = testbed.send_all(packets, sum(map(len, expected)))
            wrong += sum(map(list.__ne__, internet2.frames_out(journeys), expected))
            detours += [internet2.detours_in(journey, router) for journey in journeys]
        return (
            f"{wrong} of {len(detours)} packets differ, at {statistics.mean(detours):.2f} detours"
        )


def real_entries(testbed, router, table=internet2.TABLE):
    with testbed.client(router, election_id=None, direct=True) as client:
        return [each.SerializeToString() for each in client.entries(table)]


def placed_entries(testbed, router):
    """Returns the ids of the shared entries on a router. Shortcuts do not count."""
    program = Program(solution(EXERCISES / "basic"), None, Sharing((internet2.TABLE,)))
    decoder = decoder_for(*program.tables.values())
    rules = (decoder.rule(router, e, tag_of(e), None) for e in real_entries(testbed, router))
    return {rule.id for rule in rules if not rule.is_shortcut}


def contents(testbed):
    """Returns what the real switches hold, in words."""
    routers = internet2.tables()
    entries = [len(real_entries(testbed, each)) for each in routers]
    classes = [
        len(real_entries(testbed, each, f"detour_classes_{internet2.TABLE}")) for each in routers
    ]
    return f"{min(entries)} to {max(entries)} entries a router, and at most {max(classes)} classes"


def report_load(testbed, sample, how, seconds):
    settled_s = internet2.settle(testbed)
    print(
        f"{how}: {seconds:.0f} s, and {settled_s:.0f} s more to settle; {contents(testbed)};"
        f" {sample.compare(testbed)}",
        flush=True,
    )


def kill_a_router(testbed, sample):
    """Sends rounds of packets from the other routers, until one round loses none."""
    others = [each for each in internet2.tables() if each != VICTIM]
    before = {each: placed_entries(testbed, each) for each in others}
    packets = []
    for router in others:
        served = (
            f for f, out in zip(sample.frames[router], sample.expected[router], strict=True) if out
        )
        for frame in islice(served, 0, 150, 5):
            tag = len(packets).to_bytes(8, "big")
            packets.append((internet2.host_of(testbed, router), frame[:-8] + tag))
    began = time.monotonic()
    testbed.kill(VICTIM)
    while True:
        served_s = time.monotonic() - began
        if all(journey.arrivals for journey in testbed.send_all(packets, expected=0)):
            break
    new = sum(len(placed_entries(testbed, each) - before[each]) for each in others)
    live.eventually(
        lambda: not any(testbed.status()["switches"][n]["degraded"] for n in others), 300
    )
    print(
        f"  {VICTIM} dies: the first round of {len(packets)} packets that loses none starts after"
        f" {served_s:.1f} s, and {new} entries are new by its end;"
        f" {sample.compare(testbed, without=VICTIM)}",
        flush=True,
    )


def in_turn(sample, capacity):
    with internet2.backbone(capacity) as testbed:
        seconds = internet2.load_in_turn(testbed)
        report_load(testbed, sample, f"tables of {capacity}, one after another", seconds)
        kill_a_router(testbed, sample)


def at_once(sample, rng):
    with internet2.backbone(SMALL) as testbed, ThreadPoolExecutor(9) as threads:
        shuffled = {n: rng.sample(sorted(its), len(its)) for n, its in internet2.tables().items()}
        loads = [internet2.loader(testbed, *each) for each in shuffled.items()]
        began = time.monotonic()
        list(threads.map(lambda load: load(), loads))
        how = f"tables of {SMALL}, all at once, each in an order of its own"
        report_load(testbed, sample, how, time.monotonic() - began)
        kill_a_router(testbed, sample)


def replayed(testbed, router, routes):
    """Applies the trace to a router's routes, and returns a request for each update that counts.

    An announcement gives a prefix another of the router's next hops than it has.
    """
    next_hops = sorted(set(routes.values()) - {0})[:4]
    lines = (FOLDER / "poptrie/tests/linx-update.20141217.0000-p52.txt").read_text().splitlines()
    writes = []
    with testbed.client(router) as client:
        for _, kind, prefix, _ in map(str.split, lines):
            if kind == "a":
                before = routes.get(prefix)
                turn = next_hops.index(before) + 1 if before in next_hops else 0
                routes[prefix] = next_hops[turn % len(next_hops)]
                op = messages.INSERT if before is None else messages.MODIFY
            elif routes.pop(prefix, None) is None:
                continue
            else:
                op = messages.DELETE
            entry = internet2.route(client, prefix, routes.get(prefix, 0))
            writes += requests([entry], 1, op, testbed.switch(router)["device_id"])
            if len(writes) == UPDATES:
                break
    return writes


def updates(rng):
    tables = {router: dict(routes) for router, routes in internet2.tables().items()}
    with internet2.backbone(SMALL) as testbed, ThreadPoolExecutor(9) as threads:
        internet2.load_in_turn(testbed)
        internet2.settle(testbed)
        traces = {router: replayed(testbed, router, routes) for router, routes in tables.items()}

        def replay(router):
            with testbed.client(router), timed_writes(testbed, router) as write:
                return list(map(write, traces[router]))

        began = time.monotonic()
        seconds = [each for its in threads.map(replay, traces) for each in its]
        rate = len(seconds) / (time.monotonic() - began)
        internet2.settle(testbed)
        changed = set(tables[VICTIM].items()) ^ set(internet2.tables()[VICTIM].items())
        sample = Sample(tables, rng, {prefix for prefix, _ in changed})
        print(
            f"{len(seconds)} single updates, on all nine at once: {rate:.0f} a second, the slowest"
            f" in {max(seconds):.2f} s; {contents(testbed)}, where the routes need"
            f" {classes_needed(tables)}; {sample.compare(testbed)}",
            flush=True,
        )


def classes_needed(tables):
    """Counts the different choices of next hops, from the routes alone."""
    shorter = {}
    for prefix in set().union(*tables.values()):
        network = ipaddress.ip_network(prefix)
        lengths = range(network.prefixlen, -1, -1)
        shorter[prefix] = [str(network.supernet(new_prefix=length)) for length in lengths]
    choices = (
        tuple(next((routes[p] for p in its if p in routes), None) for routes in tables.values())
        for its in shorter.values()
    )
    return len(set(choices))


def main():
    if not internet2.has_data():
        return
    print(f"on {TARGET.description}")
    rng = random.Random(0)
    sample = Sample(internet2.tables(), rng) if PARTS != ["updates"] else None
    if "in_turn" in PARTS:
        in_turn(sample, SMALL)
    if "at_once" in PARTS:
        at_once(sample, rng)
    if "copies" in PARTS:
        in_turn(sample, LARGE)
    if "updates" in PARTS:
        updates(rng)
