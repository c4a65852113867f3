"""The marker of p4src/detour/marker.p4, as bytes: routes, probes, and captured frames."""

from collections.abc import Iterable, Sequence

from p4delegate.model.match import KeyLayout, Match

MARKER_ETHER_TYPE = b"\x88\xb5"
LAYOUT = KeyLayout(
    [
        *(("route", 63), ("ahead", 3), ("behind", 3), ("is_probe", 1), ("phase", 2)),
        *(("scope", 12), ("table_number", 12), ("ether_type", 16)),
        *(("passed", 11), ("in_port", 9), ("instance_type", 3), ("length", 9)),
    ]
)
FIXED_BYTES = LAYOUT.width // 8
MAX_BYTES = 400
"""With the key and the context. BMv2 has 512 bytes of room in front of a frame."""
PHASES = "outbound", "hit", "miss"
SCOPE_BITS, GUEST = 12, 1 << 11
"""All that a real key gains. In a guest's scope this bit is set."""

_PORT_BITS = 9
_PROBE_FRAME = bytes(128)  # room for a packet-in header to be cut from
_GREETING_PHASE, _SEAL, _PORT_BYTES = 3, bytes.fromhex("70346467a5c3e19b"), 2
_BEFORE_THE_TOKEN = FIXED_BYTES + len(_PROBE_FRAME) + len(_SEAL) + _PORT_BYTES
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


def probe_packet(ports: Sequence[int], token: bytes) -> bytes:
    """Takes the detour, and comes back as a packet-in that ends with `token`."""
    return _probe_marker(ports, 0) + _PROBE_FRAME + token


def greeting_packet(port: int, token: bytes, size: int) -> bytes:
    """Leaves by that port as a frame of that size, and is a packet-in at the far end."""
    start = _probe_marker([port], _GREETING_PHASE).ljust(_BEFORE_THE_TOKEN, b"\0")
    return (start + token).ljust(size, b"\0")


def read_greeting(payload: bytes) -> tuple[int, bytes] | None:
    """If a packet-in is one: the port that it came in on, and its token."""
    if (at := payload.find(_SEAL, 0, _BEFORE_THE_TOKEN)) < 0:
        return None
    rest = payload[at + len(_SEAL) :]
    return int.from_bytes(rest[:_PORT_BYTES], "big"), rest[_PORT_BYTES:][:TOKEN_BYTES]


def _probe_marker(ports: Sequence[int], phase: int) -> bytes:
    ether_type, route = int.from_bytes(MARKER_ETHER_TYPE, "big"), encode_route(ports)
    marker = LAYOUT.match(
        route=route, ahead=len(ports), is_probe=1, phase=phase, ether_type=ether_type
    )
    return marker.value.to_bytes(FIXED_BYTES, "big")


def looks_marked(frame: bytes) -> bool:
    return frame[12:14] == MARKER_ETHER_TYPE


def read_marker(frame: bytes) -> dict[str, int]:
    marker = Match(int.from_bytes(frame[:FIXED_BYTES].ljust(FIXED_BYTES, b"\0"), "big"))
    return {field.name: field.of(marker).value for field in LAYOUT}


def unmarked(frame: bytes) -> bytes:
    return frame[FIXED_BYTES + read_marker(frame)["length"] :] if looks_marked(frame) else frame
