"""Keeps one switch connected and ready, and says when it goes or comes back."""

import asyncio
import logging

from finsy.proto import p4r

from p4delegate.errors import RunError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.runtime.persistence.entities import Entities
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.trusted_ports import trust_links

_RETRY_S, _LONGEST_RETRY_S = 0.2, 10.0
_PUSH_EFFORT = 10_000  # in entries, for the time limit

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, real: RealSwitch, network: LiveNetwork, journal: Journal) -> None:
        self.has_answered = asyncio.Event()
        """Set once it is up, or waits only for the first reconciliation."""
        self.has_been_up = asyncio.Event()
        self._real, self._journal, self._election_id = real, journal, network.config.election_id
        self._program, self._core, self._writer = network.program, network.core, network.writer
        self._entities = Entities(network.program, journal)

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
            if real.name not in self._core.view.obstacles.down and self.has_been_up.is_set():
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
        if is_empty and real.name not in self._core.view.obstacles.down:
            # Guests' packets would miss here and meet lower rules, so their homes drop them first.
            self._writer.note_failure(None)
            self.has_answered.set()
            await self._writer.in_step.wait()
        self._core.resize(program.table.name, real.name, real.size)
        await trust_links(real, program, self._core.view.fabric.link_ports(real.name))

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
                entries = (entity.table_entry.SerializeToString() for entity in rules)
                self._journal.put_rules((None, real.name, entry) for entry in entries)
                self._journal.put_switch(real.name, is_drained=False)
