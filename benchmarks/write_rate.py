"""Inserts a second through the controller, against a switch written to directly; and refusals."""

import contextlib
import itertools
import statistics
import time

from benchmarks._shared import TARGET, interval, running
from benchmarks._timed_writes import requests, timed_writes
from p4delegate.p4runtime import messages
from p4delegate.pipeline.program import Program
from tests.support import chain, live
from tests.switch.programs import load

CAPACITY, ROUNDS = 2000, 7


def rate(write, rules, batch):
    """Times the inserts alone, then takes the rules out again."""
    seconds = sum(map(write, requests(rules, batch)))
    for request in requests(rules, 500, messages.DELETE):
        write(request)
    return len(rules) / seconds


def library_rate(client, rules, batch):
    """Through `Testbed.client`, which makes its requests on the clock, as applications do."""
    began = time.perf_counter()
    for start in range(0, len(rules), batch):
        assert not any(client.insert(rules[start : start + batch]))
    seconds = time.perf_counter() - began
    assert not any(client.delete(rules))
    return len(rules) / seconds


def compare(name, clients, writes, rules, batch):
    for kind, measure, sides in (
        ("ready requests", rate, writes),
        ("library", library_rate, clients),
    ):
        rounds = [[measure(side, rules, batch) for side in sides] for _ in range(ROUNDS)]
        ours, theirs = map(statistics.median, zip(*rounds, strict=True))
        ratio = interval([a / b for a, b in rounds])
        print(f"{name}; {kind}: {ours:.0f}/s against {theirs:.0f}/s, ratio {ratio}", flush=True)


@contextlib.contextmanager
def side_by_side():
    """The clients and the timed writes of a star's centre, and of a bare switch."""
    with (
        running("star", capacity=CAPACITY) as delegating,
        running(live.network(), controller=False) as plain,
        delegating.client("s1") as application,
        plain.client("s1", direct=True) as direct,
        timed_writes(delegating, "s1") as ours,
        timed_writes(plain, "s1", direct=True) as theirs,
    ):
        yield (application, direct), (ours, theirs)


def while_delegating():
    with side_by_side() as (clients, writes):
        application, direct = clients
        direct.set_pipeline(Program.built_in().for_switch(4 * CAPACITY))
        for client in clients:
            live.install(client, live.flows(CAPACITY + 100))
        rules = [flow.rule(application) for flow in live.flows(4000, first=10_000)]
        compare("into a full switch, singly", clients, writes, rules[:1500], 1)
        compare("in batches of 100", clients, writes, rules, 100)


def passing_through():
    with side_by_side() as (clients, writes):
        for client in clients:
            client.set_pipeline(chain.resized(load("v1model_entities"), 8000, {"Arrive.ranges"}))
        rules = [
            clients[0].entry(
                {"a": f"{n % 200}..{n % 200 + 9}", "extra": n % 251},
                "metered_mark",
                1,
                priority=n + 1,
                table="ranges",
            )
            for n in range(4000)
        ]
        compare("to a table that is not delegated, in batches of 100", clients, writes, rules, 100)


def refusals():
    """Single inserts, while five tables of 4,000 fill up, and afterwards."""
    with running(live.star(4), capacity=4000) as testbed, testbed.client("s1") as client:
        flows = live.flows(20_200)
        for start in range(0, 19_700, 100):
            live.install(client, flows[start : start + 100])
        accepted, refused = [], []
        for rule in (flow.rule(client) for flow in itertools.islice(flows, 19_700, None)):
            began = time.perf_counter()
            (error,) = client.insert([rule])
            (refused if error else accepted).append(time.perf_counter() - began)
    usual = statistics.median(accepted)
    print(
        f"a pool of 20,000 takes {19_700 + len(accepted)}. In usual inserts, the slowest costs"
        f" {max(accepted) / usual:.0f}; the first refusal {refused[0] / usual:.0f}, the slowest"
        f" {max(refused) / usual:.0f}, and the median one {statistics.median(refused) / usual:.1f}"
    )


def main():
    print(f"on {TARGET.description}; the median and the range of {ROUNDS} rounds")
    while_delegating()
    passing_through()
    refusals()
