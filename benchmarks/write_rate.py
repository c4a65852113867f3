"""Inserts a second through a delegating controller, against a switch written to directly."""

import statistics
import time

import grpc
from finsy.proto import p4r, p4r_grpc

from benchmarks._shared import TARGET, running
from p4delegate.p4runtime.client import CHANNEL_OPTIONS
from p4delegate.pipeline.program import Program
from tests.support import live

CAPACITY = 2000
ROUNDS = 5


def rate(address, rules, batch):
    """Times the inserts alone, with a blocking client, then takes the rules out again."""
    requests = [
        p4r.WriteRequest(
            device_id=1,
            election_id={"low": 1},
            updates=[
                {"type": "INSERT", "entity": {"table_entry": r}} for r in rules[n : n + batch]
            ],
        )
        for n in range(0, len(rules), batch)
    ]
    with grpc.insecure_channel(address, CHANNEL_OPTIONS) as channel:
        grpc.channel_ready_future(channel).result()
        stub = p4r_grpc.P4RuntimeStub(channel)
        began = time.perf_counter()
        for request in requests:
            stub.Write(request)
        return len(rules) / (time.perf_counter() - began)


def main():
    print(f"on {TARGET.description}; s1 is full before each round; median of {ROUNDS} rounds")
    with (
        running("star", capacity=CAPACITY) as delegating,
        running(live.network(), controller=False) as plain,
        delegating.client("s1") as application,
        plain.client("s1", direct=True) as direct,
    ):
        direct.set_pipeline(Program.built_in().for_switch(4 * CAPACITY))
        sides = [
            (application, delegating.switch("s1")["address"]),
            (direct, plain.switch("s1")["switch_address"]),
        ]
        for client, _ in sides:
            live.install(client, live.flows(CAPACITY + 100))
        for batch, count in (1, 1500), (100, 4000):
            rules = [flow.rule(application) for flow in live.flows(count, first=10_000)]
            rounds = []
            for _ in range(ROUNDS):
                rounds.append([rate(address, rules, batch) for _, address in sides])
                for client, _ in sides:
                    assert not any(client.delete(rules))
            ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            ratio = statistics.median(a / b for a, b in rounds)
            print(f"batches of {batch}: {ours:.0f}/s against {theirs:.0f}/s, ratio {ratio:.2f}")
