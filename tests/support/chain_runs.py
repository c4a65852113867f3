"""Runs tests/chain on a testbed and on a bare switch, side by side."""

import random
import select

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate_testbed.packets.wire import waiting_frames
from tests.support import chain, live

WINDOW = 12


def fill(client, config):
    client.set_pipeline(config)
    for batch in chain.setting(random.Random(0)):
        assert not any(client.write(batch))


def arrivals(testbed, packets, expected):
    """A few at a time, so that no queue overflows. `expected` has each one's number of copies."""
    wires, found, due = {host: testbed.wire(host) for host in testbed.topology.hosts}, [], 0

    def wait_for(count, timeout_s):
        while len(found) < count and select.select(wires.values(), [], [], timeout_s)[0]:
            found.extend((h, e.frame) for h, wire in wires.items() for e in waiting_frames(wire))

    for (host, frame), copies in zip(packets, expected, strict=True):
        wires[host].send(frame)
        due += copies
        wait_for(due - WINDOW, 10)
    wait_for(due, 10)
    wait_for(due + 1, 0.1)
    for wire in wires.values():
        wire.close()
    return sorted(found)


def assert_same_packets(testbed, bare, frames):
    packets = [(f"h{number % 4 + 1}", frame) for number, frame in enumerate(frames)]
    journeys = bare.send_all(packets)
    expected = sorted(each for journey in journeys for each in journey.arrivals)
    assert len(expected) >= len(packets)
    assert arrivals(testbed, packets, [len(each.arrivals) for each in journeys]) == expected


def counters(client):
    queries = [p4r.Entity(counter_entry={})]
    queries += [
        messages.all_entries(chain.TABLES[t].id, with_counters=True) for t in ("classify", "guard")
    ]
    return live.canonical(map(messages.canonical, client.read(*queries)))
