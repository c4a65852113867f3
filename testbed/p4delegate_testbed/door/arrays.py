"""The calls about arrays of counters and meters."""

from typing import Any

from finsy.proto import p4r

from p4delegate.p4runtime.messages import MODIFY
from p4delegate.p4runtime.status import Code
from p4delegate.rules.commands.translation import cells, meter_config
from p4delegate_testbed.door.device import Device, find
from p4delegate_testbed.thrift.wire import API, RefusedError

# These are BMv2's codes for what goes wrong with a counter or a meter.
INVALID_NAME = 1
_INVALID_INDEX = 2
BAD_RATES = 3


class ArrayCalls:
    def __init__(self, device: Device) -> None:
        self._device = device

    def bm_counter_read(self, name: str, index: int) -> Any:
        (found,) = self._device.client.read(*self._counters(name, index))
        return describe_count(found.counter_entry.data)

    def bm_counter_write(self, name: str, index: int, count: Any) -> None:
        self._device.write(MODIFY, self._counters(name, index, parse_count(count)))

    def bm_counter_reset_all(self, name: str) -> None:
        self._device.write(MODIFY, self._counters(name, None, p4r.CounterData()))

    def bm_meter_get_rates(self, name: str, index: int) -> list[Any]:
        (found,) = self._device.client.read(*self._meters(name, index))
        return describe_rates(found.meter_entry.config)

    def bm_meter_set_rates(self, name: str, index: int | None, rates: Any) -> None:
        meters = self._meters(name, index, parse_rates(rates, BAD_RATES))
        self._device.write(MODIFY, meters, {Code.UNKNOWN: BAD_RATES})

    def _counters(
        self, name: str, index: int | None, data: p4r.CounterData | None = None
    ) -> list[p4r.Entity]:
        info = find(self._device.p4info.counters, name, INVALID_NAME)
        entries = (
            p4r.CounterEntry(counter_id=info.preamble.id, index=each, data=data)
            for each in _cells(index, info.size)
        )
        return [p4r.Entity(counter_entry=each) for each in entries]

    def _meters(
        self, name: str, index: int | None, config: p4r.MeterConfig | None = None
    ) -> list[p4r.Entity]:
        info = find(self._device.p4info.meters, name, INVALID_NAME)
        entries = (
            p4r.MeterEntry(meter_id=info.preamble.id, index=each, config=config)
            for each in _cells(index, info.size)
        )
        return [p4r.Entity(meter_entry=each) for each in entries]


def parse_count(count: Any) -> p4r.CounterData:
    return p4r.CounterData(byte_count=count.bytes, packet_count=count.packets)


def describe_count(data: p4r.CounterData) -> Any:
    return API.Count(data.byte_count, data.packet_count)


def parse_rates(rates: Any, if_bad: int) -> p4r.MeterConfig:
    try:
        return meter_config([(each.per_microsecond, each.burst) for each in rates])
    except ValueError:
        raise RefusedError(if_bad) from None


def describe_rates(config: p4r.MeterConfig) -> list[Any]:
    rates = (config.cir, config.cburst), (config.pir, config.pburst)
    return [
        API.Rate(rate / 1e6, min(burst, 2**31 - 1)) for rate, burst in rates if config.ByteSize()
    ]


def _cells(index: int | None, size: int) -> list[p4r.Index]:
    try:
        return cells(index, size)
    except ValueError:
        raise RefusedError(_INVALID_INDEX) from None
