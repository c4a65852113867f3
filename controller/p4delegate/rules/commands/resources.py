"""The commands about multicast, mirroring, meters, registers and counters."""

from collections.abc import Iterator, Mapping, Sequence

from finsy.proto import p4i, p4r

from p4delegate.p4runtime.schema import to_bytes
from p4delegate.rules.commands.arguments import (
    Handles,
    NoEquivalentError,
    named,
    number,
)
from p4delegate.rules.commands.translation import (
    Mirror,
    Replication,
    cells,
    meter_config,
    per_second,
)
from p4delegate.rules.model import FileEntity, FileRule


class ResourceCommands:
    """A method that is named like a command is that one."""

    def __init__(self, p4info: p4i.P4Info, entries: Mapping[int, Handles[FileRule]]) -> None:
        self.place = ""
        self.settings: list[FileEntity] = []
        self.notes: list[str] = []
        self._p4info, self._entries = p4info, entries
        self.replication = Replication()

    def mc_mgrp_create(self, group: str) -> None:
        self.replication.groups.setdefault(number(group, 16), [])

    def mc_mgrp_destroy(self, group: str) -> None:
        self.replication.destroy_group(number(group, 16))

    def mc_node_create(self, instance: str, *ports: str) -> None:
        self.replication.create_node(number(instance, 16), self._ports(ports))

    def mc_node_update(self, node: str, *ports: str) -> None:
        self.replication.update_node(number(node, 32), self._ports(ports))

    def mc_node_destroy(self, node: str) -> None:
        self.replication.destroy_node(number(node, 32))

    def mc_node_associate(self, group: str, node: str) -> None:
        self.replication.associate(number(group, 16), number(node, 32))

    def mc_node_dissociate(self, group: str, node: str) -> None:
        self.replication.dissociate(number(group, 16), number(node, 32))

    def mirroring_add(self, session: str, port: str) -> None:
        self.replication.mirror(number(session, 15), Mirror(number(port, 9), is_group=False))

    def mirroring_add_mc(self, session: str, group: str) -> None:
        self.replication.mirror(number(session, 15), Mirror(number(group, 16), is_group=True))

    def mirroring_delete(self, session: str) -> None:
        self.replication.mirrors.pop(number(session, 15), None)

    def meter_array_set_rates(self, meter: str, *rates: str) -> None:
        self._set_meter(meter, None, rates)

    def meter_set_rates(self, meter: str, index: str, *rates: str) -> None:
        self._set_meter(meter, index, rates)

    def register_write(self, register: str, index: str, value: str) -> None:
        info = named(self._p4info.registers, register, "register")
        entry = p4r.RegisterEntry(register_id=info.preamble.id, index=_cells(index, info.size)[0])
        bits = info.type_spec.bitstring
        entry.data.bitstring = to_bytes(number(value, bits.bit.bitwidth or bits.int.bitwidth or 64))
        self._set(p4r.Entity(register_entry=entry))

    def register_reset(self, register: str) -> None:
        info = named(self._p4info.registers, register, "register")
        entry = p4r.RegisterEntry(register_id=info.preamble.id)
        entry.data.bitstring = to_bytes(0)
        self._set(p4r.Entity(register_entry=entry))

    def counter_write(self, counter: str, index: str, packets: str, octets: str) -> None:
        data = p4r.CounterData(packet_count=number(packets, 63), byte_count=number(octets, 63))
        self._set_counter(counter, index, data)

    def counter_reset(self, counter: str) -> None:
        self._set_counter(counter, None, p4r.CounterData())

    def _set_meter(self, name: str, index: str | None, rates: Sequence[str]) -> None:
        config = meter_config([self._rate(each) for each in rates])
        meters: list[p4i.Meter | p4i.DirectMeter] = [
            *self._p4info.meters,
            *self._p4info.direct_meters,
        ]
        info = named(meters, name, "meter")
        if isinstance(info, p4i.Meter):
            for cell in _cells(index, info.size):
                entry = p4r.MeterEntry(meter_id=info.preamble.id, index=cell, config=config)
                self._set(p4r.Entity(meter_entry=entry))
            return
        for key in self._keys(info.direct_table_id, index):
            direct = p4r.DirectMeterEntry(table_entry=key, config=config)
            self._set(p4r.Entity(direct_meter_entry=direct))

    def _set_counter(self, name: str, index: str | None, data: p4r.CounterData) -> None:
        p4info = self._p4info
        counters: list[p4i.Counter | p4i.DirectCounter] = [
            *p4info.counters,
            *p4info.direct_counters,
        ]
        info = named(counters, name, "counter")
        if isinstance(info, p4i.DirectCounter):
            for key in self._keys(info.direct_table_id, index):
                direct = p4r.DirectCounterEntry(table_entry=key, data=data)
                self._set(p4r.Entity(direct_counter_entry=direct))
            return
        for cell in _cells(index, info.size):
            entry = p4r.CounterEntry(counter_id=info.preamble.id, index=cell, data=data)
            self._set(p4r.Entity(counter_entry=entry))

    def _keys(self, table: int, handle: str | None) -> Iterator[p4r.TableEntry]:
        entries = self._entries[table]
        for rule in entries.values() if handle is None else [entries[entries.find(handle)]]:
            entry = rule.entry
            yield p4r.TableEntry(table_id=table, match=entry.match, priority=entry.priority)

    def _rate(self, word: str) -> tuple[float, int]:
        text, _, burst = word.partition(":")
        try:
            whole = per_second(rate := float(text))
        except ValueError:
            raise ValueError(f"{word!r} is not RATE:BURST") from None
        if abs(whole - rate * 1e6) > rate * 1e4:
            self.notes.append(
                f"{self.place}: {rate * 1e6:g} a second becomes {whole:d}, a whole number"
            )
        return rate, number(burst, 63)

    def _set(self, entity: p4r.Entity) -> None:
        self.settings.append(FileEntity(self.place, entity))

    def _ports(self, words: Sequence[str]) -> list[int]:
        ports, _, aggregates = " ".join(words).partition("|")
        if aggregates.strip():
            raise NoEquivalentError("P4Runtime has no link aggregates")
        return [number(word, 9) for word in ports.split()]


def _cells(word: str | None, size: int) -> list[p4r.Index]:
    return cells(None if word is None else number(word, 63), size)
