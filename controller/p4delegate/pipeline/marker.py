"""The marker of p4src/detour/marker.p4, as bytes: routes, probes, and captured frames."""

from collections.abc import Iterable, Sequence

from p4delegate.model.match import KeyLayout, Match
from p4delegate.pipeline.seals import GREETING_PREFIX, LINK_PREFIX, Seals

MARKER_ETHER_TYPE = b"\x88\xb5"
LAYOUT = KeyLayout(
    [
        *(("seal", 96), ("ether_type", 16), ("route", 63), ("ahead", 3), ("behind", 3)),
        *(("phase", 3), ("is_probe", 1), ("is_literal", 1), ("unused", 1)),
        *(("scope", 12), ("table_number", 12)),
        *(("in_port", 9), ("instance_type", 3), ("length", 9), ("asked", 64)),
    ]
)
FIXED_BYTES = LAYOUT.width // 8
MAX_BYTES = 400
"""With the key and the context. BMv2 has 512 bytes of room in front of a frame."""
PHASES = "outbound", "hit", "miss", "greeting", "escaped"
SCOPE_BITS = LAYOUT["scope"].width
"""All that a real table's key gains."""
ASKED_BITS = LAYOUT["asked"].width

_PORT_BITS = 9
_PROBE_FRAME = bytes(128)  # room for a packet-in header to be cut from
_PORT_BYTES = 2
_SEAL_BYTES = 12
_ETHERNET_BYTES = 14
_BEFORE_THE_TOKEN = _ETHERNET_BYTES + len(_PROBE_FRAME) + _SEAL_BYTES + _PORT_BYTES
_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")  # IEEE 802.1Q: no bridge of any kind forwards it
TOKEN_BYTES = 16
GREETING_BYTES = _BEFORE_THE_TOKEN + TOKEN_BYTES


def table_numbers(ids: Iterable[int]) -> dict[int, int]:
    """By id. Programs that have the same tables number them alike."""
    return {table_id: number for number, table_id in enumerate(sorted(ids), start=1)}


def encode_route(ports: Sequence[int]) -> int:
    return sum(port << _PORT_BITS * hop for hop, port in enumerate(ports))


def decode_route(route: int, hops: int) -> list[int]:
    return [route >> _PORT_BITS * hop & (1 << _PORT_BITS) - 1 for hop in range(hops)]


def encode_way_back(ports: Sequence[int]) -> int:
    """As the remote switch finds it in the marker: its own port is in the highest bits."""
    return encode_route(ports[::-1]) << LAYOUT["route"].width - _PORT_BITS * len(ports)


def decode_way_back(route: int, hops: int) -> list[int]:
    return decode_route(route >> LAYOUT["route"].width - _PORT_BITS * hops, hops)[::-1]


def probe_packet(seals: Seals, ports: Sequence[int], token: bytes) -> bytes:
    """Returns a packet-out that takes a detour, and comes back as a packet-in ending in `token`."""
    return _probe_marker(seals, ports, "outbound") + _PROBE_FRAME + token


def greeting_packet(
    seals: Seals, port: int, token: bytes, size: int, *, crosses_bridges: bool
) -> bytes:
    """Returns a packet-out that leaves `port` as a frame of `size` bytes.

    A switch at the far end makes a packet-in of it. Markers cross a bridge, so the greetings that
    check a stated link do too. Those that look for links must not.
    """
    destination = LINK_PREFIX + bytes(4) if crosses_bridges else _NEAREST_BRIDGE
    start = (destination + seals.greeting + MARKER_ETHER_TYPE).ljust(_BEFORE_THE_TOKEN, b"\0")
    return _probe_marker(seals, [port], "greeting") + (start + token).ljust(size, b"\0")


def read_greeting(seals: Seals, payload: bytes) -> tuple[int, bytes] | None:
    """If a packet-in is a greeting, returns the port that it came in on, and its token."""
    if (at := payload.find(seals.controller, 0, _BEFORE_THE_TOKEN)) < 0:
        return None
    rest = payload[at + _SEAL_BYTES :]
    return int.from_bytes(rest[:_PORT_BYTES], "big"), rest[_PORT_BYTES:][:TOKEN_BYTES]


def _probe_marker(seals: Seals, ports: Sequence[int], phase: str) -> bytes:
    marker = LAYOUT.match(
        seal=int.from_bytes(seals.controller, "big"),
        ether_type=int.from_bytes(MARKER_ETHER_TYPE, "big"),
        route=encode_route(ports),
        ahead=len(ports),
        is_probe=1,
        phase=PHASES.index(phase),
    )
    return marker.value.to_bytes(FIXED_BYTES, "big")


def looks_marked(frame: bytes) -> bool:
    """Returns whether a captured frame has the public parts of a marker."""
    return frame[:2] == frame[6:8] == LINK_PREFIX and frame[12:14] == MARKER_ETHER_TYPE


def looks_like_a_probe(frame: bytes) -> bool:
    """Returns whether a captured frame has the public parts of a probe or of a greeting."""
    if looks_marked(frame):
        return bool(read_marker(frame)["is_probe"])
    return frame[6:8] == GREETING_PREFIX and frame[12:14] == MARKER_ETHER_TYPE


def read_marker(frame: bytes) -> dict[str, int]:
    marker = Match(int.from_bytes(frame[:FIXED_BYTES].ljust(FIXED_BYTES, b"\0"), "big"))
    return {field.name: field.of(marker).value for field in LAYOUT}


def unmarked(frame: bytes) -> bytes:
    return frame[FIXED_BYTES + read_marker(frame)["length"] :] if looks_marked(frame) else frame
