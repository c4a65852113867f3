"""A slow link to the only remote switch, and loads that keep probes from coming back in time."""

import subprocess
import sys
import time
from dataclasses import replace

from p4delegate_testbed.topology.model import End, Host, Link
from tests.support import live

FLOWS = live.flows(30)
_RECEIVER = """
import socket
with socket.create_server(("10.0.0.5", 5001)) as server:
    print(flush=True)
    connection = server.accept()[0]
    while connection.recv(65536): pass
"""
_SENDER = """
import socket
connection = socket.create_connection(("10.0.0.5", 5001))
connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
while True: connection.sendall(bytes(65536))
"""


def slow_pair(mbps=0.5):
    """With h5 on s2."""
    pair = live.star(1)
    links = [replace(link, mbps=mbps) if link.joins_switches else link for link in pair.links]
    hosts = {**pair.hosts, "h5": Host("10.0.0.5/24", "08:00:00:00:00:05")}
    return replace(pair, hosts=hosts, links=(*links, Link(End("h5"), End("s2", 1))))


def overfill(testbed):
    """For tables of 25."""
    testbed.route()
    with testbed.client("s1") as client:
        live.install(client, FLOWS)


def transfer(testbed, seconds):
    receiver = testbed.popen("h5", [sys.executable, "-c", _RECEIVER], stdout=subprocess.PIPE)
    receiver.stdout.readline()
    sender = testbed.popen("h1", [sys.executable, "-c", _SENDER])
    time.sleep(seconds)
    assert sender.poll() is None
    for process in sender, receiver:
        process.kill()
        process.communicate()


def flood(testbed, seconds, frame, per_s):
    with testbed.wire("h1") as wire:
        for _ in range(seconds * 100):
            for _ in range(per_s // 100):
                wire.send(frame)
            time.sleep(0.01)


def one_way_flood(testbed, seconds):
    frame = bytearray(live.Flow(500).packet().ljust(1400, b"\0"))
    frame[33] = 5  # the last byte of the destination
    flood(testbed, seconds, frame, 200)


def punts(testbed, seconds):
    with testbed.client("s1") as client:
        client.insert([client.entry({"ether_type": 0x9000}, "punt", priority=99)])
        flood(testbed, seconds, bytes(12) + b"\x90\x00" + bytes(200), 12_000)


LOADS = transfer, one_way_flood, punts
