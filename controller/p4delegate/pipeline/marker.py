"""The marker of p4src/detour, as bytes: routes, probes, and captured frames."""

import struct
from typing import NamedTuple

from p4delegate.model.fabric import Route

MARKER_ETHER_TYPE = b"\x88\xb5"
_MARKER = struct.Struct("!12x2sB3x8x6xQQ")  # all that a probe leaves at 0 is padding here
MARKER_BYTES = _MARKER.size
_MARKER_FACTS = struct.Struct("!14xI8xHHH")
_PHASES = {0: "outbound", 1: "hit", 2: "miss"}
_IS_PROBE = 0x80
_EMPTY_ROUTE = 1
_PORT_BITS = 9
_PROBE_FRAME = bytes(64)  # room for a packet-in header to be cut from


def encode_route(route: Route) -> int:
    stack = _EMPTY_ROUTE
    for port in reversed(route.ports):
        stack = stack << _PORT_BITS | port
    return stack


def decode_route(stack: int) -> list[int]:
    ports = []
    while stack >> _PORT_BITS:
        stack, port = divmod(stack, 1 << _PORT_BITS)
        ports.append(port)
    return ports


def probe_packet(route: Route, token: bytes) -> bytes:
    """Takes the detour, and comes back as a packet-in that ends with `token`."""
    marker = _MARKER.pack(MARKER_ETHER_TYPE, _IS_PROBE, encode_route(route), _EMPTY_ROUTE)
    return marker + _PROBE_FRAME + token


def looks_marked(frame: bytes) -> bool:
    return frame[12:14] == MARKER_ETHER_TYPE


class Marker(NamedTuple):
    phase: str
    delegation: int
    in_port: int
    port: int
    group: int


def read_marker(frame: bytes) -> Marker:
    first, in_port, port, group = _MARKER_FACTS.unpack_from(frame)
    phase, delegation = divmod(first, 1 << 24)
    return Marker(_PHASES.get(phase, "probe"), delegation, in_port, port, group)
