"""The forwarding rate of packets at home and on a detour, against plain and against a release.

P4DELEGATE_BASELINE may name another checkout, which has its own `.venv`. The switches take turns,
so that all meet the same load. Processor time varies less with that load than the rate does.
"""

import contextlib
import json
import os
import random
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks._public import EXERCISES, has_programs, solution
from benchmarks._shared import TARGET, running
from p4delegate.pipeline.program import Program
from p4delegate_testbed.testbed import Testbed
from tests.support import chain, live

PACKETS = 2000
ROUNDS = 21
WINDOW = 16  # with many more on their way, BMv2 drops some
FLOW = live.Flow(0)
TABLES = ["flows", "ipv4_lpm", *chain.NAMED["delegate"]]
CAPACITY = 100


def packets_a_second(sender, receiver, frame):
    began = time.perf_counter()
    for number in range(PACKETS + WINDOW):
        if number < PACKETS:
            sender.send(frame)
        if number >= WINDOW:
            receiver.recv(2000)
    return PACKETS / (time.perf_counter() - began)


def processor_ns(testbed):
    """Returns the time for which all threads of all its switches have run."""
    processes = (Path(f"/proc/{each['pid']}") for each in testbed.description["switches"].values())
    files = (file for process in processes for file in process.glob("task/*/schedstat"))
    return sum(int(file.read_text().split()[0]) for file in files)


def one_round(testbed, source, frame, destination):
    """Returns packets a second, and microseconds of processor time a packet."""
    with testbed.wire(source) as sender, testbed.wire(destination) as receiver:
        receiver.settimeout(5)
        before = processor_ns(testbed)
        rate = packets_a_second(sender, receiver, frame)
        return rate, (processor_ns(testbed) - before) / PACKETS / 1000


def compare(title, trials):
    """`trials` has the arguments of `one_round` by name. The others are compared with "woven"."""
    rounds = [{name: one_round(*its) for name, its in trials.items()} for _ in range(ROUNDS)]
    print(f"{title}:")
    for name in trials:
        rate, cost = map(statistics.median, zip(*(each[name] for each in rounds), strict=True))
        line = f"  {name}: {rate:.0f} packets/s, {cost:.0f} µs a packet"
        if name != "woven":
            by_rate = statistics.median(each["woven"][0] / each[name][0] for each in rounds)
            by_cost = statistics.median(each[name][1] / each["woven"][1] for each in rounds)
            line += f"; woven has {by_rate:.2f} of its rate, {by_cost:.2f} by processor time"
        print(line, flush=True)


@contextlib.contextmanager
def baseline_like(testbed):
    """Starts the same network with the other checkout's command."""
    command = Path(os.environ["P4DELEGATE_BASELINE"], ".venv/bin/p4delegate")
    with tempfile.TemporaryDirectory() as scratch:
        topology = Path(scratch, "topology.json")
        topology.write_text(json.dumps(testbed.description["topology"] | {"delegate": TABLES}))
        folder = Path(scratch, "testbed")
        up = [command, "up", topology, "--target", TARGET.value, "--planner", "none"]
        options = {"cwd": scratch, "check": True, "stdout": subprocess.DEVNULL}
        subprocess.run([*up, "--dir", folder], **options)
        try:
            yield Testbed(folder)
        finally:
            subprocess.run([command, "down", "--dir", folder], **options)


def compare_a_full_switch(testbeds):
    """Without a planner, or the rules that are being timed would be brought home."""
    flows = live.flows(5 * CAPACITY // 2)
    by_detours = {}
    for name, testbed in testbeds.items():
        with testbed.client("s1") as client:
            live.install(client, flows)
        journeys = live.assert_all_arrive(testbed, flows)
        testbed.capture.close()
        for flow, journey in zip(flows, journeys, strict=True):
            trial = testbed, flow.sender, flow.packet(), flow.receiver
            by_detours.setdefault(len(journey.switches) // 2, {}).setdefault(name, trial)
    compare(f"built-in, {len(flows)} rules, at home", by_detours[0])
    compare(f"built-in, {len(flows)} rules, on a detour", by_detours[1])
    for testbed in testbeds.values():
        with testbed.client("s1") as client:
            live.remove(client, flows)


def programs():
    """Yields a name, a program, rules that lead a frame from h1 to a host, the frame, the host."""
    yield "built-in", Program.built_in().source, lambda c: [FLOW.rule(c)], FLOW.packet(), "h2"
    yield "chain", chain.CONFIG, lambda _: [], chain.packet(random.Random(0), 1), "h1"
    if has_programs():

        def route(client):
            match = {"hdr.ipv4.dstAddr": "10.0.0.0/24"}
            return [client.entry(match, "ipv4_forward", 7, 2, table="ipv4_lpm")]

        yield "the tutorials' basic", solution(EXERCISES / "basic"), route, FLOW.packet(), "h2"


def main():
    print(f"on {TARGET.description}; median of {ROUNDS} rounds of {PACKETS} packets")
    settings = {"delegate": TABLES, "planner": "none"}
    with contextlib.ExitStack() as stack:
        woven = stack.enter_context(running(live.star(2), capacity=CAPACITY, settings=settings))
        testbeds = {"woven": woven}
        if "P4DELEGATE_BASELINE" in os.environ:
            testbeds["baseline"] = stack.enter_context(baseline_like(woven))
        compare_a_full_switch(testbeds)
        testbeds["plain"] = stack.enter_context(running(live.star(2), controller=False))
        for title, config, rules, frame, host in programs():
            for name, testbed in testbeds.items():
                with testbed.client("s1", direct=name == "plain") as client:
                    client.set_pipeline(config)
                    assert not any(client.insert(rules(client)))
            trials = {name: (each, "h1", frame, host) for name, each in testbeds.items()}
            compare(f"{title}, nothing delegated", trials)
