"""Reads a user's traffic: a capture (pcap or pcapng), or a list of flows (CSV).

Both become flows, each with a whole Ethernet frame and the port at which that enters the network.
A captured packet is a flow of one packet.
"""

import io
import ipaddress
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from p4delegate.config import MAX_PORT, split_port
from p4delegate.errors import InputError
from p4delegate.files import read_unpacked, whole_number
from p4delegate.pipeline.built_in_frames import frame_for
from p4delegate.spreadsheet import read_sheet
from p4delegate_testbed.topology.model import ROUTER_MAC, End, Interface, Topology

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

_CAPTURE_SIGNS = tuple(
    map(bytes.fromhex, ("a1b2c3d4", "d4c3b2a1", "a1b23c4d", "4d3cb2a1", "0a0d0d0a"))
)
_ETHERNET = 1
# By link type, the bytes before the IP header: BSD's loopback, raw IP, and Linux's cooked forms.
_BYTES_BEFORE_IP = {0: 4, 12: 0, 101: 0, 113: 16, 228: 0, 229: 0, 276: 20}
_ETHER_TYPES = {4: b"\x08\x00", 6: b"\x86\xdd"}
_VLAN_TYPES = b"\x81\x00", b"\x88\xa8"
_LONGEST_FRAME = 65_535  # a damaged length must not take the memory
_USUAL_PACKET_BYTES = 1000
_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "icmpv6": 58, "sctp": 132}
_BITS_PER_S = {"bits_per_s": 1, "bps": 1, "kbps": 1e3, "mbps": 1e6, "gbps": 1e9}
_AMOUNTS = (*_BITS_PER_S, "packets_per_s", "packets", "bytes")
_OTHER_NAMES = {
    "src": ("src_ip", "source", "srcaddr", "src_addr", "ipv4_src", "saddr"),
    "dst": ("dst_ip", "destination", "dstaddr", "dst_addr", "ipv4_dst", "daddr"),
    "src_port": ("sport", "srcport", "source_port", "l4_src"),
    "dst_port": ("dport", "dstport", "destination_port", "l4_dst"),
    "protocol": ("proto", "ip_proto"),
    "enters": ("host", "switch", "ingress"),
    "packets_per_s": ("pps",),
    "bytes": ("size", "size_bytes", "octets"),
    "start_s": ("start",),
    "end_s": ("end",),
    "duration_s": ("duration",),
}
_COLUMNS = {*_OTHER_NAMES, *_AMOUNTS, "packet_bytes"}


class Flow(NamedTuple):
    """Equal packets that enter the network at one port, evenly spread from start to end."""

    entry: End
    """The switch and its port."""
    host: str | None
    """The host on that port, if there is one."""
    frame: bytes
    packets: float
    start_s: float = 0
    end_s: float = 0


class Traffic(NamedTuple):
    """Flows, with times that count from the first one's start."""

    flows: list[Flow]
    duration_s: float
    """A list that states no times lasts one second, and so does a capture of one moment."""
    warnings: list[str]


def read_traffic(path: Path, topology: Topology, enters: str | None = None) -> Traffic:
    """Reads a capture or a flow list, which may be compressed. Raises `InputError`.

    `enters` is the host, switch or `SWITCH-pPORT` for all that the file does not place itself.
    Without it, a packet enters at the host that has its source address, or else its subnet.
    """
    entrances = Entrances(topology)
    if enters:
        try:
            entrances.named(enters)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
    warnings: list[str] = []
    if (data := read_unpacked(path)).startswith(_CAPTURE_SIGNS):
        flows = list(_captured_flows(data, path, entrances, enters, warnings))
    else:
        flows = list(_listed_flows(path, entrances, enters, warnings))
    if not (flows := [each for each in flows if each.packets]):
        raise InputError(f"{path}: it has no packets")
    first = min(each.start_s for each in flows)
    flows = [f._replace(start_s=f.start_s - first, end_s=f.end_s - first) for f in flows]
    return Traffic(flows, max(each.end_s for each in flows) or 1, warnings)


