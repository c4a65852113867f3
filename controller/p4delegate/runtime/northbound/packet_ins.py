"""Guesses which packet-in a new rule answers, so that it can be grouped with that packet's port."""

from collections import deque

from finsy.proto import p4i, p4r

from p4delegate.model.match import KeyLayout, Match

_REMEMBERED = 256
_HEADER_BYTES = 128
_TELLING_WIDTH = 16  # a shorter value would turn up in any packet


class RecentPacketIns:
    """A wrong guess costs a detour at worst: grouping never decides what becomes of a packet."""

    def __init__(self, layout: KeyLayout, p4info: p4i.P4Info) -> None:
        self._layout = layout
        self._packets: deque[tuple[int, bytes]] = deque(maxlen=_REMEMBERED)
        headers = [h for h in p4info.controller_packet_metadata if h.preamble.name == "packet_in"]
        ids = [field.id for h in headers for field in h.metadata if field.name == "ingress_port"]
        self._port_ids = ids

    def add(self, packet: p4r.PacketIn) -> None:
        for item in packet.metadata:
            if item.metadata_id in self._port_ids:
                port = int.from_bytes(item.value, "big")
                self._packets.appendleft((port, packet.payload[:_HEADER_BYTES]))

    def port_for(self, match: Match) -> int | None:
        """That of the latest packet that has all the rule's exact values in it."""
        values = [
            field.of(match).value.to_bytes(field.width // 8, "big")
            for field in self._layout
            if field.of(match).mask == field.full_mask
            and field.width >= _TELLING_WIDTH
            and field.width % 8 == 0
        ]
        if not values or self._layout["in_port"].of(match).mask:
            return None
        return next(
            (port for port, start in self._packets if all(v in start for v in values)), None
        )
