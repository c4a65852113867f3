"""Entities that the real switch holds as the application wrote them."""

import contextlib
import logging
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import groupby

from finsy.proto import p4r

from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.batch import Batch
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import Code, P4Error, invalid
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.refill import undoing, write_in_order
from p4delegate.runtime.southbound.calls import together
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import SwitchError
from p4delegate.runtime.southbound.suspects import NO_TABLE

_SLOTS_TAKEN = {messages.INSERT: 1, messages.DELETE: -1}
_MAYBE_FULL = Code.UNKNOWN, Code.RESOURCE_EXHAUSTED
_Writing = Callable[[Sequence[p4r.Update]], Awaitable[list[P4Error | None]]]

log = logging.getLogger(__name__)


class PassThrough:
    def __init__(self, network: LiveNetwork, journal: Journal, switch: str) -> None:
        self._network, self._journal, self._real = network, journal, network.switches[switch]

    async def write(self, updates: Sequence[p4r.Update]) -> list[P4Error | None]:
        results: list[P4Error | None] = []
        for write, run in groupby(updates, self._way_to_write):
            results += await write(list(run))
        return results

    async def write_entries(self, batch: Batch) -> list[P4Error | None]:
        """The same, but quicker, for the entries of one table."""
        updates = list(batch.updates)
        is_usual = min([each.entity.table_entry.priority for each in updates]) >= 0
        return await (self._write if is_usual else self.write)(updates)

    def _way_to_write(self, update: p4r.Update) -> _Writing:
        if update.entity.table_entry.table_id in self._real.program.tables:
            return self._write_defaults
        if update.entity.HasField("action_profile_group"):
            return self._write_groups
        return _refuse_priorities if messages.entry_in(update.entity).priority < 0 else self._write

    async def _write_defaults(self, updates: Sequence[p4r.Update]) -> list[P4Error | None]:
        return [await self._write_default(update) for update in updates]

    async def _write_default(self, update: p4r.Update) -> P4Error | None:
        """That of a delegated table goes to its helper table."""
        real, table = self._real, self._real.program.tables[update.entity.table_entry.table_id]
        moved = messages.update(update.type, table.in_fallback(update.entity))
        async with self._network.writer.settled(real.name, table=table.key):
            (error,) = await self._write_and_commit([update], [moved])
            (entity,) = await real.read([messages.default_entry(table.fallback.id)])
            self._network.defaults[real.name, table.key] = entity.table_entry
        return error

    async def _write_groups(self, updates: Sequence[p4r.Update]) -> list[P4Error | None]:
        return [await self._write_group(update) for update in updates]

    async def _write_group(self, update: p4r.Update) -> P4Error | None:
        """BMv2 may keep a part of one that fails, which entries could then come to depend on."""
        (error,) = await self._write([update])
        if error and update.type != messages.DELETE:
            before = self._journal.entity(self._real.name, entities.key_of(update.entity) or b"")
            repair = undoing(update.entity)
            if before:
                repair = messages.update(messages.MODIFY, p4r.Entity.FromString(before))
            await self._real.write([repair])
        return error

    async def _write(self, updates: Sequence[p4r.Update]) -> list[P4Error | None]:
        async with self._network.writer.settled(self._real.name, table=NO_TABLE):
            results = await self._write_and_commit(updates, updates)
        if any(results) or self._real.full_tables:
            return self._with_full_tables_explained(updates, results)
        return results

    def _with_full_tables_explained(
        self, updates: Sequence[p4r.Update], results: list[P4Error | None]
    ) -> list[P4Error | None]:
        """BMv2 says only that it could not add the entry. So this counts back from the journal."""
        real, used = self._real, dict[TableSchema, int]()
        for n, update in reversed([*enumerate(updates)]):
            table = real.program.schemas.get(update.entity.table_entry.table_id)
            if table is None or table.is_const or not table.fields:
                continue
            if table not in used:
                used[table] = entities.count_entries(self._journal, real.name, table.id)
                if used[table] < table.size:
                    real.full_tables.pop(table.name, None)
            if (error := results[n]) is None:
                used[table] -= _SLOTS_TAKEN.get(update.type, 0)
            elif update.type == messages.INSERT and error.code in _MAYBE_FULL:
                results[n] = self._full(table) if used[table] >= table.size else error
        return results

    def _full(self, table: TableSchema) -> P4Error:
        real, why = self._real, self._real.program.why_full(table)
        if table.name not in real.full_tables:
            log.warning("%s: %s", real.name, why)
        real.full_tables[table.name] = why
        return P4Error(Code.RESOURCE_EXHAUSTED, why)

    async def _write_and_commit(
        self, updates: Sequence[p4r.Update], on_the_switch: Sequence[p4r.Update]
    ) -> list[P4Error | None]:
        """The commit is prepared while the switch is at work."""
        real, journal = self._real, self._journal
        if not real.is_up:  # a refill may be under way, and would undo this
            raise SwitchError(real.name, f"it is down: {real.problem}")
        commits: list[Callable[[], bool]] = []
        with contextlib.ExitStack() as stack:

            def draft() -> None:
                real.program.normalise(*[update.entity for update in updates])
                commits.append(
                    stack.enter_context(journal.drafting(partial(self._record, updates)))
                )

            (results,) = await together([real.write([*map(wire.any_update, on_the_switch)])], draft)
            (commit_draft,) = commits
            try:
                if any(results) or not commit_draft():
                    with journal.promising():
                        self._record([u for u, e in zip(updates, results, strict=True) if not e])
            except P4Error:
                real.fail("it has a change that the journal could not take")  # a refill undoes it
                raise
        return results

    def _record(self, updates: Sequence[p4r.Update]) -> None:
        rows = zip(updates, map(entities.new_row, updates), strict=True)
        for is_new, run in groupby(rows, key=lambda each: each[1] is not None):
            if is_new:
                self._journal.add_entities(self._real.name, (row for _, row in run if row))
            else:
                for update, _ in run:
                    entities.record(self._journal, self._real.name, update)

    async def read(self, entity: p4r.Entity) -> list[p4r.Entity]:
        p4info = self._real.program.p4info
        most = sum(
            each.size for some in (p4info.tables, p4info.counters, p4info.meters) for each in some
        )
        found = await self._real.read([entity], most)
        return [each for each in found if id_of(each) not in self._real.program.hidden_ids]

    async def reset(self) -> None:
        """Leaves all of them, and the counters, as a fresh pipeline has them."""
        real = self._real
        stored = entities.in_dependency_order(entities.stored(self._journal, real.name))
        updates = map(undoing, reversed(stored))
        for _, batch in groupby(updates, key=lambda each: entities.kind_of(each.entity)):
            for error in filter(None, await self.write(list(batch))):
                raise error
        cells = await self.read(p4r.Entity(counter_entry=p4r.CounterEntry()))
        counting = [each for each in cells if each.counter_entry.data.ByteSize()]
        for cell in counting:  # BMv2 cannot write a whole array
            cell.counter_entry.data.Clear()
        await write_in_order(real, [messages.update(messages.MODIFY, cell) for cell in counting])


async def _refuse_priorities(updates: Sequence[p4r.Update]) -> list[P4Error | None]:
    """BMv2 would take these, and file them under another key than the journal."""
    return [invalid("a priority cannot be negative") for _ in updates]


def id_of(entity: p4r.Entity) -> int:
    """The table, array or digest that an entity belongs to; 0 if none."""
    return (
        messages.entry_in(entity).table_id
        or entity.counter_entry.counter_id
        or entity.meter_entry.meter_id
        or entity.digest_entry.digest_id
    )
