"""One switch's table, as a reactive application manages it."""

import asyncio
from collections import Counter, OrderedDict

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import SwitchClient

_READING_S = 0.5  # between two looks at the counters, to tell which rules are in use


class Table:
    """It knows the capacity, if there is one, and so sends no rule that would be refused."""

    def __init__(self, client: SwitchClient, capacity: int | None, sent: Counter[str]) -> None:
        self.client = client
        self.rules: OrderedDict[int, list[p4r.TableEntry]] = OrderedDict()
        """By flow."""
        self.used = 0
        self._capacity, self._sent = capacity, sent
        self._waiting: list[tuple[p4r.Update, asyncio.Future[bool]]] = []
        self._has_work = asyncio.Event()

    def has_room(self, entries: int) -> bool:
        return self._capacity is None or self.used + entries <= self._capacity

    def can_take(self, entries: int) -> bool:
        return self.has_room(entries)

    def insert(self, flow: int, entries: list[p4r.TableEntry]) -> list[asyncio.Future[bool]]:
        """Each will tell whether the switch has taken its entry."""
        self.rules[flow] = entries
        self.used += len(entries)
        return [self._queue(messages.INSERT, entry) for entry in entries]

    def delete(self, flow: int) -> None:
        for entry in self.rules.pop(flow, ()):
            self.used -= 1
            self._queue(messages.DELETE, entry)

    async def run(self) -> None:
        """Updates that wait for the same call to end go as one batch."""
        while await self._has_work.wait():
            self._has_work.clear()
            batch, self._waiting = self._waiting, []
            self._sent["updates"] += len(batch)
            errors = await self.client.write([update for update, _ in batch])
            for (_, is_done), error in zip(batch, errors, strict=True):
                is_done.set_result(error is None)

    def _queue(
        self, kind: p4r.Update.Type.ValueType, entry: p4r.TableEntry
    ) -> asyncio.Future[bool]:
        is_done: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._waiting.append((messages.update(kind, p4r.Entity(table_entry=entry)), is_done))
        self._has_work.set()
        return is_done


class EvictingTable(Table):
    """Its rules are in the order of their last use, as far as their counters tell."""

    def can_take(self, entries: int) -> bool:
        return True

    def insert(self, flow: int, entries: list[p4r.TableEntry]) -> list[asyncio.Future[bool]]:
        while not self.has_room(len(entries)):
            self.delete(next(iter(self.rules)))
        return super().insert(flow, entries)

    async def run(self) -> None:
        await asyncio.gather(super().run(), self._follow_counters())

    async def _follow_counters(self) -> None:
        counts: dict[bytes, int] = {}
        while True:
            await asyncio.sleep(_READING_S)
            if not self.rules or self.has_room(self.used // 4):  # no eviction is near
                continue
            query = messages.all_entries(
                next(iter(self.rules.values()))[0].table_id, with_counters=True
            )
            entries = (each.table_entry for each in await self.client.read([query]))
            before, counts = (
                counts,
                {each.metadata: each.counter_data.packet_count for each in entries},
            )
            for tag, count in counts.items():
                if count not in (0, before.get(tag)) and (flow := flow_in(tag)) in self.rules:
                    self.rules.move_to_end(flow)


def tag_for(flow: int, is_reverse: bool) -> bytes:
    """An entry's metadata, by which a reading is told apart."""
    return (2 * flow + is_reverse).to_bytes(4, "big")


def flow_in(tag: bytes) -> int:
    return int.from_bytes(tag, "big") // 2
