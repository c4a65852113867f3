"""Builds a topology out of network namespaces and veth pairs.

Each host has a namespace, the switches share one, and the relay of delayed links has a further one.
None has a name, so nothing shows in the machine's own namespace, and all of it goes when the
processes that use it are gone.
"""

import array
import contextlib
import fcntl
import socket
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from pyroute2 import IPRoute, NetlinkError

from p4delegate.errors import RunError
from p4delegate.pipeline.marker import MAX_BYTES
from p4delegate_testbed.network import linux, shaping
from p4delegate_testbed.network.processes import wait_until
from p4delegate_testbed.network.relay import Span, start_relay
from p4delegate_testbed.packets.wire import open_wire
from p4delegate_testbed.topology.interfaces import cpu_interface_names, interface_names
from p4delegate_testbed.topology.model import ROUTER_MAC, End, Interface, Link, Topology

_ROOM_FOR_HEADERS = 1000 + MAX_BYTES  # for all that any pushed program may add, and for its marker
_SIOCETHTOOL = 0x8946
# With these on, a switch sees unfinished checksums and oversized segments.
_OFFLOADS = {"rx": 0x15, "tx": 0x17, "sg": 0x19, "tso": 0x1F, "gso": 0x24, "gro": 0x2C}
_LOOPBACK = 1
_ON_LINK, _PERMANENT = 4, 0x80
_USABLE_AT_ONCE = 2  # IFA_F_NODAD
_EVERYWHERE = "0.0.0.0/0"


class _Plug(NamedTuple):
    """One end of a veth pair."""

    namespace: int
    name: str
    mtu: int

    @property
    def settings(self) -> dict[str, object]:
        return {"ifname": self.name, "mtu": self.mtu, "net_ns_fd": self.namespace}


