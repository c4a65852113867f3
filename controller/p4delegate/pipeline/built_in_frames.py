"""Real frames for keys of the built-in program's table."""

import struct
from collections.abc import Iterator, Mapping

from p4delegate.model.match import KeyLayout, Match

LAYOUT = KeyLayout(
    [
        *(("in_port", 9), ("eth_src", 48), ("eth_dst", 48), ("ether_type", 16)),
        *(("ipv4_src", 32), ("ipv4_dst", 32), ("ip_proto", 8), ("l4_src", 16), ("l4_dst", 16)),
    ]
)
FIELDS = tuple(field.name for field in LAYOUT)
_IPV4, _TCP, _UDP = 0x0800, 6, 17
_TTL, _SYN = 64, 2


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
    frame = (key["eth_dst"] << 64 | key["eth_src"] << 16 | key["ether_type"]).to_bytes(14, "big")
    if key["ether_type"] != _IPV4:
        return frame + payload
    protocol, ports = key["ip_proto"], (key["l4_src"], key["l4_dst"])
    addresses = struct.pack("!II", key["ipv4_src"], key["ipv4_dst"])
    if protocol in (_TCP, _UDP):
        if protocol == _TCP:
            payload, at = struct.pack("!HH8xBBH4x", *ports, 5 << 4, _SYN, 8192) + payload, 16
        else:
            payload, at = struct.pack("!HHH2x", *ports, 8 + len(payload)) + payload, 6
        payload = _checksummed(payload, at, addresses + struct.pack("!HH", protocol, len(payload)))
    header = struct.pack("!BxHH2xBB2x", 0x45, 20 + len(payload), 1, _TTL, protocol) + addresses
    return frame + _checksummed(header, 10) + payload


def key_of(frame: bytes) -> dict[str, int]:
    """All fields but the port, for a frame that `frame_for` made and switches may have routed."""
    key = dict.fromkeys(FIELDS[1:], 0)
    places = {"eth_dst": (0, 6), "eth_src": (6, 12), "ether_type": (12, 14)}
    if int.from_bytes(frame[12:14], "big") == _IPV4:
        places |= {"ip_proto": (23, 24), "ipv4_src": (26, 30), "ipv4_dst": (30, 34)}
        if frame[23] in (_TCP, _UDP):
            places |= {"l4_src": (34, 36), "l4_dst": (36, 38)}
    return key | {name: int.from_bytes(frame[a:b], "big") for name, (a, b) in places.items()}


def _checksummed(data: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    total = int.from_bytes(pseudo_header + data + bytes(len(data) % 2), "big")
    return data[:at] + (0xFFFF - total % 0xFFFF).to_bytes(2, "big") + data[at + 2 :]
