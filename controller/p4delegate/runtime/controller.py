"""Puts the live controller together, and runs its periods."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import signal
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import uvloop
from finsy.proto import p4r

from p4delegate.core.core import Core, Move
from p4delegate.core.placement import PlacedRule
from p4delegate.dashboard.server import serving
from p4delegate.errors import RunError
from p4delegate.model.fabric import Fabric, Link, Port
from p4delegate.p4runtime.arbitration import Arbitration
from p4delegate.p4runtime.server import serve
from p4delegate.p4runtime.status import P4Error
from p4delegate.planners import core_options, make_planner
from p4delegate.planning.forecast import TrendForecaster
from p4delegate.planning.snapshot import Plan, Snapshot
from p4delegate.runtime.audit import Audit
from p4delegate.runtime.config import ControllerConfig
from p4delegate.runtime.delegated_table import DelegatedTable
from p4delegate.runtime.detour import EntryEncoder
from p4delegate.runtime.journal import Journal
from p4delegate.runtime.ledger import Ledger
from p4delegate.runtime.links import LinkWatch
from p4delegate.runtime.monitor import Monitor
from p4delegate.runtime.operations import Operations
from p4delegate.runtime.packet_ins import RecentPacketIns
from p4delegate.runtime.program import Program
from p4delegate.runtime.reconciler import Reconciler
from p4delegate.runtime.report import serve_requests
from p4delegate.runtime.southbound import RealSwitch
from p4delegate.runtime.supervisor import Supervisor
from p4delegate.runtime.virtual_switch import VirtualSwitch
from p4delegate.runtime.writer import Writer

_FIRST_CONTACT_WAIT_S, _RESTART_WAIT_S, _SHUTDOWN_S = 60, 5, 1
_IDLE_ENTRIES_PER_MESSAGE = 500
_ALLOCATIONS_PER_COLLECTION = 20_000

log = logging.getLogger(__name__)


class Controller:
    def __init__(self, config: ControllerConfig, journal: Journal) -> None:
        self._config, self._journal = config, journal
        program = self._program = Program.load(config.program)
        layout = program.visible_table.layout
        options = replace(core_options(config, layout), pinned=config.pinned_regions(layout))
        core = self._core = Core(_fabric(config), options, TrendForecaster(config.look_ahead))
        placement = core.placement
        placement.last_rule_id = max((rule_id for rule_id, _, _ in journal.rules()), default=0)
        placement.reach.update(
            drained=frozenset(n for n, is_drained in journal.switches().items() if is_drained)
        )
        self._planner = make_planner(config)
        self._arbitrations = {n: Arbitration(s.device_id) for n, s in config.switches.items()}
        real = self._real = {
            name: RealSwitch(name, switch, partial(self._to_application, name))
            for name, switch in config.switches.items()
        }
        ledger = self._ledger = Ledger()
        writer = self._writer = Writer(core, real, EntryEncoder(program), ledger)
        reconcile = partial(writer.note_failure, None)
        self._links = LinkWatch(placement, real, reconcile)
        self._reconciler = Reconciler(program, core, real, writer, journal, ledger, self._links)
        audit = Audit(placement, self._reconciler.decoder, config.period_s, reconcile)
        self._monitor = Monitor(
            program, placement, real, ledger, audit, self._reconciler.defaults, config.period_s
        )
        self._supervisors = [
            Supervisor(each, program, placement, writer, journal, config.election_id)
            for each in real.values()
        ]
        self._virtual = {name: self._virtual_switch(name) for name in config.switches}
        self._degraded = dict.fromkeys(config.switches, 0)

    async def run(self) -> None:
        """Until cancelled, or until a part fails. The switches go on forwarding afterwards."""
        first_contact = self._real.keys() - self._journal.switches().keys()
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
        is_restart = self._real.keys() <= self._journal.switches().keys()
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
            operations = Operations(
                config,
                self._program.visible_table,
                self._core,
                self._writer,
                self._journal,
                self._virtual,
            )
            if config.page_port:
                state = partial(operations.page_state, asyncio.get_running_loop())
                stack.enter_context(serving(config.page_port, state))
                log.info("the live page is at http://127.0.0.1:%d", config.page_port)
            if path := config.status_socket:
                stack.callback((await serve_requests(path, operations.handlers())).close)
                stack.callback(path.unlink, missing_ok=True)
            gc.freeze()  # spares every full collection a walk through the imported libraries
            gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
            await self._run_periods()

    def _virtual_switch(self, name: str) -> VirtualSwitch:
        switches, schema = self._core.placement.switches, self._program.visible_table
        size = switches[name].capacity + sum(
            switches[r.remote].usable for r in switches[name].routes
        )
        table = DelegatedTable(name, schema, self._core, self._writer, self._ledger, self._journal)
        if self._config.group_by_packet_in:
            table.packet_ins = RecentPacketIns(schema.layout, self._program.p4info)
        parts = self._real[name], self._writer, self._journal, self._reconciler.defaults
        return VirtualSwitch(self._program, size, table, *parts)

    def _to_application(self, switch: str, message: p4r.StreamMessageResponse) -> None:
        if (recent := self._virtual[switch].table.packet_ins) and message.HasField("packet"):
            recent.add(message.packet)
        self._arbitrations[switch].tell_primary(message)

    async def _run_periods(self) -> None:
        period_s = self._config.period_s
        solving: asyncio.Future[Plan] | None = None
        while True:
            await asyncio.sleep(period_s - time.monotonic() % period_s)
            self._report_idle(await self._monitor.poll())
            self._reconciler.restore_sizes()
            await self._make(self._core.rescues(), lambda _: "its rules had lost their place")
            self._writer.history.end_period()
            self._report_degraded()
            snapshot = self._core.end_period(self._monitor.link_bits)
            if solving and not solving.done():
                continue
            solving = asyncio.ensure_future(asyncio.to_thread(self._planner.plan, snapshot))
            await asyncio.wait([solving], timeout=period_s)
            if not solving.done():
                log.warning("the planner is late; the last plan stays in force")
            elif error := solving.exception():
                log.error("the planner failed; the last plan stays in force", exc_info=error)
            else:
                await self._make(self._core.moves(solving.result()), partial(_planned, snapshot))

    async def _make(self, moves: Iterable[Move], why: Callable[[str], str]) -> None:
        for switch, edit in moves:
            try:
                # A move would only fail while an operator's client is the switch's primary.
                if self._real[switch].is_primary:
                    await self._writer.apply(switch, edit, why=why(switch))
            except P4Error as error:
                log.error("%s: a planned move failed: %s", switch, error.message)

    def _report_degraded(self) -> None:
        for name, switch in self._core.placement.real_switches().items():
            count = sum(len(lost.members) for lost in switch.lost)
            if count != self._degraded[name]:
                log.warning(
                    "%s: %d rules are degraded: in no table, their packets dropped", name, count
                )
                self._degraded[name] = count

    def _report_idle(self, idle: dict[str, list[PlacedRule]]) -> None:
        for name, rules in idle.items():
            for start in range(0, len(rules), _IDLE_ENTRIES_PER_MESSAGE):
                some = rules[start : start + _IDLE_ENTRIES_PER_MESSAGE]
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
    capacities = {name: switch.capacity for name, switch in config.switches.items()}
    links = [
        Link(Port(*link.ports[0]), Port(*link.ports[1]), link.mbps * 1e6) for link in config.links
    ]
    return Fabric(capacities, links, [n for n, s in config.switches.items() if not s.may_host])
