"""An application's blocking connection to a device, for commands, scripts and tests."""

from __future__ import annotations

import asyncio
import functools
import queue
from collections.abc import Iterable, Iterator, Mapping, Sequence

import grpc
from finsy.proto import p4i, p4r

from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.blocking import wait_for
from p4delegate.p4runtime.client import StreamHandler, SwitchClient
from p4delegate.p4runtime.notation import Pattern, Value, parse_match, parse_value
from p4delegate.p4runtime.schema import TableSchema, table_schemas, to_bytes
from p4delegate.p4runtime.status import Code, P4Error

_CONNECT_TIMEOUT_S = 30


class Client:
    """Blocking calls. A call that fails as a whole raises `P4Error`."""

    def __init__(
        self,
        address: str,
        device_id: int,
        election_id: int | None = 1,
        tls: grpc.ChannelCredentials | None = None,
        *,
        role: str = "",
        on_message: StreamHandler | None = None,
    ) -> None:
        """With no election id, the client can only read. `on_message` replaces the queue."""
        self.messages: queue.Queue[p4r.StreamMessageResponse] = queue.Queue()
        """What has come on the stream: packet-ins, idle timeouts, changes of the primary."""
        self._client = SwitchClient(address, device_id, tls, role)
        wait_for(self._client.open())
        if election_id is not None:
            claim = self._client.claim(election_id, on_message or self.messages.put)
            try:
                wait_for(asyncio.wait_for(claim, _CONNECT_TIMEOUT_S))
            except asyncio.TimeoutError:
                self.close()
                raise P4Error(Code.UNAVAILABLE, f"nothing answers at {address}") from None

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        wait_for(self._client.close())

    @property
    def is_primary(self) -> bool:
        return self._client.is_primary

    @functools.cached_property
    def p4info(self) -> p4i.P4Info:
        return wait_for(self._client.get_pipeline()).p4info

    @functools.cached_property
    def tables(self) -> dict[str, TableSchema]:
        """By alias."""
        return {table.alias: table for table in table_schemas(self.p4info).values()}

    def pipeline(self) -> p4r.ForwardingPipelineConfig:
        return wait_for(self._client.get_pipeline(whole=True))

    def send(self, message: p4r.StreamMessageRequest) -> None:
        wait_for(self._client.send(message))

    def set_pipeline(self, config: p4r.ForwardingPipelineConfig) -> None:
        wait_for(self._client.set_pipeline(config))
        for cached in "p4info", "tables":
            vars(self).pop(cached, None)

    def entry(
        self,
        match: Mapping[str, Pattern] | None,
        action: str,
        /,
        *arguments: Value,
        priority: int = 1,
        table: str = "flows",
    ) -> p4r.TableEntry:
        """For example `entry({"ipv4_dst": "10.0.0.0/8"}, "forward", 2)`.

        With None for the match, it is the default entry.
        """
        schema = self.tables[table]
        entry = p4r.TableEntry(table_id=schema.id, is_default_action=match is None)
        if match is not None:
            key = parse_match(schema.layout, match)
            has_ranges = any(kind == "range" for _, kind in schema.fields.values())
            fill = schema.fill_checked_key if key.ranges or has_ranges else schema.fill_key
            fill(entry, key, priority * schema.needs_priority)
        chosen = schema.action(action)
        pairs = zip(arguments, chosen.parameters, strict=True)
        schema.fill_action(
            entry, Action(chosen.id, tuple(parse_value(v, p.width) for v, p in pairs))
        )
        return entry

    def insert(self, entries: Iterable[p4r.TableEntry]) -> list[P4Error | None]:
        """One batch. The result has an error, or None, for each entry."""
        return self._write_entries(messages.INSERT, entries)

    def modify(self, entries: Iterable[p4r.TableEntry]) -> list[P4Error | None]:
        return self._write_entries(messages.MODIFY, entries)

    def delete(self, entries: Iterable[p4r.TableEntry]) -> list[P4Error | None]:
        return self._write_entries(messages.DELETE, entries)

    def write(self, updates: Sequence[p4r.Update | bytes]) -> list[P4Error | None]:
        """Returns an error, or None, for each update. Bytes are from `wire.update`."""
        return wait_for(self._client.write(updates))

    def read(self, *entities: p4r.Entity) -> list[p4r.Entity]:
        return wait_for(self._client.read(entities))

    def each_entry(self, wanted: p4r.TableEntry) -> Iterator[p4r.TableEntry]:
        """Reads table entries, and parses few at a time: all would take ten times the memory."""
        responses = wait_for(self._client.read_serialised([wire.query(wanted.SerializeToString())]))
        parsed = map(p4r.ReadResponse.FromString, responses)
        return (entity.table_entry for response in parsed for entity in response.entities)

    def entries(self, table: str = "flows", *, with_counters: bool = False) -> list[p4r.TableEntry]:
        query = messages.all_entries(self.tables[table].id, with_counters=with_counters)
        return [entity.table_entry for entity in self.read(query)]

    def add_multicast_group(self, group: int, ports: Iterable[int]) -> None:
        replicas = [p4r.Replica(egress_port=port, instance=1) for port in ports]
        entry = p4r.MulticastGroupEntry(multicast_group_id=group, replicas=replicas)
        update = p4r.Update(type=messages.INSERT, entity=messages.multicast_group(entry))
        wait_for(self._client.write_all([update]))

    def packet_out(self, frame: bytes, **metadata: int) -> None:
        headers = self.p4info.controller_packet_metadata
        ids = {f.name: f.id for h in headers if h.preamble.name == "packet_out" for f in h.metadata}
        packet = p4r.PacketOut(payload=frame)
        for name, value in metadata.items():
            packet.metadata.add(metadata_id=ids[name], value=to_bytes(value))
        self.send(p4r.StreamMessageRequest(packet=packet))

    def _write_entries(
        self, kind: p4r.Update.Type.ValueType, entries: Iterable[p4r.TableEntry]
    ) -> list[P4Error | None]:
        return self.write(
            [p4r.Update(type=kind, entity=p4r.Entity(table_entry=e)) for e in entries]
        )