class Wiring:
    """Leaves the calling process in the switches' namespace."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._names = interface_names(topology)
        self.switches = _new_namespace()
        self.lacking: set[str] = set()
        """What this kernel cannot give the network."""
        self._indexes: dict[tuple[str, int], int] = {}
        """The kernel's number for each interface of each host."""
        self._between = _new_namespace()
        self.hosts = {name: _new_namespace() for name in topology.hosts}
        linux.enter(self.switches)
        self._lay_links()
        for name, host in topology.hosts.items():
            for number, each in enumerate(host.interfaces):
                self._configure(name, number, {**each.routes, **each.ipv6_routes}, each.neighbours)
        for link in topology.links:
            if link.mbps:
                self.set_link(link, is_up=True)

    def inside(self, host: str) -> contextlib.AbstractContextManager[None]:
        return self._inside(self.hosts[host])

    def set_link(self, link: Link, *, is_up: bool) -> None:
        """A link that is up has the bandwidth that its file gives it; a cut one swallows frames."""
        for namespace, name, mtu in (self._plug(end, link) for end in (link.a, link.b)):
            with self._inside(namespace), IPRoute() as netlink:
                index = socket.if_nametoindex(name)
                if not is_up:
                    shaping.swallow_everything(netlink, index)
                    continue
                shaping.clear(netlink, index)
                if link.mbps and not shaping.limit_bandwidth(netlink, index, link.mbps, mtu):
                    self.lacking.add("bandwidth")

    def introduce_hosts(self) -> None:
        """Tells each host the MAC addresses that it would ask for, since ARP would loop."""
        hosts = self._topology.hosts
        owned = [
            (name, address, interface.mac)
            for name, host in hosts.items()
            for interface in host.interfaces
            for address in interface.addresses
            if ":" not in address
        ]
        for name, host in hosts.items():
            if host.attach:
                continue
            others = {address: mac for owner, address, mac in owned if owner != name}
            has_default = any(_EVERYWHERE in each.routes for each in host.interfaces)
            for number, each in enumerate(host.interfaces):
                gateways = {gateway: ROUTER_MAC for gateway in each.routes.values() if gateway}
                routes = {} if has_default or number else {_EVERYWHERE: None}
                self._configure(name, number, routes, {**others, **gateways, **each.neighbours})

    def _configure(
        self,
        host: str,
        number: int,
        routes: Mapping[str, str | None],
        neighbours: Mapping[str, str],
    ) -> None:
        """Adds routes and static neighbours to one of a host's interfaces."""
        if not routes and not neighbours:
            return
        with self.inside(host), IPRoute() as netlink:
            index = self._indexes[host, number]
            for network, gateway in routes.items():
                way = {"gateway": gateway, "flags": _ON_LINK} if gateway else {"scope": "link"}
                try:
                    netlink.route("replace", dst=network, oif=index, **way)
                except NetlinkError as error:
                    raise RunError(f"{host}: no route to {network}: {error.args[1]}") from None
            for address, mac in neighbours.items():
                netlink.neigh("replace", dst=address, lladdr=mac, ifindex=index, state=_PERMANENT)

    @contextlib.contextmanager
    def _inside(self, namespace: int) -> Iterator[None]:
        linux.enter(namespace)
        try:
            yield
        finally:
            linux.enter(self.switches)

    def _plug(self, end: End, link: Link) -> _Plug:
        mtu = self._topology.mtu + _ROOM_FOR_HEADERS * link.joins_switches
        if end.port is None:
            return _Plug(self.hosts[end.node], f"eth{link.host_interface}", mtu)
        return _Plug(self.switches, self._names[end], mtu)

    def _lay_links(self) -> None:
        pairs, relayed = list[tuple[_Plug, _Plug]](), list[tuple[Link, list[_Plug]]]()
        for number, link in enumerate(self._topology.links):
            a, b = self._plug(link.a, link), self._plug(link.b, link)
            if link.delay_ms or link.loss_pct:
                inner = [_Plug(self._between, f"link{number}{side}", a.mtu) for side in "ab"]
                pairs += zip((a, b), inner, strict=True)
                relayed.append((link, inner))
            else:
                pairs.append((a, b))
        for ends in cpu_interface_names(self._topology).values():
            mtu = self._topology.mtu + _ROOM_FOR_HEADERS
            pairs.append((_Plug(self.switches, ends[0], mtu), _Plug(self.switches, ends[1], mtu)))
        names = defaultdict(list)
        with IPRoute() as netlink:
            for a, b in pairs:
                netlink.link("add", kind="veth", peer=b.settings, **a.settings)
                for plug in a, b:
                    names[plug.namespace].append(plug.name)
        for name in self._topology.hosts:
            self._set_up_host(name)
        for step in _bring_up, _wait_for_carrier:
            for namespace in dict.fromkeys([self.switches, *names]):
                with self._inside(namespace), IPRoute() as netlink:
                    step(netlink, names[namespace])
        if relayed:
            with self._inside(self._between):
                start_relay([span for each in relayed for span in _spans(*each)])

    def _set_up_host(self, name: str) -> None:
        with self.inside(name), IPRoute() as netlink:
            host = self._topology.hosts[name]
            # An attached host answers for its addresses itself, outside.
            interfaces = [Interface(None, host.mac)] if host.attach else host.interfaces
            for number, interface in enumerate(interfaces):
                try:
                    self._indexes[name, number] = self._set_up(netlink, f"eth{number}", interface)
                except NetlinkError as error:
                    raise RunError(f"{name}: cannot set up eth{number}: {error.args[1]}") from None

    def _set_up(self, netlink: IPRoute, device: str, interface: Interface) -> int:
        """Gives an interface its names and addresses, and returns its index."""
        index = socket.if_nametoindex(device)
        if interface.uses_ipv6:
            _enable_ipv6(device)
        netlink.link("set", index=index, address=interface.mac, ifname=interface.interface)
        try:
            if interface.interface != device:
                netlink.link("property_add", index=index, altname=device)
        except NetlinkError:  # before Linux 5.5
            netlink.link("set", index=index, ifname=device)
            self.lacking.add("names")
        for ip in interface.all_ips:
            address, _, length = ip.partition("/")
            flags = {"flags": _USABLE_AT_ONCE} if ":" in address else {}
            netlink.addr("add", index=index, address=address, prefixlen=int(length), **flags)
        return index


def _enable_ipv6(device: str) -> None:
    """Turns IPv6 on, without the probes for duplicates and for routers that would flood a lab."""
    with contextlib.suppress(OSError):  # if these cannot be written, it was never turned off
        for setting in "accept_dad", "router_solicitations", "disable_ipv6":
            Path("/proc/sys/net/ipv6/conf", device, setting).write_text("0")


def _spans(link: Link, inner: list[_Plug]) -> list[Span]:
    a, b = (open_wire(plug.name).detach() for plug in inner)
    return [Span(*ends, link.delay_ms / 1000, link.loss_pct / 100) for ends in ((a, b), (b, a))]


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
