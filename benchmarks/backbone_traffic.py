"""Detours and added latency on Internet2 under Zipf traffic, against the size of the shared table.

Each route has one flow, and each router its own ranking. SIZES= and ROUTERS= choose the tables and
the routers that get traffic. With PLOT=FILE, the latencies are drawn.
"""

import os
import random
import select
import time

import numpy as np

from benchmarks import _internet2 as internet2
from benchmarks._shared import TARGET
from p4delegate_testbed.packets.wire import waiting_frames

SIZES = [int(each) for each in os.environ.get("SIZES", "1900,2400,4000,8000,17000").split(",")]
ROUTERS = os.environ.get("ROUTERS", "newy,kans,seat").split(",")
ZIPF = 1.1
LEARNT, MEASURED = 30_000, 2000  # packets of each router
LEARNT_PER_S, MEASURED_PER_S = 1200, 300  # of all routers; the measured ones must meet no queue
PATIENCE_S = 1


def traffic(rng):
    """Returns, for each router, its packets' addresses. Routes that drop get none."""
    addresses = {}
    for router in ROUTERS:
        routes = internet2.tables()[router]
        flows = [internet2.borders_of(prefix, rng)[0] for prefix in routes if routes[prefix]]
        weights = [rank**-ZIPF for rank in rng.sample(range(1, len(flows) + 1), len(flows))]
        addresses[router] = rng.choices(flows, weights, k=LEARNT + MEASURED)
    return addresses


def send_steadily(testbed, addresses, per_s):
    """Has the routers' hosts take turns. Returns the milliseconds of each packet that came back."""
    wires = [testbed.wire(internet2.host_of(testbed, router)) for router in addresses]
    turns = zip(*addresses.values(), strict=True)
    packets = [pair for turn in turns for pair in zip(wires, turn, strict=True)]
    sent_at = {}
    milliseconds = []

    def listen_until(deadline):
        while (left := deadline - time.perf_counter()) > 0:
            for wire in select.select(wires, [], [], left)[0]:
                for frame, _, is_outgoing in waiting_frames(wire):
                    if not is_outgoing and (then := sent_at.pop(frame[-8:], None)):
                        milliseconds.append(1e3 * (time.perf_counter() - then))

    began = time.perf_counter()
    for number, (wire, address) in enumerate(packets, start=1):
        listen_until(began + number / per_s)
        frame = internet2.frame_to(address, number)
        sent_at[frame[-8:]] = time.perf_counter()
        wire.send(frame)
    listen_until(time.perf_counter() + PATIENCE_S)
    for wire in wires:
        wire.close()
    return milliseconds


def counted(testbed):
    """Returns the lookups and the detours that the routers have counted."""
    time.sleep(2)  # for the controller's next reading
    switches = testbed.status()["switches"]
    uses = [use for router in ROUTERS for use in switches[router]["tables"].values()]
    return np.array([sum(use[what] for use in uses) for what in ("lookups", "detours")])


def measure(capacity, addresses):
    """Returns the median and the 99th percentile of the added latency."""
    with internet2.backbone(capacity) as testbed:
        internet2.load_in_turn(testbed)
        internet2.settle(testbed)
        send_steadily(testbed, {n: its[:LEARNT] for n, its in addresses.items()}, LEARNT_PER_S)
        before = counted(testbed)
        measured = {router: its[LEARNT:] for router, its in addresses.items()}
        milliseconds = send_steadily(testbed, measured, MEASURED_PER_S)
        lookups, detours = counted(testbed) - before
    at_home = np.percentile(milliseconds, 25)  # more than half of the packets take no detour
    added = np.maximum(0, np.array(milliseconds) - at_home)
    median, tail = np.percentile(added, [50, 99])
    print(
        f"| {capacity:,} | {detours / lookups:.2f} | {added.mean():.1f} | {median:.1f} |"
        f" {tail:.0f} | {len(added):,} of {lookups:,} |",
        flush=True,
    )
    return added.mean(), median, tail


def plot(latencies, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, values in zip(
        ("mean", "median", "99th percentile"), zip(*latencies, strict=True), strict=True
    ):
        axes.plot(SIZES, values, marker="o", label=label)
    largest = max(map(len, internet2.tables().values()))
    axes.axvline(largest, color="grey", linestyle=":", label="what a router needs without sharing")
    axes.set(xscale="log", xlabel="entries in each router's table", ylabel="added latency, ms")
    axes.set_xticks(SIZES, [f"{each:,}" for each in SIZES])
    axes.minorticks_off()
    axes.legend()
    figure.savefig(path, dpi=130)


def main():
    if not internet2.has_data():
        return
    print(f"on {TARGET.description}, with traffic at {', '.join(ROUTERS)}")
    print("| table | detours a packet | added ms: mean | median | 99th percentile | packets back |")
    addresses = traffic(random.Random(0))
    latencies = [measure(capacity, addresses) for capacity in SIZES]
    if path := os.environ.get("PLOT"):
        plot(latencies, path)
