"""The commands about multicast, mirroring, meters, registers and counters."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from finsy.proto import p4i, p4r

from p4delegate.p4runtime.schema import to_bytes
from p4delegate.rules.commands.arguments import (
    Handles,
    NoEquivalentError,
    exactly,
    named,
    number,
)
from p4delegate.rules.model import FileEntity, FileRule


class _Node(NamedTuple):
    instance: int
    ports: list[int]


class ResourceCommands:
    """A method that is named like a command is that one."""

    def __init__(self, p4info: p4i.P4Info, entries: Mapping[int, Handles[FileRule]]) -> None:
        self.place = ""
        self.settings: list[FileEntity] = []
        self.notes: list[str] = []
        self._p4info, self._entries = p4info, entries
        self._nodes = Handles[_Node]("a node")
        self._groups: dict[int, list[int]] = {}
        """Each with the handles of its nodes."""
        self._mirrors: dict[int, tuple[int, bool]] = {}
        """Each with its port or group, and whether that is a group."""

    def groups(self) -> Iterator[p4r.MulticastGroupEntry]:
        for group in self._groups:
            yield p4r.MulticastGroupEntry(multicast_group_id=group, replicas=self._replicas(group))

    def sessions(self) -> Iterator[p4r.CloneSessionEntry]:
        for session, (target, is_group) in self._mirrors.items():
            one = [p4r.Replica(egress_port=target)]
            replicas = self._replicas(target) if is_group else one
            yield p4r.CloneSessionEntry(session_id=session, replicas=replicas)

    def mc_mgrp_create(self, group: str) -> None:
        self._groups.setdefault(number(group, 16), [])

    def mc_mgrp_destroy(self, group: str) -> None:
        self._group(group)
        del self._groups[number(group, 16)]

    def mc_node_create(self, instance: str, *ports: str) -> None:
        self._nodes.add(_Node(number(instance, 16), self._ports(ports)))

    def mc_node_update(self, node: str, *ports: str) -> None:
        self._nodes[self._nodes.find(node)].ports[:] = self._ports(ports)

    def mc_node_destroy(self, node: str) -> None:
        self._nodes.remove(handle := self._nodes.find(node))
        for nodes in self._groups.values():
            nodes[:] = [each for each in nodes if each != handle]

    def mc_node_associate(self, group: str, node: str) -> None:
        handle = self._nodes.find(node)
        if any(handle in nodes for nodes in self._groups.values()):
            raise ValueError(f"node {node} is in a group already")
        self._group(group).append(handle)

    def mc_node_dissociate(self, group: str, node: str) -> None:
        if (handle := self._nodes.find(node)) not in self._group(group):
            raise ValueError(f"node {node} is not in group {group}")
        self._group(group).remove(handle)

    def mirroring_add(self, session: str, port: str) -> None:
        self._mirrors[self._session(session)] = number(port, 9), False

    def mirroring_add_mc(self, session: str, group: str) -> None:
        self._mirrors[self._session(session)] = number(group, 16), True

    def mirroring_delete(self, session: str) -> None:
        self._mirrors.pop(self._session(session), None)

    def meter_array_set_rates(self, meter: str, *rates: str) -> None:
        self._set_meter(meter, None, rates)

    def meter_set_rates(self, meter: str, index: str, *rates: str) -> None:
        self._set_meter(meter, index, rates)

    def register_write(self, register: str, index: str, value: str) -> None:
        info = named(self._p4info.registers, register, "register")
        entry = p4r.RegisterEntry(register_id=info.preamble.id, index=_index(index, info.size))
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
        config = p4r.MeterConfig()
        both = exactly(rates, "the committed RATE:BURST", "the peak one")
        (config.cir, config.cburst), (config.pir, config.pburst) = map(self._rate, both)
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
        for _, entry, *_ in entries.values() if handle is None else [entries[entries.find(handle)]]:
            yield p4r.TableEntry(table_id=table, match=entry.match, priority=entry.priority)

    def _rate(self, word: str) -> tuple[int, int]:
        """Commands count in microseconds, and P4Runtime in whole units a second."""
        rate, _, burst = word.partition(":")
        try:
            exact = float(rate) * 1e6
            whole = max(round(exact), exact > 0)
        except (ValueError, OverflowError):
            raise ValueError(f"{word!r} is not RATE:BURST") from None
        if abs(whole - exact) > exact / 100:
            self.notes.append(f"{self.place}: {exact:g} a second becomes {whole:d}, a whole number")
        return number(str(int(whole)), 63), number(burst, 63)

    def _set(self, entity: p4r.Entity) -> None:
        self.settings.append(FileEntity(self.place, entity))

    def _group(self, word: str) -> list[int]:
        if (group := number(word, 16)) not in self._groups:
            raise ValueError(f"no earlier line has made the group {word}")
        return self._groups[group]

    def _session(self, word: str) -> int:
        if not (session := number(word, 15)):
            raise NoEquivalentError("a clone session's id cannot be 0")
        return session

    def _ports(self, words: Sequence[str]) -> list[int]:
        ports, _, aggregates = " ".join(words).partition("|")
        if aggregates.strip():
            self.notes.append(f"{self.place}: P4Runtime has no link aggregates; they are left out")
        return sorted({number(word, 9) for word in ports.split()})

    def _replicas(self, group: int) -> list[p4r.Replica]:
        nodes = (self._nodes[handle] for handle in self._groups.get(group, ()))
        pairs = dict.fromkeys((port, node.instance) for node in nodes for port in node.ports)
        return [p4r.Replica(egress_port=port, instance=instance) for port, instance in pairs]


def _cells(word: str | None, size: int) -> list[p4r.Index]:
    """None means all. They go one by one, since BMv2 cannot write a whole array."""
    return [p4r.Index(index=n) for n in range(size)] if word is None else [_index(word, size)]


def _index(word: str, size: int) -> p4r.Index:
    if (index := number(word, 63)) >= size:
        raise ValueError(f"the index must be below {size}")
    return p4r.Index(index=index)
