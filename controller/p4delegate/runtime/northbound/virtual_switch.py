"""The switch that an application talks to: the real one, but with the delegated tables enlarged."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Iterable, Sequence
from functools import partial
from itertools import chain, groupby

from finsy.proto import p4r

from p4delegate.errors import InputError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.batch import Batch
from p4delegate.p4runtime.status import Code, P4Error, invalid, unimplemented
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.reading.compiled import device_data
from p4delegate.runtime.northbound.packet_ins import RecentPacketIns
from p4delegate.runtime.northbound.passing_through import PassThrough, id_of
from p4delegate.runtime.northbound.saved_pipeline import SavedPipeline, saved_place
from p4delegate.runtime.northbound.virtual_table import OnRefusal, VirtualTable
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.programs import Programs
from p4delegate.runtime.persistence.reconnection import Supervisor
from p4delegate.runtime.southbound.network import LiveNetwork

_Config = p4r.ForwardingPipelineConfig


class VirtualSwitch:
    """A `Device` that hides the detour, and passes on whatever is not about a delegated table."""

    def __init__(
        self,
        network: LiveNetwork,
        journal: Journal,
        programs: Programs,
        supervisor: Supervisor,
        on_refusal: OnRefusal,
    ) -> None:
        self.tables: dict[int, VirtualTable] = {}
        self._network, self._journal, self._programs = network, journal, programs
        self._supervisor, self._real, self._on_refusal = supervisor, supervisor.real, on_refusal
        self._others = PassThrough(network, journal, self._real.name)
        self._described: tuple[object, _Config] | None = None
        metrics, name = network.metrics, self._real.name
        self._seconds = metrics.write_seconds.labels(name)
        self._accepted, self._refused = (metrics.updates.labels(name, r) for r in ("ok", "refused"))
        self._open_tables()
        self._open_saved()

    @property
    def pipeline(self) -> _Config:
        """What was pushed. A delegated table's size is that of all the slots within reach."""
        network, real, view = self._network, self._real, self._network.core.view
        if self._described is None or self._described[0] != network.recoveries:
            program = self._saved.program if self._saved else real.program
            sizes = program.capacities(real.config.capacity) if self._saved else dict(real.sizes)
            for number, table in program.tables.items():
                if table.key in view.tables(real.name):
                    sizes[number] += sum(view.remotes(table.key, real.name).values())
            config = _Config(p4info=program.for_applications(sizes))
            config.p4_device_config = program.source.p4_device_config
            place = saved_place(real.name) if self._saved else real.name
            if cookie := self._journal.entity(place, entities.COOKIE_KEY):
                config.cookie.cookie = int.from_bytes(cookie, "big")
            self._described = network.recoveries, config
        return self._described[1]

    def held_up(self) -> set[int]:
        """The ids of its large tables that are being recovered."""
        recovering = self._network.recovering
        return {n for n, table in self.tables.items() if table.woven.key in recovering}

    def default(self, table: VirtualTable) -> p4r.TableEntry:
        if (real := self._network.defaults.get((self._real.name, table.woven.key))) is None:
            raise P4Error(Code.UNAVAILABLE, f"{self._real.name} is down")
        entry = p4r.TableEntry.FromString(real.SerializeToString())
        entry.table_id = table.schema.id
        return entry

    def verify_pipeline(self, config: _Config) -> None:
        self._program_in(config)

    async def commit_pipeline(self, config: _Config, *, keep_entries: bool) -> None:
        async with self._changing():
            await self._commit(self._program_in(config), config, keep_entries=keep_entries)
            self._save(None)

    async def save_pipeline(self, config: _Config) -> None:
        async with self._changing():
            self._save(config)

    async def commit_saved_pipeline(self) -> bool:
        """The journal's rows change hands in one transaction, and recovery does the rest."""
        if (saved := self._saved) is None:
            return False
        counts = saved.counts()
        try:
            async with self._changing():
                await self._supervisor.load(saved.program, saved.put_in_force)
        finally:
            self._open_tables()
            self._open_saved()
        await self._write(Batch.of_updates(counts))
        return True

    async def write(self, batch: Batch) -> list[P4Error | None]:
        with self._seconds.time():
            async with self._changing():
                results = await self._write_or_save(batch)
        accepted = results.count(None)
        self._accepted.inc(accepted)
        self._refused.inc(len(results) - accepted)
        return results

    @contextlib.asynccontextmanager
    async def _changing(self) -> AsyncIterator[None]:
        """Holds a change's acknowledgement back until the switch's mark allows for the change."""
        charge = self._supervisor.charge
        if charge.lost:
            raise P4Error(Code.UNAVAILABLE, f"this controller {charge.lost}")
        yield
        await charge.note_write(self._real)

    async def _write_or_save(self, batch: Batch) -> list[P4Error | None]:
        if self._saved is None:
            return await self._write(batch)
        try:
            return self._saved.write(batch.updates)
        except P4Error:  # the journal has taken none of them
            self._open_saved()
            raise

    async def read(self, entity: p4r.Entity) -> Iterable[p4r.Entity]:
        if self._saved:
            return self._saved.read(entity)
        p4info, kind = self._real.program.p4info, entity.WhichOneof("entity")
        if id_of(entity) or kind not in ("table_entry", "direct_counter_entry"):
            return await self._read(entity)
        wanted, ids = entity.table_entry, [table.preamble.id for table in p4info.tables]
        if kind == "direct_counter_entry":
            wanted = entity.direct_counter_entry.table_entry
            ids = [counter.direct_table_id for counter in p4info.direct_counters]
        found = []
        for table_id in ids:
            wanted.table_id = table_id
            found.append(await self._read(entity))
        return chain.from_iterable(found)

    async def stream(self, message: p4r.StreamMessageRequest) -> None:
        await self._real.send(message)

    async def _commit(self, program: Program, config: _Config, *, keep_entries: bool) -> None:
        real, record = self._real, partial(self._record, config, program, keep_entries=keep_entries)
        await self._network.writer.suspects.in_step.wait()
        is_the_same = program.is_the_same(real.program)
        if keep_entries and not is_the_same:
            entities.check_fit(self._journal, real.name, program)
        try:
            if is_the_same and (keep_entries or self._can_be_cleared_in_place()):
                if not keep_entries:
                    await self._clear()
                await record()
                real.program = program
            else:
                await self._supervisor.load(program, record)
        finally:
            self._described = None
            self._open_tables()

    def _save(self, config: _Config | None) -> None:
        """In place of the pipeline that was saved before, and its writes."""
        place, program = saved_place(self._real.name), config and self._program_in(config)
        with self._journal.promising():
            self._journal.clear(place)
            self._journal.put_pipeline(place, program.encoded if program else None)
            self._journal.put_entity(place, entities.COOKIE_KEY, config and _cookie_of(config))
        self._open_saved()

    def _open_saved(self) -> None:
        name, self._described = self._real.name, None
        program = self._programs.journalled(self._journal, saved_place(name))
        self._saved = (
            SavedPipeline(self._network, self._journal, name, program) if program else None
        )

    async def _write(self, batch: Batch) -> list[P4Error | None]:
        results: list[P4Error | None] = []
        for number, run in batch.by_table():
            if number in self.tables:
                results += await self.tables[number].write(run)
            elif number and not self._is_ours(number):
                results += await _for_each(run.updates, self._others.write_entries(run))
            else:
                results += await self._write_entities(run.updates)
        return results

    async def _write_entities(self, updates: Sequence[p4r.Update]) -> list[P4Error | None]:
        results: list[P4Error | None] = []
        for is_ours, group in groupby(updates, lambda each: self._is_ours(id_of(each.entity))):
            run = list(group)
            for batch in [[update] for update in run] if is_ours else [run]:
                writing = self._write_ours(*batch) if is_ours else self._others.write(batch)
                results += await _for_each(batch, writing)
        return results

    def _open_tables(self) -> None:
        name, program = self._real.name, self._real.program
        self.tables = {
            number: VirtualTable(self._network, self._journal, name, woven, self._on_refusal)
            for number, woven in program.tables.items()
        }
        for table in self.tables.values():
            if self._network.config.group_by_packet_in and "in_port" in table.schema.layout:
                table.packet_ins = RecentPacketIns(table.schema.layout, program.p4info)

    def _program_in(self, config: _Config) -> Program:
        """A P4Info alone means the running program, and so does that one's woven form."""
        running = self._real.program
        is_woven = any(t.preamble.id == running.link_ports.links.id for t in config.p4info.tables)
        if (is_woven or not device_data(config)) and running.is_described_by(config.p4info):
            return running
        if not device_data(config):
            raise invalid("this P4Info is not the running program's, and no BMv2 JSON came with it")
        try:
            return self._programs.pushed(config)
        except InputError as error:
            raise invalid(str(error)) from None

    def _can_be_cleared_in_place(self) -> bool:
        """That spares the switch's guests a move. Only a fresh pipeline clears registers.

        A shared table's deletes make classes on their way, which a set limit may not allow for.
        """
        if self._network.config.classes and any(t.woven.classes for t in self.tables.values()):
            return False
        routes = self._network.core.view.routes()
        carries_others = any(self._real.name in route.switches[1:] for route in routes)
        return carries_others and not self._real.program.has_registers

    async def _clear(self) -> None:
        """With the gate closed, since a switch that is half cleared may let anything out."""
        writer, name = self._network.writer, self._real.name
        try:
            async with writer.settled(name):
                await self._real.set_gate(is_open=False)
            for table in self.tables.values():
                await table.clear()
            await self._others.reset()
            async with writer.settled(name):
                await self._real.set_gate(is_open=True)
        except P4Error:
            writer.suspects.report([name])  # the reconciler opens it
            raise

    async def _record(self, config: _Config, program: Program, *, keep_entries: bool) -> None:
        journal, name = self._journal, self._real.name
        with journal.promising():
            if keep_entries:
                entities.refile(journal, name, program, self._network.core.new_rule_id)
            else:
                journal.clear(name)
                entities.note_fit(journal, name, program)
            if program is not self._real.program:
                journal.put_pipeline(name, program.encoded)
            journal.put_entity(name, entities.COOKIE_KEY, _cookie_of(config))

    def _is_ours(self, number: int) -> bool:
        """Whether the real switch may not simply be given what is about this id."""
        return number in self.tables or number in self._real.program.hidden_ids

    async def _write_ours(self, update: p4r.Update) -> list[P4Error | None]:
        table = self._table(id_of(update.entity))
        entity = update.entity
        if entity.HasField("table_entry"):
            table.schema.check_default_entry(entity.table_entry, update.type)
            if entity.table_entry.HasField("action"):
                table.schema.parse_action(entity.table_entry)
            await table.before_default_changes()
            return await self._others.write([update])
        _entry_of_resource(entity)
        if entity.HasField("direct_counter_entry"):
            await table.write_counter(update.type, entity.direct_counter_entry)
        elif table.meters:
            await table.meters.write(update.type, entity.direct_meter_entry)
        else:
            raise invalid(f"{table.schema.alias} has no direct meter")
        return [None]

    async def _read(self, entity: p4r.Entity) -> Iterable[p4r.Entity]:
        number = id_of(entity)
        if not self._is_ours(number):
            return await self._others.read(entity)
        table = self._table(number)
        if not entity.HasField("table_entry"):
            is_counter = entity.HasField("direct_counter_entry")
            read = table.reads.read_counters if is_counter else table.reads.read_meters
            return await read(_entry_of_resource(entity))
        if not entity.table_entry.is_default_action:
            return await table.reads.read(entity.table_entry)
        if not table.schema.profile_id:
            async with self._network.writer.settled(self._real.name, table=table.woven.key):
                return [p4r.Entity(table_entry=self.default(table))]
        found = await self._real.read([messages.default_entry(table.woven.fallback.id)])
        for each in found:
            each.table_entry.table_id = number
        return found

    def _table(self, number: int) -> VirtualTable:
        if number not in self.tables:
            raise invalid("Invalid P4 id")  # as BMv2 answers for an id that does not exist
        return self.tables[number]


async def _for_each(
    updates: Sequence[p4r.Update], writing: Awaitable[list[P4Error | None]]
) -> list[P4Error | None]:
    """A failure of the whole is each update's."""
    try:
        return await writing
    except P4Error as error:
        return [error] * len(updates)


def _cookie_of(config: _Config) -> bytes | None:
    return config.cookie.cookie.to_bytes(8, "big") if config.HasField("cookie") else None


def _entry_of_resource(entity: p4r.Entity) -> p4r.TableEntry:
    if not (entry := messages.entry_in(entity)).table_id:
        raise invalid("Invalid P4 id")
    if entry.is_default_action:
        raise unimplemented("the default entry's counter or meter")
    return entry
