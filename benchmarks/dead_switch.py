"""A remote switch of a fat tree dies, while an application writes to a switch far from it."""

import re
import statistics
import time

from benchmarks._shared import TARGET, running
from benchmarks._timed_writes import requests, timed_writes
from p4delegate.p4runtime import messages
from tests.support import faults, live

CAPACITY, TRIALS = 1000, 3


def trial():
    with running("fat-tree:4", capacity=CAPACITY) as testbed:
        names = list(testbed.topology.switches)
        owner, bystander = names[0], names[-1]
        for name in names:
            with testbed.client(name) as client:
                live.install(client, live.flows(CAPACITY * (3 if name == owner else 1) // 2))
        victim = next(d["remote"] for d in testbed.status()["delegations"] if d["owner"] == owner)
        with testbed.client(bystander) as client, timed_writes(testbed, bystander) as write:
            rule, device = [live.Flow(9999).rule(client)], testbed.switch(bystander)["device_id"]
            both = [
                requests(rule, 1, kind, device)[0] for kind in (messages.INSERT, messages.DELETE)
            ]
            controller, seconds = faults.ControllerProcess(testbed), []
            with live.in_background(lambda: seconds.extend(map(write, both))):
                time.sleep(3)
                before, logged = len(seconds), len(controller.log())
                testbed.kill(victim)
                time.sleep(3)
        read = re.findall("reading the tables of (.*)", controller.log()[logged:])
        degraded = testbed.status()["switches"][owner]["degraded"]
    print(
        f"writes to {bystander} take {1e3 * statistics.median(seconds):.1f} ms; the slowest takes"
        f" {1e3 * max(seconds[:before]):.0f} ms before {victim} dies, and"
        f" {1e3 * max(seconds[before:]):.0f} ms after. Read again: {', '.join(read) or 'nothing'}."
        f" {degraded} rules are degraded",
        flush=True,
    )


def main():
    print(f"on {TARGET.description}; 20 switches")
    for _ in range(TRIALS):
        trial()
