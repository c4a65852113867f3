"""Keeps one switch connected and running its program, and says when it goes or comes back."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from finsy.proto import p4r

from p4delegate.errors import RunError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.program import Program
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.persistence.adoption import adopt_entities
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.refill import refill, undoing
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError
from p4delegate.runtime.southbound.traffic import start_sampling
from p4delegate.runtime.southbound.trusted_ports import trust_links

_RETRY_S, _LONGEST_RETRY_S = 0.2, 10.0
_MOST_BIDS = 16
_PUSH_EFFORT = 10_000  # in entries, for the time limit

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, real: RealSwitch, network: LiveNetwork, journal: Journal) -> None:
        self.has_answered = asyncio.Event()
        """Set once it has been up, or has turned out to have another primary."""
        self.has_been_up = asyncio.Event()
        self._reported = ""
        self.real, self._journal, self._election_id = real, journal, network.config.election_id
        self._network, self._core, self._writer = network, network.core, network.writer
        self._preparing = asyncio.Lock()

    async def run(self) -> None:
        real, pauses = self.real, Backoff(_RETRY_S, _LONGEST_RETRY_S)
        while True:
            try:
                await self._connect()
                if not real.is_primary:
                    self._report_down()
                    await real.until_primary()
                async with self._preparing:
                    await self._bring_up()
                log.info("%s is up", real.name)
                self._reported = ""
                self.has_answered.set()
                self.has_been_up.set()
                await real.until_broken()
            except P4Error as error:
                real.fail(error.message)
            except RunError:
                raise
            except Exception as error:  # whatever one switch answers, the others are served
                log.exception("%s cannot be prepared", real.name)
                real.fail(f"it cannot be prepared: {error!r}")
            finally:
                await real.close()
            self._report_down()
            if real.name not in self._core.view.obstacles.down and self.has_been_up.is_set():
                self._writer.suspects.report([real.name])
            await asyncio.sleep(pauses.fail())

    def _report_down(self) -> None:
        if self.real.problem != self._reported:
            log.warning("%s is down: %s", self.real.name, self.real.problem)
            self._reported = self.real.problem
        if self.real.is_shut_out:
            self.has_answered.set()

    async def load(self, program: Program, commit: Callable[[], Awaitable[None]]) -> None:
        """Gives the switch a fresh pipeline, and journals that with `commit` once it runs.

        To the rest of the network this is a planned restart: guests leave first if they can.
        """
        real = self.real
        async with self._preparing:
            if not real.is_up:
                raise SwitchError(real.name, f"it is down: {real.problem}")
            try:
                self._core.set_drained(self._core.view.obstacles.drained | {real.name})
                with contextlib.suppress(P4Error):
                    await self._network.evacuate(f"{real.name} is getting a new program")
                real.is_up, real.problem = False, "it is getting a new program"
                await self._until_reconciled()
                await self._push(self._pipeline_of(program))
                before = self._journal.rule_ids(real.name)
                await commit()
                for rule_id in before - self._journal.rule_ids(real.name):
                    self._network.counters.close(rule_id)
                real.program, real.sizes = program, program.capacities(real.config.capacity)
                real.full_tables.clear()
                for key in [key for key in self._network.defaults if key[0] == real.name]:
                    del self._network.defaults[key]
            finally:
                self._core.set_drained(self._journal.drained())
                try:
                    await self._bring_up()  # with the old program, after a failure
                except P4Error as error:
                    real.fail(error.message)
                await self._until_reconciled()

    async def _connect(self) -> None:
        """A stream of this controller's earlier life may linger on the switch, with the same id."""
        real, journal = self.real, self._journal
        for _ in range(_MOST_BIDS):
            raised_by = journal.elections(real.name)
            try:
                return await real.connect(self._election_id + raised_by)
            except P4Error as error:
                if error.code is not Code.INVALID_ARGUMENT:
                    raise
            await real.close()
            with journal.promising():
                journal.put_elections(real.name, raised_by + 1)
        raise SwitchError(real.name, "it takes none of our election ids")

    async def _until_reconciled(self) -> None:
        self._writer.suspects.report([self.real.name])
        await self._writer.suspects.in_step.wait()

    async def _push(self, config: p4r.ForwardingPipelineConfig) -> None:
        """BMv2 would forget its groups and sessions, and yet go on replicating by them."""
        real = self.real
        if await self._running_pipeline():
            queries = [messages.all_multicast_groups(), messages.all_clone_sessions()]
            await real.write(list(map(undoing, await real.read(queries, _PUSH_EFFORT))))
        await real.bounded(real.client.set_pipeline(config), _PUSH_EFFORT)

    async def _bring_up(self) -> None:
        """A switch that runs the program already is not disturbed."""
        real, program = self.real, self.real.program
        real.times_prepared += 1
        wanted = self._pipeline_of(program)
        running = await self._running_pipeline()
        is_ours = running is not None and running.cookie.cookie >> 32 == wanted.cookie.cookie >> 32
        if running and real.name not in self._journal.switches():
            await adopt_entities(real, running, self._journal, is_woven=is_ours)
        is_as_wanted = running is not None and running.cookie == wanted.cookie
        if is_blank := not is_as_wanted and not (is_ours and await self._has_entries()):
            await self._push(running := wanted)
        assert running
        actual = {table.preamble.id: table.size for table in running.p4info.tables}
        real.sizes = {
            n: min(size, actual[n]) for n, size in program.capacities(real.config.capacity).items()
        }
        await refill(real, self._journal, is_blank=is_blank)
        await real.read_guards()
        await start_sampling(real)
        await trust_links(real, self._core.view.fabric.link_ports(real.name))
        real.is_up, real.is_shut_out = True, False
        self._writer.suspects.report([self.real.name])

    async def _has_entries(self) -> bool:
        ids = [number for table in self.real.program.tables.values() for number in table.real_ids]
        return any((await self.real.read_tables(ids, sum(self.real.sizes.values()))).values())

    def _pipeline_of(self, program: Program) -> p4r.ForwardingPipelineConfig:
        """It forwards nothing until the reconciler has filled it."""
        config = self.real.config
        return program.for_switch(config.capacity, config.cpu_port, is_open=False)

    async def _running_pipeline(self) -> p4r.ForwardingPipelineConfig | None:
        try:
            running = await self.real.bounded(self.real.client.get_pipeline())
        except P4Error as error:
            if error.code is not Code.FAILED_PRECONDITION:
                raise
            return None
        return running if running.p4info.tables else None
