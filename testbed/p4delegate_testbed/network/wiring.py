"""Builds a topology out of network namespaces and veth pairs.

Each host has a namespace, and the switches share one. None has a name, so nothing shows in the
machine's own namespace, and all of it goes when the processes that use it are gone.
"""

from __future__ import annotations

import array
import contextlib
import fcntl
import socket
import struct
from collections.abc import Iterator
from pathlib import Path

from pyroute2 import IPRoute

from p4delegate.errors import RunError
from p4delegate_testbed.network import linux
from p4delegate_testbed.network.interfaces import HOST_INTERFACE, interface_names
from p4delegate_testbed.network.processes import wait_until
from p4delegate_testbed.topology.model import Link, Topology

_SWITCH_LINK_MTU = 1600  # a host's 1500, and room for the marker
_SIOCETHTOOL = 0x8946
# With these on, a switch sees unfinished checksums and oversized segments.
_OFFLOADS = {"rx": 0x15, "tx": 0x17, "sg": 0x19, "tso": 0x1F, "gso": 0x24, "gro": 0x2C}
_LOOPBACK = 1
_QDISC_HANDLE = 0x10000


class Wiring:
    """Leaves the calling process in the switches' namespace."""

    def __init__(self, topology: Topology) -> None:
        self._names = interface_names(topology)
        self.switches = _new_namespace()
        self.hosts: dict[str, int] = {}
        self._cut: set[Link] = set()
        for link in topology.links:
            if not link.joins_switches:
                self._add_host(topology, link)
        linux.enter(self.switches)
        with IPRoute() as netlink:
            for link in filter(lambda link: link.joins_switches, topology.links):
                peer = {"ifname": self._names[link.b], "mtu": _SWITCH_LINK_MTU}
                name = self._names[link.a]
                netlink.link("add", ifname=name, kind="veth", mtu=_SWITCH_LINK_MTU, peer=peer)
            _bring_up(netlink, list(self._names.values()))
            _wait_for_carrier(netlink, list(self._names.values()))
        for host in self.hosts:
            with self.inside(host), IPRoute() as netlink:
                _wait_for_carrier(netlink, [HOST_INTERFACE])

    @contextlib.contextmanager
    def inside(self, host: str) -> Iterator[None]:
        linux.enter(self.hosts[host])
        try:
            yield
        finally:
            linux.enter(self.switches)

    def set_link(self, link: Link, *, is_up: bool) -> None:
        """A cut link swallows frames. Taking an interface down would stall all of BMv2's ports."""
        if is_up != (link in self._cut):
            return
        with IPRoute() as netlink:
            for end in link.a, link.b:
                if end.port is not None:
                    index = socket.if_nametoindex(self._names[end])
                    netlink.tc("del" if is_up else "add", "blackhole", index, _QDISC_HANDLE)
        self._cut ^= {link}

    def _add_host(self, topology: Topology, link: Link) -> None:
        host = topology.hosts[link.a.node]
        self.hosts[link.a.node] = _new_namespace()
        peer = {"ifname": self._names[link.b], "net_ns_fd": self.switches}
        with IPRoute() as netlink:
            netlink.link("add", ifname=HOST_INTERFACE, kind="veth", address=host.mac, peer=peer)
            index, prefix = socket.if_nametoindex(HOST_INTERFACE), int(host.ip.partition("/")[2])
            netlink.addr("add", index=index, address=host.address, prefixlen=prefix)
            _bring_up(netlink, [HOST_INTERFACE])


def _new_namespace() -> int:
    linux.unshare(linux.CLONE_NEWNET)
    # Otherwise every interface chatters: neighbour discovery, router solicitation.
    with contextlib.suppress(OSError):
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
    return linux.open_namespace("net")


def _bring_up(netlink: IPRoute, names: list[str]) -> None:
    netlink.link("set", index=_LOOPBACK, state="up")
    with socket.socket() as handle:
        for name in names:
            for command in _OFFLOADS.values():
                setting = array.array("I", [command, 0])
                request = struct.pack("16sP16x", name.encode(), setting.buffer_info()[0])
                fcntl.ioctl(handle, _SIOCETHTOOL, request)
            netlink.link("set", index=socket.if_nametoindex(name), state="up")


def _wait_for_carrier(netlink: IPRoute, names: list[str]) -> None:
    """The kernel notices a carrier some time later, and drops frames until then."""

    def is_up(name: str) -> bool:
        return bool(netlink.link("get", ifname=name)[0].get("IFLA_OPERSTATE") == "UP")

    if not wait_until(lambda: all(map(is_up, names)), timeout_s=10):
        raise RunError(f"{next(name for name in names if not is_up(name))} did not come up")
