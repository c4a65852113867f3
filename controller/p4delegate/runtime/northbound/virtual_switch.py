"""The switch that an application talks to: the real one, but with the delegated table enlarged."""

from collections.abc import Sequence
from itertools import groupby

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import Code, P4Error, invalid, unimplemented
from p4delegate.pipeline.marker import looks_marked
from p4delegate.runtime.northbound.virtual_table import VirtualTable
from p4delegate.runtime.persistence.entities import COOKIE_KEY, Entities
from p4delegate.runtime.southbound.network import LiveNetwork


class VirtualSwitch:
    """A `Device` that hides the detour, and passes on whatever is not about the delegated table."""

    def __init__(self, network: LiveNetwork, table: VirtualTable) -> None:
        program, journal, real = network.program, table.journal, network.switches[table.switch]
        remotes = network.core.view.remotes(program.table.name, real.name)
        self.pipeline = program.for_applications(real.config.capacity + sum(remotes.values()))
        self.table = table
        self._program, self._table_id, self._defaults = program, program.table.id, network.defaults
        self._real, self._writer, self._journal = real, network.writer, journal
        self._entities = Entities(program, journal)
        if cookie := journal.entities(real.name).get(COOKIE_KEY):
            self.pipeline.cookie.cookie = int.from_bytes(cookie, "big")

    @property
    def default(self) -> p4r.TableEntry:
        """The default entry of the delegated table."""
        if self._real.name not in self._defaults:
            raise P4Error(Code.UNAVAILABLE, f"{self._real.name} is down")
        entry = p4r.TableEntry.FromString(self._defaults[self._real.name].SerializeToString())
        entry.table_id = self._table_id
        return entry

    def verify_pipeline(self, config: p4r.ForwardingPipelineConfig) -> None:
        if not self._program.accepts(config.p4info):
            raise invalid("this P4Info is not that of the program in the controller's config")

    async def commit_pipeline(
        self, config: p4r.ForwardingPipelineConfig, *, keep_entries: bool
    ) -> None:
        """The real switch keeps its pipeline, since it may host other switches' rules."""
        if not keep_entries:
            await self.table.clear()
            await self._clear_the_rest()
        cookie = config.cookie.cookie.to_bytes(8, "big") if config.HasField("cookie") else None
        with self._journal.promising():
            self._journal.put_entity(self._real.name, COOKIE_KEY, cookie)
        self.pipeline.p4_device_config = config.p4_device_config
        self.pipeline.ClearField("cookie")
        if config.HasField("cookie"):
            self.pipeline.cookie.CopyFrom(config.cookie)

    async def write(self, updates: Sequence[p4r.Update]) -> list[P4Error | None]:
        results: list[P4Error | None] = []
        for are_rules, run in groupby(updates, key=self._is_rule):
            if are_rules:
                results += await self.table.write(list(run))
            else:
                results += [await self._try_write(update) for update in run]
        return results

    async def read(self, entity: p4r.Entity) -> list[p4r.Entity]:
        self._refuse_hidden(entity)
        if entity.HasField("table_entry") and not entity.table_entry.table_id:
            return await self._read_every_table(entity, entity.table_entry)
        if entity.HasField("direct_counter_entry") and not _id_of(entity):
            return await self._read_every_table(entity, entity.direct_counter_entry.table_entry)
        if _id_of(entity) != self._table_id:
            found = await self._real.read([entity], self._real.size)
            return [each for each in found if _id_of(each) not in self._program.hidden_ids]
        if entity.HasField("direct_counter_entry"):
            return await self.table.read_counters(_counted_entry(entity))
        if entity.HasField("direct_meter_entry"):
            raise invalid("the table has no direct meter")
        if entity.table_entry.is_default_action:
            return [p4r.Entity(table_entry=self.default)]
        return await self.table.read(entity.table_entry)

    async def stream(self, message: p4r.StreamMessageRequest) -> None:
        if looks_marked(message.packet.payload):
            raise invalid("EtherType 0x88B5 is reserved")
        await self._real.send(message)

    def _is_rule(self, update: p4r.Update) -> bool:
        entry = update.entity.table_entry
        return entry.table_id == self._table_id and not entry.is_default_action

    async def _try_write(self, update: p4r.Update) -> P4Error | None:
        try:
            await self._write_other(update)
        except P4Error as error:
            return error
        return None

    async def _write_other(self, update: p4r.Update) -> None:
        entity = update.entity
        self._refuse_hidden(entity)
        if _id_of(entity) != self._table_id:
            await self._pass_on(update)
        elif entity.HasField("table_entry"):
            self._program.visible_table.check_default_entry(entity.table_entry, update.type)
            if entity.table_entry.HasField("action"):
                self._program.visible_table.parse_action(entity.table_entry)
            await self.table.before_default_changes()
            default = p4r.Update(type=update.type, entity=self._in_default_table(entity))
            await self._pass_on(default)
        elif entity.HasField("direct_counter_entry"):
            _counted_entry(entity)
            await self.table.write_counter(update.type, entity.direct_counter_entry)
        else:
            raise invalid("the table has no direct meter")

    async def _pass_on(self, update: p4r.Update) -> None:
        real, default_id = self._real, self._program.default_table.id
        async with self._writer.settled(real.name):
            await real.write_all([update])
            try:
                with self._journal.promising():
                    self._entities.record(real.name, update)
            except P4Error:
                # Takes it back; a new connection then restores what the journal has.
                if update.type == messages.INSERT:
                    await real.write([p4r.Update(type=messages.DELETE, entity=update.entity)])
                real.fail("it has a change that the journal could not take")
                raise
            if update.entity.table_entry.table_id == default_id:
                (entity,) = await real.read([messages.default_entry(default_id)])
                self._defaults[real.name] = entity.table_entry

    def _refuse_hidden(self, entity: p4r.Entity) -> None:
        if _id_of(entity) in self._program.hidden_ids:
            raise invalid("Invalid P4 id")  # as BMv2 answers for an id that does not exist

    def _in_default_table(self, entity: p4r.Entity) -> p4r.Entity:
        moved = p4r.Entity(table_entry=entity.table_entry)
        moved.table_entry.table_id = self._program.default_table.id
        moved.table_entry.ClearField("counter_data")
        return moved

    async def _read_every_table(
        self, entity: p4r.Entity, wanted: p4r.TableEntry
    ) -> list[p4r.Entity]:
        """`wanted` is the part of `entity` that names no table."""
        p4info = self.pipeline.p4info
        table_ids = [table.preamble.id for table in p4info.tables]
        if entity.HasField("direct_counter_entry"):
            table_ids = [counter.direct_table_id for counter in p4info.direct_counters]
        found = []
        for table_id in table_ids:
            wanted.table_id = table_id
            found += await self.read(entity)
        return found

    async def _clear_the_rest(self) -> None:
        """Empties the other tables and the replication engine, and resets the default actions."""
        for entity in await self._entities.read_all(self._real, self._program.other_table_ids):
            await self._pass_on(p4r.Update(type=messages.DELETE, entity=entity))
        for table in self.pipeline.p4info.tables:
            if not table.const_default_action_id and not table.implementation_id:
                default = messages.default_entry(table.preamble.id)
                await self._write_other(p4r.Update(type=messages.MODIFY, entity=default))


def _id_of(entity: p4r.Entity) -> int:
    """The table or counter that an entity belongs to; 0 if none."""
    return (
        entity.table_entry.table_id
        or entity.direct_counter_entry.table_entry.table_id
        or entity.direct_meter_entry.table_entry.table_id
        or entity.counter_entry.counter_id
    )


def _counted_entry(entity: p4r.Entity) -> p4r.TableEntry:
    entry = entity.direct_counter_entry.table_entry
    if entry.is_default_action:
        raise unimplemented("the default entry's counter")
    return entry
