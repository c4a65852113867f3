"""Real frames for keys of the built-in program's table."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterator, Mapping

from p4delegate.model.match import KeyLayout, Match

FIELDS = (
    *("in_port", "eth_src", "eth_dst", "ether_type", "ipv4_src", "ipv4_dst"),
    *("ip_proto", "l4_src", "l4_dst"),
)
_IPV4, _TCP, _UDP = 0x0800, 6, 17


def is_built_in(layout: KeyLayout) -> bool:
    return tuple(field.name for field in layout) == FIELDS


def possible_keys(layout: KeyLayout) -> Iterator[Match]:
    """The kinds of key that a frame can have, the most ordinary first."""
    no_ports = {"l4_src": 0, "l4_dst": 0}
    yield layout.match(ether_type=_IPV4, ip_proto=_UDP)
    yield layout.match(ether_type=_IPV4, ip_proto=_TCP)
    yield layout.match(ether_type=_IPV4, **no_ports)
    yield layout.match(ipv4_src=0, ipv4_dst=0, ip_proto=0, **no_ports)


def frame_for(key: Mapping[str, int], payload: bytes = b"") -> bytes:
    """Fields that such a frame cannot have are ignored."""
    from scapy.layers.inet import IP, TCP, UDP
    from scapy.layers.l2 import Ether

    source, destination = (key[name].to_bytes(6, "big").hex(":") for name in ("eth_src", "eth_dst"))
    packet = Ether(src=source, dst=destination, type=key["ether_type"])
    if key["ether_type"] == _IPV4:
        source, destination = (str(ipaddress.IPv4Address(key[n])) for n in ("ipv4_src", "ipv4_dst"))
        packet /= IP(src=source, dst=destination, proto=key["ip_proto"])
        if transport := {_TCP: TCP, _UDP: UDP}.get(key["ip_proto"]):
            packet /= transport(sport=key["l4_src"], dport=key["l4_dst"])
    return bytes(packet / payload)


def key_of(frame: bytes) -> dict[str, int]:
    """All fields but the port, for a frame that `frame_for` made and switches may have routed."""
    key = dict.fromkeys(FIELDS[1:], 0)
    places = {"eth_dst": (0, 6), "eth_src": (6, 12), "ether_type": (12, 14)}
    if int.from_bytes(frame[12:14], "big") == _IPV4:
        places |= {"ip_proto": (23, 24), "ipv4_src": (26, 30), "ipv4_dst": (30, 34)}
        if frame[23] in (_TCP, _UDP):
            places |= {"l4_src": (34, 36), "l4_dst": (36, 38)}
    return key | {name: int.from_bytes(frame[a:b], "big") for name, (a, b) in places.items()}
