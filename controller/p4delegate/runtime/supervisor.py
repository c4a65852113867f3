"""Keeps one switch connected and ready, and says when it goes or comes back."""

from __future__ import annotations

import asyncio
import logging

from finsy.proto import p4r

from p4delegate.core.placement import Placement
from p4delegate.errors import RunError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.runtime.detour import EntryEncoder
from p4delegate.runtime.entities import Entities
from p4delegate.runtime.journal import Journal
from p4delegate.runtime.program import Program
from p4delegate.runtime.southbound import RealSwitch
from p4delegate.runtime.writer import Writer

_RETRY_S, _LONGEST_RETRY_S = 0.2, 10.0
_PUSH_EFFORT = 10_000  # in entries, for the time limit

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(
        self,
        real: RealSwitch,
        program: Program,
        placement: Placement,
        writer: Writer,
        journal: Journal,
        election_id: int,
    ) -> None:
        self.has_answered = asyncio.Event()
        """Set once it is up, or waits only for the first reconciliation."""
        self.has_been_up = asyncio.Event()
        self._real = real
        self._program = program
        self._placement = placement
        self._writer = writer
        self._journal = journal
        self._entities = Entities(program, journal)
        self._election_id = election_id

    async def run(self) -> None:
        real, pause_s, loop = self._real, _RETRY_S, asyncio.get_running_loop()
        while True:
            began, reported = loop.time(), real.problem
            try:
                await real.connect(self._election_id)
                await self._prepare()
                log.info("%s is up", real.name)
                real.is_up, reported = True, ""
                self._writer.note_failure(None)
                self.has_answered.set()
                self.has_been_up.set()
                await real.until_broken()
            except P4Error as error:
                real.fail(error.message)
            finally:
                await real.close()
            if real.problem != reported:
                log.warning("%s is down: %s", real.name, real.problem)
            if real.name not in self._placement.reach.obstacles.down and self.has_been_up.is_set():
                self._writer.note_failure(None)
            # One that fails again and again is given longer and longer.
            pause_s = (
                _RETRY_S
                if loop.time() - began > _LONGEST_RETRY_S
                else min(2 * pause_s, _LONGEST_RETRY_S)
            )
            await asyncio.sleep(pause_s)

    async def _prepare(self) -> None:
        """A switch that runs the program already is not disturbed."""
        real, program = self._real, self._program
        wanted = program.for_switch(real.config.capacity)
        running = await self._running_pipeline()
        is_ours = running is not None and program.is_whole(running.p4info)
        if running and real.name not in self._journal.switches():
            await self._save_what_it_has(running, is_ours=is_ours)
        is_empty = not is_ours or not await real.read(
            [messages.all_entries(program.table.id)], real.size
        )
        if is_empty and (running is None or running.cookie != wanted.cookie):
            running = wanted
            await real.bounded(real.client.set_pipeline(wanted), _PUSH_EFFORT)
        assert running
        real.size = min(real.config.capacity, program.size_in(running.p4info))
        await self._entities.restore(real)
        if is_empty and real.name not in self._placement.reach.obstacles.down:
            # Guests' packets would miss here and meet lower rules, so their homes drop them first.
            self._writer.note_failure(None)
            self.has_answered.set()
            await self._writer.in_step.wait()
        self._placement.resize(real.name, real.size)
        await trust_links(real, program, self._placement)

    async def _running_pipeline(self) -> p4r.ForwardingPipelineConfig | None:
        try:
            running = await self._real.bounded(self._real.client.get_pipeline())
        except P4Error as error:
            if error.code is not Code.FAILED_PRECONDITION:
                raise
            return None
        return running if running.p4info.tables else None

    async def _save_what_it_has(
        self, running: p4r.ForwardingPipelineConfig, *, is_ours: bool
    ) -> None:
        """On first contact. Rules are saved here only if the pipeline has to be replaced."""
        real, program = self._real, self._program
        if not program.accepts(running.p4info):
            if await real.read([messages.all_entries(0)], real.size):
                cause = "it runs another P4 program, with entries that a new pipeline would wipe"
                raise RunError(f"{real.name}: {cause}; empty it first")
            return
        holder = program.default_table.id if is_ours else program.table.id
        (default,) = await real.read([messages.default_entry(holder)])
        default.table_entry.table_id = program.default_table.id
        others = await self._entities.read_all(real, program.other_table_ids)
        rules = [] if is_ours else await real.read([messages.all_entries(holder)], 100_000)
        with self._journal.transaction():
            for entity in *others, default:
                self._entities.record(real.name, p4r.Update(type=messages.INSERT, entity=entity))
            if not is_ours:
                first = self._placement.take_rule_ids(len(rules))
                entries = (entity.table_entry.SerializeToString() for entity in rules)
                self._journal.put_rules((first + n, real.name, e) for n, e in enumerate(entries))
                self._journal.put_switch(real.name, is_drained=False)


async def trust_links(real: RealSwitch, program: Program, placement: Placement) -> None:
    """Makes the ports that accept a marker exactly those that face another switch."""
    table, wanted = program.links_table, placement.reach.fabric.link_ports(real.name)
    present = await real.read([messages.all_entries(table.id)])
    by_port = {table.parse_key(entity.table_entry)[0].value: entity for entity in present}
    updates = [p4r.Update(type=messages.DELETE, entity=by_port[p]) for p in by_port.keys() - wanted]
    updates += map(EntryEncoder(program).trust_port, sorted(wanted - by_port.keys()))
    await real.write_all(updates)
