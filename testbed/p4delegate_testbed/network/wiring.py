"""Builds a topology out of network namespaces and veth pairs.

Each host has a namespace, and the switches share one. None has a name, so nothing shows in the
machine's own namespace, and all of it goes when the processes that use it are gone.
"""

import array
import contextlib
import fcntl
import socket
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError

from p4delegate.errors import RunError
from p4delegate.pipeline.marker import MAX_BYTES
from p4delegate_testbed.network import linux, shaping
from p4delegate_testbed.network.processes import wait_until
from p4delegate_testbed.topology.interfaces import HOST_INTERFACE, interface_names
from p4delegate_testbed.topology.model import ROUTER_MAC, Link, Topology

_SWITCH_LINK_MTU = 1600 + MAX_BYTES  # for the marker of any program that may be pushed later
_SIOCETHTOOL = 0x8946
# With these on, a switch sees unfinished checksums and oversized segments.
_OFFLOADS = {"rx": 0x15, "tx": 0x17, "sg": 0x19, "tso": 0x1F, "gso": 0x24, "gro": 0x2C}
_LOOPBACK = 1
_ON_LINK, _PERMANENT = 4, 0x80
_EVERYWHERE = "0.0.0.0/0"


class Wiring:
    """Leaves the calling process in the switches' namespace."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._names = interface_names(topology)
        self.switches = _new_namespace()
        self.hosts: dict[str, int] = {}
        self.lacking: set[str] = set()
        """The qualities of links that this kernel cannot add."""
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
        for name, spec in topology.hosts.items():
            if spec.routes or spec.neighbours:
                self._configure(name, spec.routes, spec.neighbours)
        for link in topology.links:
            if link.mbps or link.delay_ms or link.loss_pct:
                self.set_link(link, is_up=True)

    @contextlib.contextmanager
    def inside(self, host: str) -> Iterator[None]:
        linux.enter(self.hosts[host])
        try:
            yield
        finally:
            linux.enter(self.switches)

    def set_link(self, link: Link, *, is_up: bool) -> None:
        """A link that is up has the qualities that its file gives it; a cut one swallows frames."""
        for end in link.a, link.b:
            place = self.inside(end.node) if end.port is None else contextlib.nullcontext()
            with place, IPRoute() as netlink:
                index = socket.if_nametoindex(self._names.get(end, HOST_INTERFACE))
                if is_up:
                    shaping.clear(netlink, index)
                    self.lacking |= shaping.shape(netlink, index, link)
                else:
                    shaping.swallow_everything(netlink, index)

    def introduce_hosts(self) -> None:
        """Tells each host the MAC addresses that it would ask for, since ARP would loop."""
        hosts = self._topology.hosts
        for name, host in hosts.items():
            known = {other.address: other.mac for other in hosts.values() if other is not host}
            known |= {gateway: ROUTER_MAC for gateway in host.routes.values() if gateway}
            routes = {_EVERYWHERE: None} if _EVERYWHERE not in host.routes else {}
            self._configure(name, routes, {**known, **host.neighbours})

    def _configure(
        self, host: str, routes: Mapping[str, str | None], neighbours: Mapping[str, str]
    ) -> None:
        with self.inside(host), IPRoute() as netlink:
            index = socket.if_nametoindex(HOST_INTERFACE)
            for network, gateway in routes.items():
                way = {"gateway": gateway, "flags": _ON_LINK} if gateway else {"scope": "link"}
                try:
                    netlink.route("replace", dst=network, oif=index, **way)
                except NetlinkError as error:
                    raise RunError(f"{host}: no route to {network}: {error.args[1]}") from None
            for address, mac in neighbours.items():
                netlink.neigh("replace", dst=address, lladdr=mac, ifindex=index, state=_PERMANENT)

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
