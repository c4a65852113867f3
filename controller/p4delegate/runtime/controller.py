"""Puts the live controller together, and runs its periods."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import signal
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from functools import partial

import uvloop
from finsy.proto import p4r

from p4delegate.core.core import Core
from p4delegate.core.placement import PlacedRule
from p4delegate.model.fabric import Fabric, Link, Port
from p4delegate.p4runtime.arbitration import Arbitration
from p4delegate.p4runtime.server import serve
from p4delegate.p4runtime.status import P4Error
from p4delegate.planners import core_options, make_planner
from p4delegate.planning.forecast import TrendForecaster
from p4delegate.planning.snapshot import Plan
from p4delegate.runtime.config import ControllerConfig
from p4delegate.runtime.delegated_table import DelegatedTable
from p4delegate.runtime.detour import EntryEncoder
from p4delegate.runtime.ledger import Ledger
from p4delegate.runtime.monitor import Monitor
from p4delegate.runtime.packet_ins import RecentPacketIns
from p4delegate.runtime.program import Program
from p4delegate.runtime.report import Json, describe_placement, serve_requests
from p4delegate.runtime.southbound import RealSwitch
from p4delegate.runtime.virtual_switch import VirtualSwitch
from p4delegate.runtime.writer import Writer

_IDLE_ENTRIES_PER_MESSAGE = 500
_ALLOCATIONS_PER_COLLECTION = 20_000

log = logging.getLogger(__name__)


class Controller:
    def __init__(self, config: ControllerConfig) -> None:
        self._config = config
        program = self._program = Program.load(config.program)
        self._fabric = _fabric(config)
        layout = program.visible_table.layout
        options = replace(core_options(config, layout), pinned=config.pinned_regions(layout))
        self._core = Core(self._fabric, options, TrendForecaster(config.look_ahead))
        self._planner = make_planner(config)
        self._arbitrations = {n: Arbitration(s.device_id) for n, s in config.switches.items()}
        self._real = {
            name: RealSwitch(name, switch, partial(self._to_application, name))
            for name, switch in config.switches.items()
        }
        self._encoder = EntryEncoder(program)
        self._ledger = Ledger()
        self._writer = Writer(self._core, self._real, self._encoder, self._ledger)
        self._monitor = Monitor(
            program, self._fabric, self._core.placement, self._real, self._ledger, config.period_s
        )
        self._virtual = {name: self._virtual_switch(name) for name in config.switches}

    async def run(self, on_ready: Callable[[], None]) -> None:
        """Until cancelled. The switches go on forwarding afterwards."""
        async with contextlib.AsyncExitStack() as stack:
            for real in self._real.values():
                stack.push_async_callback(real.close)
            await asyncio.gather(*map(self._take_over, self._real.values()))
            for name, switch in self._config.switches.items():
                server = await serve(self._virtual[name], self._arbitrations[name], switch.address)
                stack.push_async_callback(server.stop, None)
                log.info("%s is served at %s, as device %d", name, switch.address, switch.device_id)
            if path := self._config.status_socket:
                handlers = {"status": self._status, "hold": self._hold}
                stack.callback((await serve_requests(path, handlers)).close)
                stack.callback(path.unlink, missing_ok=True)
            gc.freeze()  # spares every full collection a walk through the imported libraries
            gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
            on_ready()
            await self._run_periods()

    def _virtual_switch(self, name: str) -> VirtualSwitch:
        switches = self._core.placement.switches
        size = switches[name].capacity + sum(
            switches[r.remote].usable for r in switches[name].routes
        )
        schema = self._program.visible_table
        table = DelegatedTable(name, schema, self._core, self._writer, self._ledger)
        if self._config.group_by_packet_in:
            table.packet_ins = RecentPacketIns(schema.layout, self._program.p4info)
        return VirtualSwitch(self._program, size, table, self._real[name])

    def _to_application(self, switch: str, message: p4r.StreamMessageResponse) -> None:
        if (recent := self._virtual[switch].table.packet_ins) and message.HasField("packet"):
            recent.add(message.packet)
        self._arbitrations[switch].tell_primary(message)

    async def _take_over(self, real: RealSwitch) -> None:
        ends = [port for link in self._fabric.links for port in (link.a, link.b)]
        setup = [self._encoder.trust_port(end.number) for end in ends if end.switch == real.name]
        pipeline = self._program.for_switch(self._fabric.capacities[real.name])
        await real.take_over(self._config.election_id, pipeline, setup)
        await self._virtual[real.name].learn_default()

    async def _run_periods(self) -> None:
        period_s = self._config.period_s
        solving: asyncio.Future[Plan] | None = None
        while True:
            await asyncio.sleep(period_s - time.monotonic() % period_s)
            self._report_idle(await self._monitor.poll())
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
                await self._follow(solving.result())

    async def _follow(self, plan: Plan) -> None:
        for switch, edit in self._core.moves(plan):
            try:
                await self._writer.apply(switch, edit)
            except P4Error as error:
                log.error("%s: a planned move failed: %s", switch, error.message)

    def _report_idle(self, idle: dict[str, list[PlacedRule]]) -> None:
        for name, rules in idle.items():
            for start in range(0, len(rules), _IDLE_ENTRIES_PER_MESSAGE):
                some = rules[start : start + _IDLE_ENTRIES_PER_MESSAGE]
                notification = self._virtual[name].table.idle_entries(some)
                message = p4r.StreamMessageResponse(idle_timeout_notification=notification)
                self._arbitrations[name].tell_primary(message)

    @contextlib.asynccontextmanager
    async def _status(self, _: Json) -> AsyncIterator[Json]:
        layout = self._program.visible_table.layout
        placement = describe_placement(self._core.placement, layout, self._config.period_s)
        yield {"planner": self._config.planner, **placement}

    @contextlib.asynccontextmanager
    async def _hold(self, _: Json) -> AsyncIterator[Json]:
        """Gives the applications' entries, and writes nothing until the caller hangs up."""
        async with self._writer.holding(*self._virtual):
            entries = {n: [*v.table.entries(), v.default] for n, v in self._virtual.items()}
            yield {n: [each.SerializeToString().hex() for each in e] for n, e in entries.items()}


def run_controller(config: ControllerConfig, on_ready: Callable[[], None] = lambda: None) -> None:
    """Runs until SIGINT or SIGTERM."""

    async def main() -> None:
        running = asyncio.ensure_future(Controller(config).run(on_ready))
        for number in signal.SIGINT, signal.SIGTERM:
            asyncio.get_running_loop().add_signal_handler(number, running.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await running

    uvloop.run(main())


def _fabric(config: ControllerConfig) -> Fabric:
    capacities = {name: switch.capacity for name, switch in config.switches.items()}
    links = [
        Link(Port(*link.ports[0]), Port(*link.ports[1]), link.mbps * 1e6) for link in config.links
    ]
    return Fabric(capacities, links, [n for n, s in config.switches.items() if not s.may_host])
