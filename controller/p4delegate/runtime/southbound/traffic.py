"""What each delegated table's packets do: lookups, detours, and a sample of the detoured keys."""

from collections import defaultdict, deque
from dataclasses import dataclass, field

from finsy.proto import p4r

from p4delegate.core.events import Traffic
from p4delegate.p4runtime import messages
from p4delegate.pipeline.weaving.telemetry import CELLS_PER_TABLE
from p4delegate.runtime.southbound.real_switch import RealSwitch

SAMPLES_PER_S = 300  # for each switch; cutting a shortcut takes about 0.2 ms
_LIST_SIZE, _LIST_TIMEOUT_NS = 100, 100_000_000
_RECENT_READINGS = 10


async def start_sampling(real: RealSwitch) -> None:
    """The meter first, so that there is never a flood."""
    rate = p4r.MeterConfig(**dict.fromkeys(("cir", "cburst", "pir", "pburst"), SAMPLES_PER_S))
    meter = p4r.MeterEntry(meter_id=real.program.sample_meter, index=p4r.Index(), config=rate)
    await real.write_all([messages.update(messages.MODIFY, p4r.Entity(meter_entry=meter))])
    digest = p4r.Entity(digest_entry=p4r.DigestEntry(digest_id=real.program.sample_digest))
    digest.digest_entry.config.max_list_size = _LIST_SIZE
    digest.digest_entry.config.max_timeout_ns = _LIST_TIMEOUT_NS
    await real.write([messages.update(messages.INSERT, digest)])  # it may be there already


@dataclass(slots=True)
class TableTraffic:
    totals: deque[tuple[int, int]] = field(
        default_factory=lambda: deque(maxlen=_RECENT_READINGS + 1)
    )
    """Lookups and detours, at the latest readings."""
    dropped: int = 0
    """The packets that were dropped for the sake of degraded rules."""

    def facts(self) -> dict[str, float]:
        first, last = (self.totals[0], self.totals[-1]) if self.totals else ((0, 0), (0, 0))
        share = (last[1] - first[1]) / max(1, last[0] - first[0])
        recent = {"recent_lookups": last[0] - first[0], "detours_per_packet": round(share, 3)}
        return {"lookups": last[0], "detours": last[1], "dropped": self.dropped} | recent

    def take(self, lookups: int, detours: int) -> tuple[int, int]:
        """Gives what is new since the last reading."""
        before = self.totals[-1] if self.totals else (0, 0)
        if lookups < before[0] or detours < before[1]:  # the pipeline has started afresh
            self.totals.clear()
            before = 0, 0
        if not self.totals:
            self.totals.append((0, 0))  # so that the first packets show too
        self.totals.append((lookups, detours))
        return lookups - before[0], detours - before[1]


class TrafficWatch:
    def __init__(self) -> None:
        self.tables: dict[tuple[str, str], TableTraffic] = defaultdict(TableTraffic)
        """By switch and table."""

    async def read(self, real: RealSwitch) -> dict[str, Traffic]:
        """By table, since the last reading."""
        program, keys, found = real.program, defaultdict[int, list[int]](list), {}
        query = p4r.Entity(counter_entry=p4r.CounterEntry(counter_id=program.traffic_counter))
        cells = (entity.counter_entry for entity in await real.read([query]))
        counts = {cell.index.index: cell.data.packet_count for cell in cells}
        while real.samples:
            for sample in real.samples.popleft().data:
                number, _, key = (int.from_bytes(m.bitstring, "big") for m in sample.tuple.members)
                keys[number].append(key)
        for table in program.tables.values():
            first = CELLS_PER_TABLE * table.number
            traffic = self.tables[real.name, table.key]
            lookups, detours = traffic.take(counts.get(first, 0), counts.get(first + 1, 0))
            traffic.dropped = counts.get(first + 2, 0)
            found[table.key] = Traffic(lookups, detours, [*map(table.key_in, keys[table.number])])
        return found
