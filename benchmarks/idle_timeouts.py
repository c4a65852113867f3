"""How late an idle timeout is reported, in five tables that are 91 % full.

Some rules that no packet hits get a timeout of a second, at different times. Packets hit others all
the while, so that the controller has to read every counter.
"""

import itertools
import math
import queue
import random
import statistics
import time
from functools import partial

from benchmarks._shared import TARGET, running
from p4delegate.pipeline.built_in_frames import LAYOUT, frame_for
from tests.support import live

SIZES, WATCHED, TIMEOUT_S = (1000, 100_000), 20, 1
NUMBERS = itertools.count(1)  # an idle rule is reported again and again, so none is used twice


def rule(client, number):
    return client.entry({"ether_type": 0x0800, "ipv4_dst": 0x0B000000 + number}, "forward", 1)


def hit_some(wire, size):
    """Sends a packet for a rule with an odd number. The watched rules have even ones."""
    fields = {"ether_type": 0x0800, "ipv4_dst": 0x0B000000 + random.randrange(1, size, 2)}
    wire.send(frame_for(dict.fromkeys((each.name for each in LAYOUT), 0) | fields))
    time.sleep(0.02)


def lateness(client, rules):
    """Gives each its timeout, and the seconds by which its notification came after that."""
    due, late, waiting = {}, [], list(rules)
    while waiting or due:
        if waiting:
            (entry := waiting.pop()).idle_timeout_ns = TIMEOUT_S * 10**9
            entry.controller_metadata = next(NUMBERS)
            assert client.modify([entry]) == [None]
            due[entry.controller_metadata] = time.monotonic() + TIMEOUT_S
        until = time.monotonic() + 0.7
        while (left := until - time.monotonic()) > 0:
            try:
                entries = client.messages.get(timeout=left).idle_timeout_notification.table_entry
            except queue.Empty:
                break
            numbers = due.keys() & {each.controller_metadata for each in entries}
            late += [time.monotonic() - due.pop(number) for number in numbers]
    return late


def main():
    print(f"on {TARGET.description}")
    for size in SIZES:
        capacity = math.ceil(size / 5 / 0.91)
        with running(live.star(4), capacity=capacity) as testbed, testbed.client("s1") as client:
            for start in range(0, size, 1000):
                assert not any(client.insert(rule(client, n) for n in range(start, start + 1000)))
            watched = [rule(client, number) for number in range(0, size, size // WATCHED)]
            with live.in_background(partial(hit_some, testbed.wire("h2"), size)):
                lateness(client, watched[::2])  # by now, the layout has settled
                late = lateness(client, watched[1::2])
        median, most = statistics.median(late), max(late)
        print(f"{size} rules: {median:.1f} s late at the median, {most:.1f} s at most", flush=True)
