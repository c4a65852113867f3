"""Inserts a second through the controller, against a switch written to directly; and refusals."""

import contextlib
import itertools
import multiprocessing
import statistics
import time
from collections import deque
from functools import partial

import grpc

from benchmarks import _idle_proxy
from benchmarks._shared import TARGET, interval, running
from benchmarks._timed_writes import requests, timed_writes, timed_writes_to
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import CHANNEL_OPTIONS
from p4delegate.pipeline.program import Program
from tests.support import chain, live
from tests.switch.programs import load

CAPACITY, ROUNDS, IN_FLIGHT = 2000, 5, 32


def rate(write, rules, batch):
    """Times the inserts alone, then takes the rules out again."""
    seconds = sum(map(write, requests(rules, batch)))
    for request in requests(rules, 500, messages.DELETE):
        write(request)
    return len(rules) / seconds


def rate_in_flight(address, rules):
    """Of single inserts, of which `IN_FLIGHT` are always waiting for their answer."""
    with grpc.insecure_channel(address, CHANNEL_OPTIONS) as channel:
        call, waiting = channel.unary_unary("/p4.v1.P4Runtime/Write"), deque()
        grpc.channel_ready_future(channel).result()
        inserts, began = requests(rules, 1), time.perf_counter()
        for request in inserts:
            if len(waiting) == IN_FLIGHT:
                waiting.popleft().result()
            waiting.append(call.future(request))
        for each in waiting:
            each.result()
        seconds = time.perf_counter() - began
        for request in requests(rules, 500, messages.DELETE):
            call(request)
    return len(rules) / seconds


def compare(name, ours, theirs):
    rounds = [(ours(), theirs()) for _ in range(ROUNDS)]
    a, b = map(statistics.median, zip(*rounds, strict=True))
    print(
        f"{name}: {a:.0f}/s against {b:.0f}/s, {interval([a / b for a, b in rounds])}", flush=True
    )


@contextlib.contextmanager
def side_by_side(**options):
    """The addresses, clients and timed writes of a star's centre, and of a bare switch."""
    with (
        running("star", capacity=CAPACITY, **options) as delegating,
        running(live.network(), controller=False) as plain,
        delegating.client("s1") as application,
        plain.client("s1", direct=True) as direct,
        timed_writes(delegating, "s1") as ours,
        timed_writes(plain, "s1", direct=True) as theirs,
    ):
        addresses = delegating.switch("s1")["address"], plain.switch("s1")["switch_address"]
        yield addresses, (application, direct), (ours, theirs)


@contextlib.contextmanager
def through_an_idle_proxy(switch_address):
    context = multiprocessing.get_context("spawn")
    ours, its = context.Pipe()
    proxy = context.Process(target=_idle_proxy.run, args=(switch_address, its))
    proxy.start()
    try:
        with timed_writes_to(ours.recv()) as write:
            yield write
    finally:
        proxy.kill()


def while_delegating():
    with side_by_side() as (addresses, clients, (ours, bare)):
        application, direct = clients
        direct.set_pipeline(chain.enlarged(Program.built_in().source))
        for client in clients:
            live.install(client, live.flows(CAPACITY + 100))
        rules = [flow.rule(application) for flow in live.flows(4000, first=10_000)]
        singly = partial(rate, rules=rules[:1500], batch=1)
        compare("into a full switch, singly", partial(singly, ours), partial(singly, bare))
        with through_an_idle_proxy(addresses[1]) as proxy:
            compare(
                "the same, against an idle proxy", partial(singly, ours), partial(singly, proxy)
            )
        in_flight = partial(rate_in_flight, addresses[0], rules[:1500])
        compare(f"{IN_FLIGHT} in flight, against one", in_flight, partial(singly, ours))
        compare("in batches of 100", *(partial(rate, each, rules, 100) for each in (ours, bare)))


def passing_through():
    with side_by_side(settings={"delegate": ["prefixes"]}) as (_, clients, writes):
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
        sides = (partial(rate, each, rules, 100) for each in writes)
        compare("to a table that is not delegated, in batches of 100", *sides)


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