class Entrances:
    """Finds where packets enter a network. Its methods raise `ValueError`."""

    def __init__(self, topology: Topology) -> None:
        self._hosts = topology.hosts
        self._switches = topology.switches
        self._linked = {end for link in topology.links for end in (link.a, link.b)}
        links = (link for link in topology.links if link.a.node in self._hosts)
        self._host_at: dict[End, str] = {}
        self._interface_at: dict[End, Interface] = {}
        for link in sorted(links, key=lambda link: link.host_interface):
            self._host_at[link.b] = link.a.node
            self._interface_at[link.b] = self._hosts[link.a.node].interfaces[link.host_interface]
        plugged = self._interface_at.items()
        self.ports_by_mac = {each.mac.lower(): str(end) for end, each in plugged}
        ips = [(ipaddress.ip_interface(ip), end) for end, each in plugged for ip in each.all_ips]
        self._owners = {ip.ip: end for ip, end in ips}
        self._subnets = [(ip.network, end) for ip, end in ips]

    def named(self, name: str) -> tuple[End, str | None]:
        """Returns the port and host for a name. A switch's is its first host's, or a free one."""
        for end, host in self._host_at.items():
            if name in (host, end.node, str(end)):
                return end, host
        if name in self._switches:
            ends = (End(name, port) for port in range(1, MAX_PORT + 1))
            return next(end for end in ends if end not in self._linked), None
        if (port := split_port(name)) and port[0] in self._switches:
            return End(*port), None
        raise ValueError(f"{name!r} is no host, switch or SWITCH-pPORT of the network")

    def sender_of(self, source: Address | None) -> str:
        """Names the port of the host that has an address, or else of the first in its subnet."""
        near = (end for subnet, end in self._subnets if source and source in subnet)
        if end := (source and self._owners.get(source)) or next(near, None):
            return str(end)
        raise ValueError(
            f"no host has its source address{f' {source}' if source else ''}; say where it enters,"
            " with HOST=FILE or SWITCH=FILE, or in a flow list's column 'enters'"
        )

    def address(self, text: str) -> Address:
        """Reads an IP address, or the name of a host, which stands for its first."""
        interfaces = self._hosts[text].interfaces if text in self._hosts else ()
        own = (address for each in interfaces for address in each.addresses)
        try:
            return ipaddress.ip_address(next(own, text))
        except ValueError:
            raise ValueError(f"{text!r} is neither an IP address nor a host with one") from None

    def macs(self, entry: End, destination: Address) -> bytes:
        """Returns the two MAC addresses that the host on a port would put on a packet."""
        receiver = self._owners.get(destination)
        to = self._interface_at[receiver].mac if receiver else ROUTER_MAC
        if (sender := self._interface_at.get(entry)) is None:
            return bytes.fromhex((to + ROUTER_MAC).replace(":", ""))
        to = sender.neighbours.get(next_hop(sender, destination), to)
        return bytes.fromhex((to + sender.mac).replace(":", ""))


def next_hop(sender: Interface, destination: Address) -> str:
    """Returns the address of the gateway that a host sends a packet to, or else the packet's."""
    gateways = {**sender.routes, **sender.ipv6_routes}
    routes = {ipaddress.ip_network(network): via for network, via in gateways.items()}
    routes |= {ipaddress.ip_interface(ip).network: None for ip in sender.all_ips}
    matching = (network for network in routes if destination in network)
    best = max(matching, key=lambda network: network.prefixlen, default=None)
    return (best and routes[best]) or str(destination)


def _captured_flows(
    data: bytes, path: Path, entrances: Entrances, enters: str | None, warnings: list[str]
) -> Iterator[Flow]:
    """Yields a flow for each packet. One that was cut short is filled up with zeros."""
    left_out = 0
    for number, (link_type, moment, length, packet) in enumerate(_records(data, path), 1):
        if link_type != _ETHERNET and link_type not in _BYTES_BEFORE_IP:
            raise InputError(f"{path}: its link type, {link_type}, is neither Ethernet nor IP")
        packet = packet.ljust(min(length, _LONGEST_FRAME), b"\0")
        is_ethernet = link_type == _ETHERNET
        ip = _ip_part(packet) if is_ethernet else packet[_BYTES_BEFORE_IP[link_type] :]
        source, destination = _addresses(ip)
        known = enters or (
            entrances.ports_by_mac.get(packet[6:12].hex(":")) if is_ethernet else None
        )
        if destination is None and not (is_ethernet and known):
            left_out += 1
            continue
        try:
            entry, host = entrances.named(known or entrances.sender_of(source))
        except ValueError as error:
            raise InputError(f"{path}: packet {number}: {error}") from None
        if destination and not is_ethernet:
            packet = entrances.macs(entry, destination) + _ETHER_TYPES[destination.version] + ip
        yield Flow(entry, host, packet, 1, moment, moment)
    if left_out:
        warnings.append(f"{path}: {left_out:,} packets are left out: not IP, and from no host")


