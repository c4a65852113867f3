"""Puts the live controller together, and runs its periods."""

import asyncio
import contextlib
import gc
import logging
import signal
import time
from collections.abc import Callable, Iterable
from functools import partial

import uvloop
from finsy.proto import p4r

from p4delegate.config import ControllerConfig
from p4delegate.core.events import Core, Move
from p4delegate.errors import RunError
from p4delegate.from_settings import core_options, delegated_table, make_planner
from p4delegate.model.fabric import Fabric, Link, Port
from p4delegate.model.writes import RuleEntry
from p4delegate.p4runtime.arbitration import Arbitration
from p4delegate.p4runtime.server import serve
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.encoding import EntryEncoder
from p4delegate.pipeline.program import Program
from p4delegate.planning.snapshot import Plan, Snapshot
from p4delegate.runtime.admin.history import History
from p4delegate.runtime.admin.page.server import serving
from p4delegate.runtime.admin.requests import OperatorRequests
from p4delegate.runtime.admin.status_socket import serve_requests
from p4delegate.runtime.northbound.packet_ins import RecentPacketIns
from p4delegate.runtime.northbound.virtual_switch import VirtualSwitch
from p4delegate.runtime.northbound.virtual_table import VirtualTable
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.reconciler import Reconciler
from p4delegate.runtime.persistence.reconnection import Supervisor
from p4delegate.runtime.southbound.counter_polling import CounterPoller
from p4delegate.runtime.southbound.link_watch import LinkWatch
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.rule_counters import RuleCounters
from p4delegate.runtime.southbound.writer import Writer

_FIRST_CONTACT_WAIT_S, _RESTART_WAIT_S, _SHUTDOWN_S = 60, 5, 1
_IDLE_ENTRIES_PER_MESSAGE = 500
_ALLOCATIONS_PER_COLLECTION = 20_000

log = logging.getLogger(__name__)


