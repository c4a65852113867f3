"""Hosts with IPv6, with no address, or with two links, use their own network stacks."""

import json
import select
import socket
import sys

import pytest

from p4delegate_testbed.packets.wire import waiting_frames

PATIENCE_S = 60
SENDER = """
import socket
socket.socket(type=socket.SOCK_DGRAM).sendto(b"by IPv4", ("10.0.1.9", 9))
socket.socket(socket.AF_INET6, socket.SOCK_DGRAM).sendto(b"by IPv6", ("2001:db8:9::9", 9))
"""
COMMANDS = [
    "arp -s 10.0.1.9 08:00:00:00:00:09",
    "ip -6 route add default via 2001:db8::fe",
    "ip -6 neigh add 2001:db8::fe lladdr 08:00:00:00:00:fe dev eth1",
]


def frame_that_ends_in(wire, payload):
    while select.select([wire], [], [], PATIENCE_S)[0]:
        for frame, _, _ in waiting_frames(wire):
            if frame.endswith(payload):
                return frame
    raise AssertionError(f"{payload} did not arrive")


@pytest.mark.long
def test_each_interface_sends_from_its_own_address_into_its_own_port(start, tmp_path):
    second = {"ip": "2001:db8::1/64", "mac": "08:00:00:00:01:01", "interface": "uplink"}
    sender = {"ip": "10.0.1.1/24", "mac": "08:00:00:00:00:01", "more_interfaces": [second]}
    hosts = {"h1": sender | {"commands": COMMANDS}}
    hosts |= {f"h{n}": {"ip": None, "mac": f"08:00:00:00:00:0{n}"} for n in (2, 3)}
    links = [["h1", "s1-p1"], ["h1", "s1-p4"], ["h2", "s1-p2"], ["h3", "s1-p3"]]
    path = tmp_path / "topology.json"
    path.write_text(json.dumps({"hosts": hosts, "switches": {"s1": {}}, "links": links}))
    testbed = start(path)
    with testbed.client("s1") as client:
        rules = [client.entry({"in_port": a}, "forward", b) for a, b in ((1, 2), (4, 3))]
        assert not any(client.insert(rules))

    with testbed.wire("h2") as at_h2, testbed.wire("h3") as at_h3:
        assert testbed.popen("h1", [sys.executable, "-c", SENDER]).wait(PATIENCE_S) == 0
        by_ipv4 = frame_that_ends_in(at_h2, b"by IPv4")
        by_ipv6 = frame_that_ends_in(at_h3, b"by IPv6")

    assert by_ipv4[:12].hex(" ", 6) == "080000000009 080000000001"
    assert by_ipv6[:12].hex(" ", 6) == "0800000000fe 080000000101"
    assert socket.inet_ntop(socket.AF_INET6, by_ipv6[22:38]) == "2001:db8::1"
    assert testbed.ping_all() == {"h1": []}
