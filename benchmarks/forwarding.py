"""The forwarding rate of packets that take no detour, woven against plain."""

import random
import statistics
import time

from benchmarks._public import EXERCISES, has_programs, solution
from benchmarks._shared import TARGET, running
from p4delegate.pipeline.program import Program
from tests.support import chain, live

PACKETS, ROUNDS = 10_000, 9
WINDOW = 16  # with many more on their way, BMv2 drops some
FLOW = live.Flow(0)


def packets_a_second(sender, receiver, frame):
    began = time.perf_counter()
    for number in range(PACKETS + WINDOW):
        if number < PACKETS:
            sender.send(frame)
        if number >= WINDOW:
            receiver.recv(2000)
    return PACKETS / (time.perf_counter() - began)


def cases():
    """A program, the rules that lead a frame from h1 to a host, that frame and that host."""
    yield "built-in", Program.built_in().source, lambda c: [FLOW.rule(c)], FLOW.packet(), "h2"
    yield "chain", chain.CONFIG, lambda _: [], chain.packet(random.Random(0), 1), "h1"
    if has_programs():

        def route(client):
            match = {"hdr.ipv4.dstAddr": "10.0.0.0/24"}
            return [client.entry(match, "ipv4_forward", 7, 2, table="ipv4_lpm")]

        yield "the tutorials' basic", solution(EXERCISES / "basic"), route, FLOW.packet(), "h2"


def main():
    print(f"on {TARGET.description}; median of {ROUNDS} rounds")
    tables = ["flows", "ipv4_lpm", *chain.NAMED["delegate"]]
    with (
        running(live.star(1), settings={"delegate": tables}) as woven,
        running(live.star(1), controller=False) as plain,
        woven.client("s1") as application,
        plain.client("s1", direct=True) as direct,
    ):
        for name, config, rules, frame, host in cases():
            for client in application, direct:
                client.set_pipeline(config)
                assert not any(client.insert(rules(client)))
            rounds = [[rate(each, frame, host) for each in (woven, plain)] for _ in range(ROUNDS)]
            ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            ratio = statistics.median(a / b for a, b in rounds)
            print(
                f"{name}: {ours:.0f} against {theirs:.0f} packets/s, ratio {ratio:.2f}", flush=True
            )


def rate(testbed, frame, host):
    with testbed.wire("h1") as sender, testbed.wire(host) as receiver:
        receiver.settimeout(5)
        return packets_a_second(sender, receiver, frame)
