"""Indirect meters, and what direct ones have in common with them."""

from finsy.proto import p4i, p4r

from p4delegate.p4runtime.messages import MODIFY
from p4delegate.p4runtime.status import invalid, unimplemented
from p4delegate_testbed.switch.dataplane.meters import Bucket, Meter, MeterArray
from p4delegate_testbed.switch.entities.common import read_indexes, refused, written_index

_NO_LIMIT = -1
_LARGEST_RATE, _LARGEST_BURST = 2**63 - 1, 2**32 - 1


def parse_meter(config: p4r.MeterConfig) -> Meter | None:
    numbers = config.cir, config.cburst, config.pir, config.pburst
    if min(numbers) < _NO_LIMIT:
        raise invalid("a meter's rates and bursts cannot be negative")
    if max(config.cburst, config.pburst) > _LARGEST_BURST:
        raise unimplemented("a burst of more than 32 bits")
    if max(numbers) == _NO_LIMIT:
        return None
    committed = Bucket(config.cir & _LARGEST_RATE, config.cburst & _LARGEST_BURST)
    peak = Bucket(config.pir & _LARGEST_RATE, config.pburst & _LARGEST_BURST)
    if committed.rate > peak.rate:
        raise refused("the committed rate is above the peak rate")
    return Meter(committed, peak)


def written_meter(kind: int, request: p4r.MeterEntry | p4r.DirectMeterEntry) -> Meter | None:
    if kind != MODIFY:
        raise invalid("a meter can only be modified")
    return parse_meter(request.config) if request.HasField("config") else None


def describe_meter(meter: Meter | None, config: p4r.MeterConfig) -> None:
    if meter:
        config.cir, config.cburst = _limits(meter.committed)
        config.pir, config.pburst = _limits(meter.peak)


def _limits(bucket: Bucket) -> tuple[int, int]:
    return (
        _NO_LIMIT if bucket.rate == _LARGEST_RATE else bucket.rate,
        _NO_LIMIT if bucket.burst == _LARGEST_BURST else bucket.burst,
    )


class MeterApi:
    def __init__(self, declaration: p4i.Meter, array: MeterArray) -> None:
        self._id = declaration.preamble.id
        self._array = array

    def write(self, kind: int, request: p4r.MeterEntry) -> None:
        index = written_index(request, self._array.size)
        self._array.configured[index] = written_meter(kind, request)

    def read(self, request: p4r.MeterEntry) -> list[p4r.Entity]:
        add, entities = p4r.ReadResponse().entities.add, []
        for index in read_indexes(request, self._array.size):
            entities.append(add())
            cell = entities[-1].meter_entry
            cell.meter_id, cell.index.index = self._id, index
            describe_meter(self._array.configured.get(index), cell.config)
        return entities
