"""Which account is at the other end of a connection on loopback."""

import os
import socket
import sys
from pathlib import Path

import pytest

from p4delegate import peers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="sock_diag is Linux's")


@pytest.fixture
def listener():
    with socket.create_server((peers.LOOPBACK, 0)) as listening:
        yield listening


@pytest.mark.parametrize("host", ["127.0.0.1", "::ffff:127.0.0.1"])
def test_a_client_is_known_only_until_it_closes_its_socket(listener, host):
    port = listener.getsockname()[1]
    if ":" in host and not Path("/proc/net/tcp6").exists():
        pytest.skip("this kernel has no IPv6")
    client = socket.create_connection((host, port))
    connection, peer = listener.accept()
    with connection:
        assert peers.is_owner_or_root(os.geteuid(), peer, port)

        client.close()

        assert not peers.is_owner_or_root(os.geteuid(), peer, port)


def test_a_listener_is_not_taken_for_a_client_that_had_its_port(listener):
    assert not peers.is_owner_or_root(os.geteuid(), listener.getsockname(), 1)
