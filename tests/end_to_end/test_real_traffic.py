"""The hosts' own network stacks, through rules that live on another switch."""

import hashlib
import shutil
import subprocess
import sys

import pytest

from p4delegate_testbed.packets.wire import waiting_frames
from p4delegate_testbed.testbed import Testbed
from tests.support import live

SERVER = """
import hashlib, socket
with socket.create_server(("10.0.0.2", 5001)) as server:
    print("listening", flush=True)
    print(hashlib.sha256(server.accept()[0].makefile("rb").read()).hexdigest())
"""
SENDER = """
import socket, sys
with socket.create_connection(("10.0.0.2", 5001)) as connection:
    connection.sendall(sys.stdin.buffer.read())
"""


@pytest.fixture(scope="module")
def testbed(target, tmp_path_factory):
    """Port 1 overflows before h1's own rules come, so that those go to the remote switch."""
    settings = {"templates": "ports", "planner": "paper"}
    folder = tmp_path_factory.mktemp("traffic")
    with Testbed.up("star", folder, target=target, capacity=20, settings=settings) as testbed:
        with testbed.client("s1") as client:
            live.install(client, live.flows(25, source=1))
            rules = [
                client.entry({"in_port": port, **kind}, "forward", 3 - port)
                for port in (1, 2)
                for kind in ({"ether_type": 0x0806}, {"ip_proto": 1}, {"ip_proto": 6})
            ]
            assert not any(client.insert(rules))
        yield testbed


def full_size_frames_on_a_detour(links):
    frames = [captured.frame for captured in waiting_frames(links) if captured.is_outgoing]
    return sum(frame[12:14] == b"\x88\xb5" and len(frame) > 1514 for frame in frames)


@pytest.mark.skipif(shutil.which("ping") is None, reason="ping is not installed")
def test_ping_with_full_size_frames(testbed):
    command = ["ping", "-c", "3", "-i", "0.2", "-s", "1472", "-M", "do", "10.0.0.2"]
    with testbed.wire(None) as links:
        result = live.run_cli("exec", "--dir", testbed.directory, "h1", "--", *command)

        assert "3 packets transmitted, 3 received" in result.stdout
        assert full_size_frames_on_a_detour(links) >= 6


def test_tcp_transfer_with_full_size_frames(testbed):
    data = hashlib.shake_128(b"any seed").digest(1_000_000)
    with testbed.wire(None) as links:
        server = testbed.popen("h2", [sys.executable, "-c", SERVER], stdout=subprocess.PIPE)
        assert server.stdout.readline() == b"listening\n"

        testbed.popen("h1", [sys.executable, "-c", SENDER], stdin=subprocess.PIPE).communicate(data)

        assert server.communicate()[0].decode().strip() == hashlib.sha256(data).hexdigest()
        assert full_size_frames_on_a_detour(links) > 500
