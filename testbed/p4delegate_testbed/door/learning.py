"""Publishes digests and idle entries as BMv2 does: on a socket that speaks nanomsg's protocol."""

import contextlib
import itertools
import socket
import struct
import threading
from pathlib import Path
from typing import Any

from finsy.proto import p4d, p4r

from p4delegate.p4runtime.messages import INSERT, update
from p4delegate_testbed.door.device import Device

_GREETING = b"\0SP\0\0\x20\0\0"  # of a publisher
_FRAME = struct.Struct("!BQ")  # 1, and the message's length
_HEADER = struct.Struct("<4sQiiQi")  # topic, device, context, list, buffer, number of samples
_IDLE_HEADER = struct.Struct("<4sQiQiI")  # topic, device, context, buffer, table, number of handles
_AT_ONCE = p4r.DigestEntry.Config(max_list_size=1, max_timeout_ns=10**6, ack_timeout_ns=10**9)


class Publisher:
    def __init__(self, path: Path, device_id: int) -> None:
        self.address = f"ipc://{path}"
        self._device_id, self._subscribers = device_id, list[socket.socket]()
        self._lists: dict[int, tuple[int, list[int]]] = {}
        """By a digest's id: its id in the JSON, and the widths of its fields."""
        self._idle_buffers = itertools.count()
        self._sending = threading.Lock()
        self._listener = socket.socket(socket.AF_UNIX)
        path.unlink(missing_ok=True)
        self._listener.bind(str(path))
        self._listener.listen()
        threading.Thread(target=self._accept, daemon=True).start()

    def switch_on(self, device: Device) -> None:
        """A digest that an application has configured stays as it is."""
        lists = {each["name"]: each for each in device.json.get("learn_lists", ())}
        for digest in (
            each.preamble for each in device.p4info.digests if each.preamble.name in lists
        ):
            spec = lists[digest.name]
            self._lists[digest.id] = spec["id"], [_width(device.json, e) for e in spec["elements"]]
            entry = p4r.DigestEntry(digest_id=digest.id, config=_AT_ONCE)
            device.client.write([update(INSERT, p4r.Entity(digest_entry=entry))])

    def acknowledge(self, device: Device, list_id: int, buffer: int) -> None:
        for digest in (number for number, (own, _) in self._lists.items() if own == list_id):
            ack = p4r.DigestListAck(digest_id=digest, list_id=buffer)
            device.client.send(p4r.StreamMessageRequest(digest_ack=ack))

    def publish(self, digest: p4r.DigestList) -> None:
        if digest.digest_id not in self._lists:
            return
        list_id, widths = self._lists[digest.digest_id]
        body = _HEADER.pack(b"LEA|", self._device_id, 0, list_id, digest.list_id, len(digest.data))
        for sample in digest.data:
            for value, width in zip(_values(sample), widths, strict=False):
                body += value.to_bytes((width + 7) // 8, "big")
        self._send(body)

    def publish_idle(self, device: Device, table: str, handles: list[int]) -> None:
        """Announces the entries of a table that have timed out."""
        tables = (each for control in device.json["pipelines"] for each in control["tables"])
        table_id = next(each["id"] for each in tables if each["name"] == table)
        buffer = next(self._idle_buffers)
        header = _IDLE_HEADER.pack(b"AGE|", self._device_id, 0, buffer, table_id, len(handles))
        self._send(header + struct.pack(f"<{len(handles)}I", *handles))

    def _send(self, body: bytes) -> None:
        with self._sending:
            for subscriber in list(self._subscribers):
                try:
                    subscriber.sendall(_FRAME.pack(1, len(body)) + body, socket.MSG_DONTWAIT)
                except OSError:  # it has left, or does not read; nanomsg connects again by itself
                    self._subscribers.remove(subscriber)
                    subscriber.close()

    def _accept(self) -> None:
        while True:
            with contextlib.suppress(OSError):
                (subscriber := self._listener.accept()[0]).sendall(_GREETING)
                self._subscribers.append(subscriber)


def _values(data: p4d.P4Data) -> list[int]:
    if members := data.struct.members or data.tuple.members:
        return [value for member in members for value in _values(member)]
    return [int.from_bytes(data.bitstring, "big") or int(data.bool)]


def _width(program: Any, element: Any) -> int:
    if element["type"] != "field":
        return int(element.get("bitwidth", 8))
    header, name = element["value"]
    kind = next(each["header_type"] for each in program["headers"] if each["name"] == header)
    fields = next(each["fields"] for each in program["header_types"] if each["name"] == kind)
    return int(next((field[1] for field in fields if field[0] == name), 1))
