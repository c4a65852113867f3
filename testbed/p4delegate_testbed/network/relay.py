"""Delays and loses frames in user space, since many kernels have no netem.

    python -m p4delegate_testbed.network.relay SPANS

Such a link is two veth pairs, and this process passes frames between their inner ends.
"""

import heapq
import itertools
import json
import random
import select
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, NoReturn

from p4delegate_testbed.network import linux
from p4delegate_testbed.packets.wire import waiting_frames

_MOST_IN_FLIGHT = 100_000  # frames; a flood is dropped beyond that, and does not fill the memory


class Span(NamedTuple):
    """One direction of a link, between the descriptors of two raw sockets."""

    source: int
    destination: int
    delay_s: float
    loss: float


def start_relay(spans: Sequence[Span]) -> None:
    """The new process takes the descriptors over, and ends with this one."""
    command, wires = [sys.executable, "-m", __name__, json.dumps(spans)], [s.source for s in spans]
    relay = subprocess.Popen(command, pass_fds=wires, stdout=subprocess.PIPE)
    assert relay.stdout
    relay.stdout.readline()
    for wire in wires:
        socket.close(wire)


def _relay(spans: Sequence[Span]) -> NoReturn:
    wires = {span.source: socket.socket(fileno=span.source) for span in spans}
    by_source, arrivals = {span.source: span for span in spans}, select.epoll()
    for descriptor in wires:
        arrivals.register(descriptor, select.EPOLLIN)
    in_flight: list[tuple[float, int, int, bytes]] = []
    order, rng = itertools.count(), random.Random(0)
    print("ready", flush=True)
    while True:
        wait_s = max(0, in_flight[0][0] - time.monotonic()) if in_flight else None
        select.select([arrivals], [], [], wait_s)  # epoll would round up to a millisecond
        for descriptor, _ in arrivals.poll(0):
            _, destination, delay_s, loss = by_source[descriptor]
            for frame, _, _ in waiting_frames(wires[descriptor]):
                if rng.random() >= loss and len(in_flight) < _MOST_IN_FLIGHT:
                    due = time.monotonic() + delay_s
                    heapq.heappush(in_flight, (due, next(order), destination, frame))
        while in_flight and in_flight[0][0] <= time.monotonic():
            _, _, destination, frame = heapq.heappop(in_flight)
            with suppress(OSError):  # as on a wire, a frame that is too long is lost
                wires[destination].send(frame)


if __name__ == "__main__":
    linux.die_with_parent()
    _relay([Span(*each) for each in json.loads(sys.argv[1])])
