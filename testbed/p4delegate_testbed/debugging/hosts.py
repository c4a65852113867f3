"""The frame that a host would send, and what a host makes of one that it gets."""

import ipaddress
from collections.abc import Mapping

from p4delegate.errors import InputError
from p4delegate.model.match import Match
from p4delegate.p4runtime.notation import parse_match
from p4delegate.pipeline import built_in_frames as frames
from p4delegate_testbed.packets.traffic_files import next_hop
from p4delegate_testbed.switch.dataplane.hashes import checksum16
from p4delegate_testbed.topology.model import Host

_UNLESS_GIVEN = {"ether_type": 0x0800, "ip_proto": 17, "l4_src": 40000, "l4_dst": 9}
_IPV4 = b"\x08\x00"


def frame_between(sender: Host, receiver: Host, fields: Mapping[str, str], payload: bytes) -> bytes:
    if "in_port" in fields:
        raise InputError("in_port: it is the port that the sending host is on")
    addresses = {"eth_src": sender.mac, "eth_dst": _next_hop(sender, receiver)}
    addresses |= {"ipv4_src": sender.address, "ipv4_dst": receiver.address}
    try:
        match = parse_match(frames.LAYOUT, {**_UNLESS_GIVEN, **addresses, **fields})
    except ValueError as error:
        raise InputError(str(error)) from None
    return frames.frame_for(
        {f.name: f.of(Match(match.value)).value for f in frames.LAYOUT}, payload
    )


def objection(host: Host, frame: bytes, sent: bytes) -> str | None:
    """Why its network stack would discard a frame that was sent as IPv4."""
    header = frame[14 : 14 + 4 * (frame[14:15] or b"\0")[0] % 64]
    if sent[12:14] != _IPV4:
        return None
    if not (frame[0] & 1 or frame[:6].hex(":") == host.mac):
        return f"its destination MAC address is {frame[:6].hex(':')}, and the host's is {host.mac}"
    if frame[12:14] != _IPV4:
        return f"its EtherType is 0x{frame[12:14].hex()}, not IPv4's"
    if len(header) < 20 or header[0] >> 4 != 4:
        return "no IPv4 header follows its Ethernet header"
    if checksum16(header):
        return (
            "its IPv4 checksum is wrong; a program that changes that header needs update_checksum"
        )
    address = ipaddress.IPv4Address(header[16:20])
    is_its_own = str(address) == host.address or address.is_multicast or header[19] == 255
    return None if is_its_own else f"it is addressed to {address}"


def _next_hop(sender: Host, receiver: Host) -> str:
    """Where the sender has no static ARP entry, the receiver's own MAC address stands in."""
    gateway = next_hop(sender, ipaddress.ip_address(receiver.address))
    return sender.neighbours.get(gateway, receiver.mac)
