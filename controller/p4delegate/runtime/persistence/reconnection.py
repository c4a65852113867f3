"""Keeps one switch connected and running its program, and says when it goes or comes back."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from finsy.proto import p4r

from p4delegate.config import GivenCapacity, least_capacity
from p4delegate.errors import RunError
from p4delegate.from_settings import configured_links, core_options, fabric_of
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.seals import Seals
from p4delegate.pipeline.sharing import member_number_in
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.persistence.adoption import adopt_entities
from p4delegate.runtime.persistence.charge import Charge
from p4delegate.runtime.persistence.first_contact import Adoptable, FirstContact, WouldWipeError
from p4delegate.runtime.persistence.journal import Journal, JournalError
from p4delegate.runtime.persistence.programs import Programs
from p4delegate.runtime.persistence.refill import refill, undoing
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import OVERRULED, RealSwitch, SwitchError
from p4delegate.runtime.southbound.scouting import Sighting, read_mark, running_pipeline, scout
from p4delegate.runtime.southbound.traffic import start_sampling
from p4delegate.runtime.southbound.trusted_ports import add_links
from p4delegate.runtime.states.switches import SwitchEvent, SwitchState

_RETRY_S, _LONGEST_RETRY_S = 0.2, 10.0
_MOST_BIDS = 16
_FEW_RULES = 1000  # the smallest arrays have cells for these
_HIGHEST_ID = 2**128 - 1
_PUSH_EFFORT = 10_000  # in entries, for the time limit
_LOST = (
    "A switch cannot tell of its degraded rules, of the metadata and idle timeouts of delegated"
    " tables' rules, of a pipeline's cookie, of a saved pipeline, or of having been drained"
)

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(
        self,
        real: RealSwitch,
        network: LiveNetwork,
        journal: Journal,
        charge: Charge,
        programs: Programs,
    ) -> None:
        self.has_answered = asyncio.Event()
        """Set once it has been up, or has turned out to be of no use for now."""
        self.real, self.charge, self._journal, self._programs = real, charge, journal, programs
        self._network, self._core, self._writer = network, network.core, network.writer
        self._preparing = asyncio.Lock()
        self._has_been_up = False
        self._is_taken_over = False
        """Whether this process has made sure that a new pipeline would wipe nobody's entries."""
        self._reported = ""

    async def run(self) -> None:
        """Until the controller is deposed. At its start, a `RunError` ends it."""
        real, pauses = self.real, Backoff(_RETRY_S, _LONGEST_RETRY_S)
        while not self.charge.lost:
            try:
                await self._connect_and_keep()
            except P4Error as error:
                real.fail(error.message)
            except RunError as error:
                if isinstance(error, JournalError) or not self.charge.has_started:
                    raise
                real.fail(str(error).removeprefix(f"{real.name}: "))
                self.has_answered.set()
            except Exception as error:  # whatever one switch answers, the others are served
                log.exception("%s cannot be prepared", real.name)
                real.fail(f"it cannot be prepared: {error!r}")
            finally:
                await real.close()
            if self.charge.lost:
                real.take(SwitchEvent.FAILED, f"this controller {self.charge.lost}")
            self._report_down()
            if real.name not in self._core.view.obstacles.down and self._has_been_up:
                self._writer.suspects.report([real.name])
            await asyncio.sleep(pauses.fail())

    async def _connect_and_keep(self) -> None:
        real = self.real
        seen = await scout(real.config)
        self.charge.judge(real, seen)
        if self.charge.lost:
            return
        if not (self._is_taken_over or real.may_be_overwritten):
            try:
                await self._first_contact().check(is_known=real.name in self._journal.switches())
            except WouldWipeError as error:
                await self.charge.refuse(error)
        await self.charge.claim(real.name, seen)
        real.seals = self.charge.seals
        await self._connect(self._election_id(seen))
        if not real.is_primary:
            self._report_down()
            await self._until_primary()
        async with self._preparing:
            await self._bring_up()
        log.info("%s is up", real.name)
        self._reported, self._has_been_up = "", True
        self.has_answered.set()
        while True:
            await real.until_news()
            await self._until_primary()

    async def _until_primary(self) -> None:
        """Another primary is an operator, whom we wait for, or a controller that took over."""
        real = self.real
        while True:
            was_primary = real.is_primary
            self.charge.check(real.name, await real.bounded(read_mark(real.client)))
            if was_primary and real.client.is_primary:
                return
            if real.client.is_vacant:
                real.election_id = min(real.client.highest_id + 1, _HIGHEST_ID)
                await real.bounded(real.client.bid(real.election_id))
            await real.until_news(_RETRY_S)

    def _report_down(self) -> None:
        if self.real.problem != self._reported:
            log.warning("%s is down: %s", self.real.name, self.real.problem)
            self._reported = self.real.problem
        if self.real.state is SwitchState.SHUT_OUT:
            self.has_answered.set()

    async def load(self, program: Program, commit: Callable[[], Awaitable[None]]) -> None:
        """Gives the switch a fresh pipeline, and journals that with `commit` once it runs.

        To the rest of the network this is a planned restart: guests leave first if they can.
        """
        real = self.real
        async with self._preparing:
            if not real.is_up:
                raise SwitchError(real.name, f"it is down: {real.problem}")
            if real.state is SwitchState.OVERRULED:
                raise SwitchError(real.name, OVERRULED)
            try:
                real.take(SwitchEvent.PUSHED)
                with contextlib.suppress(P4Error):
                    await self._network.converger.finish_what_is_urgent()
                if real.state is not SwitchState.EMPTYING:
                    raise SwitchError(real.name, real.problem)
                real.take(SwitchEvent.EMPTIED, "it is getting a new program")
                await self._until_reconciled()
                await self._push(self._pipeline_of(program))
                before = self._journal.rule_ids(real.name)
                await commit()
                for rule_id in before - self._journal.rule_ids(real.name):
                    self._network.notes.pop(rule_id, None)
                self._network.cells.forget(real.name)
                real.program, real.sizes = program, program.capacities(real.config.capacity)
                real.full_tables.clear()
                for key in [key for key in self._network.defaults if key[0] == real.name]:
                    del self._network.defaults[key]
            finally:
                try:
                    await self._bring_up()  # with the old program, after a failure
                except P4Error as error:
                    real.fail(error.message)
                await self._until_reconciled()

    async def needs_push_for(self, capacity: GivenCapacity) -> bool:
        """Returns whether the switch's running tables are too small for this capacity."""
        real = self.real
        running = await real.bounded(real.client.get_pipeline())
        actual = {table.preamble.id: table.size for table in running.p4info.tables}
        wanted = real.program.capacities(capacity)
        return any(size > actual.get(number, 0) for number, size in wanted.items())

    async def resize(self, *, may_push: bool) -> bool:
        """Gives the tables the capacity in the config. Returns whether that took a new pipeline."""
        real = self.real
        if may_push and await self.needs_push_for(real.config.capacity):
            await self.load(real.program, lambda: asyncio.sleep(0))
            return True
        real.sizes = self._sizes_in(await real.bounded(real.client.get_pipeline()))
        await self._until_reconciled()
        return False

    def _election_id(self, seen: Sighting) -> int:
        """Above a stream of this controller's earlier life, and above a remembered id."""
        usual = self._network.config.election_id + self._journal.elections(self.real.name)
        last = seen.mark.election_id if seen.mark and self.charge.is_ours(seen.mark) else 0
        is_an_operator = seen.has_primary and seen.highest_id > max(usual, last)
        if is_an_operator and not self.charge.takes_over:
            return usual
        return min(max(usual, seen.highest_id + 1), _HIGHEST_ID)

    async def _connect(self, election_id: int) -> None:
        """A stale stream that is not the primary may have that id."""
        for raised_by in range(_MOST_BIDS):
            try:
                return await self.real.connect(min(election_id + raised_by, _HIGHEST_ID))
            except P4Error as error:
                if error.code is not Code.INVALID_ARGUMENT:
                    raise
            await self.real.close()
        raise SwitchError(self.real.name, "it takes none of our election ids")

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
        """Makes the switch ready for use. One that runs the program already is not disturbed."""
        real = self.real
        real.times_prepared += 1
        must_be_wiped = False
        if real.name not in self._journal.switches():
            must_be_wiped = not await self._adopt()
        self._is_taken_over = True
        running = await self._running_pipeline()
        wanted = self._pipeline_of(real.program)
        is_blank = running is None or must_be_wiped or await self._needs_push(running, wanted)
        if running is None or is_blank:
            await self._push(wanted)
            running = wanted
        await self.charge.mark(real)
        real.sizes = self._sizes_in(running)
        last_cells = {each.preamble.id: each.size - 1 for each in running.p4info.counters}
        real.cells = {n: last_cells[each.counter_id] for n, each in real.program.tables.items()}
        real.class_slots = _class_slots(real.program, running)
        await refill(real, self._journal, is_blank=is_blank)
        await real.read_guards()
        await start_sampling(real)
        await add_links(real, self._core.view.fabric.link_ports(real.name))
        real.take(SwitchEvent.PREPARED)
        if not real.is_up:  # it has failed meanwhile, or has another primary
            raise SwitchError(real.name, real.problem)
        self._writer.suspects.report([self.real.name])

    async def _adopt(self) -> bool:
        """Journals what a switch that was never seen holds. Returns False if it is to be wiped."""
        real = self.real
        effort = _PUSH_EFFORT + sum(table.size for table in real.program.schemas.values())
        effort += sum(real.sizes.values())
        contact = self._first_contact()
        try:
            checking = contact.check_adoptable(real.client, may_degrade=real.may_be_overwritten)
            found = await real.bounded(checking, effort)
            await self._check_seals(found)
        except WouldWipeError:
            if not real.may_be_overwritten:
                raise
            log.info("%s has nothing that can be adopted, and is overwritten", real.name)
            return False
        if found.program is not real.program:
            with self._journal.promising():
                self._journal.put_pipeline(real.name, found.program.encoded)
            real.program = found.program
            real.sizes = found.program.capacities(real.config.capacity)
        await adopt_entities(real, self._journal, is_woven=found.is_woven)
        if found.is_woven:
            log.warning("%s is not in the journal, so it is taken as it is. %s", real.name, _LOST)
        return True

    async def _check_seals(self, found: Adoptable) -> None:
        """A woven switch's rules are read only later, so it must not need a new pipeline now."""
        running = await self._running_pipeline()
        if found.has_rules and running and Seals.of_switch(running.p4info) != self.real.seals:
            raise WouldWipeError(
                self.real.name,
                "it has rules, and was woven for another network than the other switches",
                "save its rules with that network's controller",
            )

    def _first_contact(self) -> FirstContact:
        return FirstContact(self.real.name, self._network.config, self.real.program, self._programs)

    async def _needs_push(
        self, running: p4r.ForwardingPipelineConfig, wanted: p4r.ForwardingPipelineConfig
    ) -> bool:
        """Other table sizes alone are worth no interruption of traffic, and no cleared register."""
        if Seals.of_switch(running.p4info) != self.real.seals:
            return True
        if member_number_in(running.p4info) != member_number_in(wanted.p4info):
            return True
        if running.cookie == wanted.cookie:
            return False
        differs_only_in_sizes = running.cookie.cookie >> 32 == wanted.cookie.cookie >> 32
        if not differs_only_in_sizes:
            return True
        program = self.real.program
        has_other_classes = _class_slots(program, running) != _class_slots(program, wanted)
        if has_other_classes and self._network.config.classes and not program.has_registers:
            return True
        return not (program.has_registers or await self._has_entries())

    def _sizes_in(self, running: p4r.ForwardingPipelineConfig) -> dict[int, int]:
        actual = {table.preamble.id: table.size for table in running.p4info.tables}
        wanted = self.real.program.capacities(self.real.config.capacity)
        return {number: min(size, actual[number]) for number, size in wanted.items()}

    async def _has_entries(self) -> bool:
        ids = [number for table in self.real.program.tables.values() for number in table.real_ids]
        return any((await self.real.read_tables(ids, sum(self.real.sizes.values()))).values())

    def _pipeline_of(self, program: Program) -> p4r.ForwardingPipelineConfig:
        """It forwards nothing until the reconciler has filled it."""
        config = self.real.config
        return program.for_switch(
            config.capacity,
            config.cpu_port,
            is_open=False,
            seals=self.real.seals,
            reach=self._reach(),
            member=self.real.member_number,
        )

    def _reach(self) -> list[GivenCapacity]:
        """Returns the capacities that the arrays of counters have to allow for, besides its own."""
        config = self._network.config
        name = self.real.name
        others = config.switches.keys() - {name}
        if config.links:
            fabric = fabric_of(config, configured_links(config))
            routes = fabric.routes(name, core_options(config).max_hops, (), ())
            others = {route.remote for route in routes}
        reach = [config.switches[each].capacity for each in sorted(others)]
        slots = sum(map(least_capacity, (self.real.config.capacity, *reach)))
        if (count := self._journal.count(name)) > max(slots, _FEW_RULES):
            reach.append(count)  # even the rules that fit nowhere need their cells
        return reach

    async def _running_pipeline(self) -> p4r.ForwardingPipelineConfig | None:
        return await self.real.bounded(running_pipeline(self.real.client))


def _class_slots(program: Program, pipeline: p4r.ForwardingPipelineConfig) -> dict[int, int]:
    """Returns how many classes each shared table has room for, by its id."""
    sizes = {table.preamble.id: table.size for table in pipeline.p4info.tables}
    return {n: sizes[table.classes.id] for n, table in program.tables.items() if table.classes}