def _records(data: bytes, path: Path) -> Iterator[tuple[int, float, int, bytes]]:
    """Yields each packet's link type, time, length on the wire, and captured bytes."""
    from scapy.error import Scapy_Exception
    from scapy.utils import RawPcapReader

    file = io.BytesIO(data)
    number = 0
    end = 0
    try:
        reader: Any = RawPcapReader(file)  # type: ignore[arg-type]
        for packet, facts in reader:
            if hasattr(facts, "linktype"):  # pcapng
                ticks = (facts.tshigh or 0) << 32 | (facts.tslow or 0)
                yield facts.linktype, ticks / facts.tsresol, facts.wirelen, packet
            elif len(packet) < min(facts.caplen, _LONGEST_FRAME):
                break
            else:
                moment = facts.sec + facts.usec / (1e9 if reader.nano else 1e6)
                yield reader.linktype, moment, facts.wirelen, packet
            number += 1
            end = file.tell()
    except Scapy_Exception as error:
        raise InputError(f"{path}: the capture is damaged: {error}") from None
    # After its last packet, a whole pcapng file may have other blocks, which end in their length.
    if number and end < len(data) and not _ends_with_a_block(data, reader.endian):
        raise InputError(f"{path}: it is cut off after packet {number}; editcap can repair it")


def _ends_with_a_block(data: bytes, endian: str) -> bool:
    length = int.from_bytes(data[-4:], "little" if endian == "<" else "big")
    return 12 <= length <= len(data) and data[-length + 4 : -length + 8] == data[-4:]


def _ip_part(frame: bytes) -> bytes:
    """Returns a frame's IP packet, or nothing."""
    at = 12
    while frame[at : at + 2] in _VLAN_TYPES:
        at += 4
    return frame[at + 2 :] if frame[at : at + 2] in _ETHER_TYPES.values() else b""


def _addresses(ip: bytes) -> tuple[Address, Address] | tuple[None, None]:
    """Returns an IP packet's source and destination."""
    if len(ip) >= 20 and ip[0] >> 4 == 4:
        return ipaddress.IPv4Address(ip[12:16]), ipaddress.IPv4Address(ip[16:20])
    if len(ip) >= 40 and ip[0] >> 4 == 6:
        return ipaddress.IPv6Address(ip[8:24]), ipaddress.IPv6Address(ip[24:40])
    return None, None


def _listed_flows(
    path: Path, entrances: Entrances, enters: str | None, warnings: list[str]
) -> Iterator[Flow]:
    synonyms = {other: name for name, others in _OTHER_NAMES.items() for other in others}
    sheet = read_sheet(path, ("src", "dst"), synonyms)
    if unknown := [name for name in sheet.columns if name not in _COLUMNS and name[0] != "#"]:
        warnings.append(f"{path}: these columns have no effect: {', '.join(unknown)}")
    numeric = (*_AMOUNTS, "packet_bytes", "start_s", "end_s", "duration_s")
    names = [name for name in numeric if name in sheet.columns]
    if not set(names) & set(_AMOUNTS):
        raise InputError(f"{path}: it needs one of the columns {', '.join(_AMOUNTS)}")
    records = list(sheet.records())
    for name in names:
        sheet.columns[name] = [cell or "0" for cell in sheet.columns[name]]
    columns = dict(zip(names, sheet.numbers(*names), strict=True))
    stated = [
        {name: float(columns[name][index]) for name in names if cells[name]}
        for index, cells in enumerate(records)
    ]
    last_end = max(map(_stated_end, stated), default=0)
    for index, (cells, numbers) in enumerate(zip(records, stated, strict=True)):
        try:
            yield _flow_in(cells, numbers, last_end, entrances, enters)
        except ValueError as error:
            raise sheet.error(index, str(error)) from None


def _stated_end(numbers: Mapping[str, float]) -> float:
    return numbers.get("end_s", numbers.get("start_s", 0) + numbers.get("duration_s", 0))


