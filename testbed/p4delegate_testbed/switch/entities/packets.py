"""Packet-in and packet-out."""

from finsy.proto import p4i, p4r

from p4delegate.model.match import KeyLayout, Match
from p4delegate.p4runtime.schema import from_bytes, to_bytes
from p4delegate_testbed.switch.entities.common import known


class ControllerHeader:
    """The header that carries the metadata of a packet-in or a packet-out."""

    def __init__(self, p4info: p4i.P4Info, name: str) -> None:
        headers = [each for each in p4info.controller_packet_metadata if each.preamble.name == name]
        fields = headers[0].metadata if headers else []
        padding = "", -sum(field.bitwidth for field in fields) % 8
        layout = KeyLayout([*((field.name, field.bitwidth) for field in fields), padding])
        self._fields = {field.id: layout[field.name] for field in fields}
        self._size = layout.width // 8

    def attach(self, packet: p4r.PacketOut) -> bytes:
        header = 0
        for item in packet.metadata:
            field = known(self._fields, item.metadata_id)
            header |= from_bytes(item.value, field.width, field.name) << field.shift
        return header.to_bytes(self._size, "big") + packet.payload

    def detach(self, frame: bytes) -> p4r.PacketIn | None:
        """None if the frame is shorter than the header."""
        if len(frame) < self._size:
            return None
        header = Match(int.from_bytes(frame[: self._size], "big"))
        packet = p4r.PacketIn(payload=frame[self._size :])
        for metadata_id, field in self._fields.items():
            packet.metadata.add(metadata_id=metadata_id, value=to_bytes(field.of(header).value))
        return packet
