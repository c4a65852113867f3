"""A namespace outside the testbed reaches a host through a veth pair, by way of a remote rule."""

import json
import os
import select
import shutil
import subprocess
import sys
from typing import NamedTuple

import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.network.attaching import check_attachable
from p4delegate_testbed.packets.wire import waiting_frames
from tests.support import live

PATIENCE_S = 60
MARKER = b"\x88\xb5"
SERVER = """
import socket
with socket.create_server(("10.0.0.2", 5001)) as server:
    print("listening", flush=True)
    print(len(server.accept()[0].makefile("rb").read()))
"""
SENDER = """
import socket
with socket.create_connection(("10.0.0.2", 5001), 60) as connection:
    connection.sendall(bytes(50_000))
with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
    wire.bind(("eth0", 0))
    wire.send(bytes.fromhex("080000000002 080000000009 8100 0007 9999") + b"tagged" * 10)
"""

pytestmark = pytest.mark.skipif(
    os.geteuid() != 0 or not all(map(shutil.which, ("ip", "ping", "unshare", "nsenter"))),
    reason="attaching needs root, ip, ping and util-linux",
)


class Guest(NamedTuple):
    interface: str
    """The machine's end of the veth pair."""
    prefix: list[str]
    """What runs a command in the namespace."""


def run(*command):
    subprocess.run(command, check=True, capture_output=True, timeout=2 * PATIENCE_S)


@pytest.fixture
def guest():
    """A namespace with no name, whose veth pair goes when its one process ends."""
    holding = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(holding, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            pytest.skip("this root may not make namespaces")
        name = f"p4dtest{holder.pid}"
        peer = f"peer name eth0 address 08:00:00:00:00:09 netns {holder.pid}"
        run(*f"ip link add name {name} type veth {peer}".split())
        yield Guest(name, ["nsenter", f"--net=/proc/{holder.pid}/ns/net"])


def test_an_interface_that_is_missing_down_or_in_use_is_refused(guest):
    with pytest.raises(InputError, match="has no interface"):
        check_attachable("guest", f"{guest.interface}x")
    with pytest.raises(InputError, match="is down"):
        check_attachable("guest", guest.interface)
    run("ip", "address", "add", "192.0.2.77/32", "dev", guest.interface)
    with pytest.raises(InputError, match=r"hosts\.guest\.attach: this machine uses"):
        check_attachable("guest", guest.interface)


@pytest.mark.long
def test_ping_tcp_and_tagged_frames_come_in_by_way_of_a_remote_rule(start, guest, tmp_path):
    run("ip", "link", "set", guest.interface, "up")
    run(*guest.prefix, "ip", "address", "add", "10.0.0.9/24", "dev", "eth0")
    run(*guest.prefix, "ip", "link", "set", "eth0", "up")
    hosts = {
        "guest": {"attach": guest.interface, "ip": "10.0.0.9/24", "mac": "08:00:00:00:00:09"},
        "h2": {"ip": "10.0.0.2/24", "mac": "08:00:00:00:00:02"},
    }
    switches = {"s1": {"capacity": 20}, "s2": {"capacity": 100}}
    links = [["guest", "s1-p1"], ["h2", "s1-p2"], ["s1-p3", "s2-p1"]]
    path = tmp_path / "topology.json"
    path.write_text(json.dumps({"hosts": hosts, "switches": switches, "links": links}))
    testbed = start(path, settings={"templates": "ports", "planner": "paper"})
    with testbed.client("s1") as client:
        live.install(client, live.flows(25, source=1))  # so port 1's later rules go to s2
        rules = [
            client.entry({"in_port": port, **kind}, "forward", 3 - port)
            for port in (1, 2)
            for kind in ({"ether_type": 0x0806}, {"ip_proto": 1}, {"ip_proto": 6})
        ]
        assert not any(client.insert(rules))

    with testbed.wire(None) as ports:
        run(*guest.prefix, "ping", "-c1", f"-w{PATIENCE_S}", "-p", "c0ffee", "10.0.0.2")
        pings = [each for each in waiting_frames(ports) if b"\xc0\xff\xee" in each.frame]
    assert any(each.interface == "s2-eth1" and each.frame[12:14] == MARKER for each in pings)

    serving = [sys.executable, "-c", SERVER]
    with (
        testbed.wire(None) as ports,
        testbed.popen("h2", serving, stdout=subprocess.PIPE) as server,
    ):
        try:
            server.stdout.readline()
            run(*guest.prefix, sys.executable, "-c", SENDER)
            assert server.stdout.readline() == b"50000\n"
        finally:
            server.kill()
        tagged = []
        while not tagged and select.select([ports], [], [], PATIENCE_S)[0]:
            tagged = [each for each in waiting_frames(ports) if each.frame.endswith(b"tagged")]
    assert tagged[0].frame[12:18].hex() == "810000079999"