def _flow_in(
    cells: Mapping[str, str],
    numbers: Mapping[str, float],
    last_end: float,
    entrances: Entrances,
    enters: str | None,
) -> Flow:
    """Reads one row. A flow that states no end lasts until the last end, or for one second."""
    for name in (name for name, value in numbers.items() if value < 0):
        raise ValueError(f"{name}: it must not be negative")
    source = entrances.address(cells["src"])
    destination = entrances.address(cells["dst"])
    if source.version != destination.version:
        raise ValueError(f"{source} and {destination} are of different versions of IP")
    entry, host = entrances.named(cells.get("enters") or enters or entrances.sender_of(source))
    start = numbers.get("start_s", 0)
    has_end = "end_s" in numbers or "duration_s" in numbers
    end = _stated_end(numbers) if has_end else max(last_end, start + 1)
    if end < start:
        raise ValueError("end_s: the flow ends before it starts")
    build = _frame_builder(cells, source, destination, entrances.macs(entry, destination))
    frame = build(_packet_bytes(numbers))
    return Flow(entry, host, frame, _packets(numbers, len(frame), end - start), start, end)


def _packet_bytes(numbers: Mapping[str, float]) -> int:
    size = min(_USUAL_PACKET_BYTES, numbers.get("bytes", math.inf))
    if numbers.get("packets") and "bytes" in numbers:
        size = numbers["bytes"] / numbers["packets"]
    size = numbers.get("packet_bytes", size)
    if size > _LONGEST_FRAME:
        raise ValueError(f"its packets would have {size:,.0f} bytes, and IP allows 65,535")
    return round(size)


def _packets(numbers: Mapping[str, float], frame_bytes: int, duration_s: float) -> float:
    if "packets" in numbers:
        return numbers["packets"]
    if "packets_per_s" in numbers:
        return numbers["packets_per_s"] * duration_s
    if "bytes" in numbers:
        return numbers["bytes"] / frame_bytes
    for name in (name for name in _BITS_PER_S if name in numbers):
        return numbers[name] * _BITS_PER_S[name] * duration_s / 8 / frame_bytes
    raise ValueError("the flow has neither a rate nor a size")


def _frame_builder(
    cells: Mapping[str, str], source: Address, destination: Address, macs: bytes
) -> Callable[[int], bytes]:
    """Returns what makes the row's frame in a given length, or as short as its headers allow."""
    name = (cells.get("protocol") or "udp").lower()
    if not (name in _PROTOCOLS or name[0].isdigit()):
        raise ValueError(f"protocol: {name!r} is no number, and none of {', '.join(_PROTOCOLS)}")
    protocol = _PROTOCOLS.get(name) or _number(name, "protocol", 255)
    src_port = _number(cells.get("src_port") or "40000", "src_port", 65_535)
    dst_port = _number(cells.get("dst_port") or "9", "dst_port", 65_535)

    def with_payload(payload: bytes) -> bytes:
        if source.version == 6:
            ports = src_port, dst_port
            return macs + _ETHER_TYPES[6] + _ipv6(source, destination, protocol, ports, payload)
        key = {"eth_dst": 0, "eth_src": 0, "ether_type": 0x0800, "ip_proto": protocol}
        key |= {"ipv4_src": int(source), "ipv4_dst": int(destination)}
        key |= {"l4_src": src_port, "l4_dst": dst_port}
        return macs + frame_for(key, payload)[len(macs) :]

    return lambda length: with_payload(bytes(max(0, length - len(with_payload(b"")))))


def _ipv6(
    source: Address, destination: Address, protocol: int, ports: tuple[int, int], payload: bytes
) -> bytes:
    from scapy.layers.inet import TCP, UDP
    from scapy.layers.inet6 import IPv6

    packet = IPv6(src=str(source), dst=str(destination), nh=protocol)
    if transport := {_PROTOCOLS["tcp"]: TCP, _PROTOCOLS["udp"]: UDP}.get(protocol):
        packet /= transport(sport=ports[0], dport=ports[1])
    return bytes(packet / payload)


def _number(text: str, column: str, most: int) -> int:
    number = whole_number(text.removesuffix(".0"))  # as pandas writes a column with gaps
    if number is None or number > most:
        raise ValueError(f"{column}: {text!r} is not a number from 0 to {most:,}")
    return number
