"""Puts the live controller together."""

import asyncio
import contextlib
import gc
import logging
import signal
from functools import partial

import uvloop
from finsy.proto import p4r

from p4delegate.config import ControllerConfig
from p4delegate.core.events import Core
from p4delegate.errors import RunError
from p4delegate.from_settings import core_options
from p4delegate.model.fabric import Fabric, Link, Port
from p4delegate.p4runtime.arbitration import Arbitration
from p4delegate.p4runtime.server import serve
from p4delegate.runtime.admin.history import History
from p4delegate.runtime.admin.page.server import serving
from p4delegate.runtime.admin.requests import OperatorRequests
from p4delegate.runtime.admin.status_socket import serve_requests
from p4delegate.runtime.northbound.virtual_switch import VirtualSwitch
from p4delegate.runtime.periods import Periods
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.programs import Programs
from p4delegate.runtime.persistence.reconciler import Reconciler
from p4delegate.runtime.persistence.reconnection import Supervisor
from p4delegate.runtime.southbound.link_watch import LinkWatch
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.rule_counters import RuleCounters
from p4delegate.runtime.southbound.writer import Writer

_FIRST_CONTACT_WAIT_S, _RESTART_WAIT_S, _SHUTDOWN_S = 60, 5, 1
_IDS_FROM_0 = "; for ids from 0, use `p4delegate up --tutorials`, or device_id in the config"
_ALLOCATIONS_PER_COLLECTION = 20_000

log = logging.getLogger(__name__)


class Controller:
    def __init__(self, config: ControllerConfig, journal: Journal) -> None:
        self._config, self._journal = config, journal
        programs = Programs(config)
        self._real = {
            name: RealSwitch(
                name, config.switches[name], program, partial(self._to_application, name)
            )
            for name, program in programs.at_the_start(journal).items()
        }
        core = Core(_fabric(config), core_options(config), {}, journal.last_rule_id())
        core.set_drained(journal.drained())
        counters = RuleCounters(
            core.view, lambda e: self._real[e.owner].program.by_key[e.table].added_bytes
        )
        history = self._history = History(core.view)
        writer = self._writer = Writer(core.view, self._real, counters, history.note_steps)
        network = self._network = LiveNetwork(config, core, self._real, writer, counters)
        self._links = LinkWatch(core, self._real, partial(writer.suspects.report, ()))
        self._reconciler = Reconciler(network, journal, self._links)
        self._supervisors = [Supervisor(each, network, journal) for each in self._real.values()]
        self._arbitrations = {
            n: Arbitration(s.device_id, _IDS_FROM_0) for n, s in config.switches.items()
        }
        self._virtual: dict[str, VirtualSwitch] = {}
        self._open_switch = partial(
            VirtualSwitch, network, journal, programs, on_refusal=history.note_refusal
        )
        self._periods = Periods(network, history, self._virtual, self._to_application)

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
        self._writer.suspects.report(self._real)
        await asyncio.gather(self._reconciler.run(), self._links.run(self._config.period_s / 2))

    async def _serve(self, first_contact: set[str]) -> None:
        config = self._config
        await self._reconciler.has_begun.wait()
        for real in (self._real[name] for name in sorted(first_contact)):
            if not real.is_up:
                raise RunError(f"{real.name} at {real.config.switch_address}: {real.problem}")
        self._virtual |= {each.real.name: self._open_switch(each) for each in self._supervisors}
        async with contextlib.AsyncExitStack() as stack:
            tls = config.tls.for_server() if config.tls else None
            for name, switch in config.switches.items():
                device, arbitration = self._virtual[name], self._arbitrations[name]
                server = await serve(device, arbitration, switch.address, tls, device.held_up)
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
            await self._periods.run(self._reconciler.forgive)

    def _to_application(self, switch: str, message: p4r.StreamMessageResponse) -> None:
        if (
            self._config.group_by_packet_in
            and switch in self._virtual
            and message.HasField("packet")
        ):
            for recent in filter(
                None, (t.packet_ins for t in self._virtual[switch].tables.values())
            ):
                recent.add(message.packet)
        self._arbitrations[switch].tell_primary(message)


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


def _fabric(config: ControllerConfig) -> Fabric:
    links = [
        Link(Port(*link.ports[0]), Port(*link.ports[1]), link.mbps * 1e6) for link in config.links
    ]
    barred = [name for name, switch in config.switches.items() if not switch.may_host]
    software = [name for name, switch in config.switches.items() if switch.software]
    return Fabric(config.switches, links, barred, software)
