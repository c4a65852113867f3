"""Indirect counters, and what direct ones have in common with them."""

from finsy.proto import p4i, p4r

from p4delegate.p4runtime.messages import DELETE, MODIFY
from p4delegate.p4runtime.status import invalid
from p4delegate_testbed.switch.dataplane.counters import CounterArray
from p4delegate_testbed.switch.entities.common import read_indexes, written_index


def written_counts(
    kind: int, data: p4r.CounterData, unit: int, old: tuple[int, int]
) -> tuple[int, int]:
    """Packets and bytes. BMv2 counts both whatever the unit, but sets only the unit's."""
    if kind == DELETE:
        return 0, 0
    if kind != MODIFY:
        raise invalid("a counter cannot be inserted")
    return (
        old[0] if unit == p4i.CounterSpec.BYTES else data.packet_count,
        old[1] if unit == p4i.CounterSpec.PACKETS else data.byte_count,
    )


class CounterApi:
    def __init__(self, declaration: p4i.Counter, array: CounterArray) -> None:
        self._id, self._unit = declaration.preamble.id, declaration.spec.unit
        self._array = array

    def write(self, kind: int, request: p4r.CounterEntry) -> None:
        packets, octets = self._array.packets, self._array.bytes
        i = written_index(request, len(packets))
        old = packets[i], octets[i]
        packets[i], octets[i] = written_counts(kind, request.data, self._unit, old)

    def read(self, request: p4r.CounterEntry) -> list[p4r.Entity]:
        packets, octets = self._array.packets, self._array.bytes
        # Filling one message is several times faster than making one for each cell.
        add, entities = p4r.ReadResponse().entities.add, []
        for index in read_indexes(request, len(packets)):
            entity = add()
            cell = entity.counter_entry
            cell.counter_id, cell.index.index = self._id, index
            data = cell.data
            data.packet_count, data.byte_count = packets[index], octets[index]
            entities.append(entity)
        return entities