class Controller:
    def __init__(self, config: ControllerConfig, journal: Journal) -> None:
        self._config, self._journal = config, journal
        program = self._program = Program.load(config.program)
        tables = {program.table.name: delegated_table(config, program.visible_table.layout)}
        last_rule_id = max((rule_id for rule_id, _, _ in journal.rules()), default=0)
        core = self._core = Core(_fabric(config), core_options(config), tables, last_rule_id)
        core.set_drained(journal.drained())
        self._planner = make_planner(config)
        self._arbitrations = {n: Arbitration(s.device_id) for n, s in config.switches.items()}
        real = self._real = {
            name: RealSwitch(name, switch, partial(self._to_application, name))
            for name, switch in config.switches.items()
        }
        counters = self._counters = RuleCounters()
        self._history = History(core.view)
        encoders = {program.table.name: EntryEncoder(program)}
        writer = self._writer = Writer(
            core.view, real, encoders, counters, self._history.note_steps
        )
        network = self._network = LiveNetwork(config, program, core, real, writer, counters)
        self._links = LinkWatch(core, real, partial(writer.note_failure, None))
        self._reconciler = Reconciler(network, journal, self._links)
        self._poller = CounterPoller(network)
        self._supervisors = [Supervisor(each, network, journal) for each in real.values()]
        self._virtual = {name: self._virtual_switch(name) for name in config.switches}
        self._degraded = dict.fromkeys(config.switches, 0)

    async def run(self) -> None:
        """Until cancelled, or until a part fails. The switches go on forwarding afterwards."""
        first_contact = self._real.keys() - self._journal.switches()
        parts = [*(each.run() for each in self._supervisors), self._reconcile_once_connected()]
        tasks = [asyncio.create_task(part) for part in (*parts, self._serve(first_contact))]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=_SHUTDOWN_S)

    async def _reconcile_once_connected(self) -> None:
        """Starting early would take the switches that are slow to connect for dead."""
        is_restart = self._real.keys() <= self._journal.switches()
        answers = [asyncio.create_task(each.has_answered.wait()) for each in self._supervisors]
        await asyncio.wait(
            answers, timeout=_RESTART_WAIT_S if is_restart else _FIRST_CONTACT_WAIT_S
        )
        for answer in answers:
            answer.cancel()
        self._writer.note_failure(None)
        await asyncio.gather(self._reconciler.run(), self._links.run(self._config.period_s / 2))

    async def _serve(self, first_contact: set[str]) -> None:
        config = self._config
        await self._writer.in_step.wait()
        for real, supervisor in zip(self._real.values(), self._supervisors, strict=True):
            if supervisor.has_answered.is_set():
                with contextlib.suppress(asyncio.TimeoutError):
                    await asyncio.wait_for(supervisor.has_been_up.wait(), _RESTART_WAIT_S)
            if real.name in first_contact and not real.is_up:
                raise RunError(f"{real.name} at {real.config.switch_address}: {real.problem}")
        await self._writer.in_step.wait()
        async with contextlib.AsyncExitStack() as stack:
            tls = config.tls.for_server() if config.tls else None
            for name, switch in config.switches.items():
                server = await serve(
                    self._virtual[name], self._arbitrations[name], switch.address, tls
                )
                stack.push_async_callback(server.stop, None)
                log.info("%s is served at %s, as device %d", name, switch.address, switch.device_id)
            requests = OperatorRequests(self._network, self._journal, self._history, self._virtual)
            if config.page_port:
                state = partial(requests.page_state, asyncio.get_running_loop())
                stack.enter_context(serving(config.page_port, state))
                log.info("the live page is at http://127.0.0.1:%d", config.page_port)
            if path := config.status_socket:
                stack.callback((await serve_requests(path, requests.handlers())).close)
                stack.callback(path.unlink, missing_ok=True)
            gc.freeze()  # spares every full collection a walk through the imported libraries
            gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
            await self._run_periods()

    def _virtual_switch(self, name: str) -> VirtualSwitch:
        schema = self._program.visible_table
        parts = self._core, self._writer, self._counters, self._journal
        table = VirtualTable(name, schema, *parts, self._history.note_refusal)
        if self._config.group_by_packet_in:
            table.packet_ins = RecentPacketIns(schema.layout, self._program.p4info)
        return VirtualSwitch(self._network, table)

    def _to_application(self, switch: str, message: p4r.StreamMessageResponse) -> None:
        if (recent := self._virtual[switch].table.packet_ins) and message.HasField("packet"):
            recent.add(message.packet)
        self._arbitrations[switch].tell_primary(message)

    async def _run_periods(self) -> None:
        period_s, table = self._config.period_s, self._program.table.name
        solving: asyncio.Future[Plan] | None = None
        while True:
            await asyncio.sleep(period_s - time.monotonic() % period_s)
            self._report_idle(await self._poller.poll())
            self._reconciler.restore_sizes()
            await self._make(self._core.evacuate(), lambda _: "its rules had lost their place")
            self._history.end_period()
            self._report_degraded()
            self._core.end_period(self._poller.link_bits)
            if solving and not solving.done():
                continue
            snapshot = self._core.view.snapshot(table)
            solving = asyncio.ensure_future(asyncio.to_thread(self._planner.plan, snapshot))
            await asyncio.wait([solving], timeout=period_s)
            if not solving.done():
                log.warning("the planner is late; the last plan stays in force")
            elif error := solving.exception():
                log.error("the planner failed; the last plan stays in force", exc_info=error)
            else:
                moves = self._core.follow(table, solving.result())
                await self._make(moves, partial(_planned, snapshot))

    async def _make(self, moves: Iterable[Move], why: Callable[[str], str]) -> None:
        for switch, move in moves:
            try:
                # A move would only fail while an operator's client is the switch's primary.
                if self._real[switch].is_primary:
                    await self._writer.apply(switch, move, why=why(switch))
            except P4Error as error:
                log.error("%s: a planned move failed: %s", switch, error.message)

    def _report_degraded(self) -> None:
        for name in self._real:
            count = self._core.view.use(self._program.table.name, name).degraded
            if count != self._degraded[name]:
                log.warning(
                    "%s: %d rules are degraded: in no table, their packets dropped", name, count
                )
                self._degraded[name] = count

    def _report_idle(self, idle: dict[str, list[RuleEntry]]) -> None:
        for name, rules in idle.items():
            for start in range(0, len(rules), _IDLE_ENTRIES_PER_MESSAGE):
                some = [each.rule for each in rules[start : start + _IDLE_ENTRIES_PER_MESSAGE]]
                notification = self._virtual[name].table.idle_entries(some)
                message = p4r.StreamMessageResponse(idle_timeout_notification=notification)
                self._arbitrations[name].tell_primary(message)


def run_controller(config: ControllerConfig) -> None:
    """Runs until SIGINT or SIGTERM. `config` comes from `load_config`."""

    async def main(journal: Journal) -> None:
        running = asyncio.ensure_future(Controller(config, journal).run())
        for number in signal.SIGINT, signal.SIGTERM:
            asyncio.get_running_loop().add_signal_handler(number, running.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await running

    assert config.journal
    journal = Journal(config.journal, survives_power_cut=config.survive_power_cut)
    with contextlib.closing(journal):
        uvloop.run(main(journal))


def _planned(snapshot: Snapshot, switch: str) -> str:
    if (outlook := snapshot.switches.get(switch)) is None:
        return "the planner's choice"
    return f"the planner expects {max(outlook.demand):.0f} rules for {outlook.capacity} slots"


def _fabric(config: ControllerConfig) -> Fabric:
    links = [
        Link(Port(*link.ports[0]), Port(*link.ports[1]), link.mbps * 1e6) for link in config.links
    ]
    return Fabric(config.switches, links, [n for n, s in config.switches.items() if not s.may_host])
