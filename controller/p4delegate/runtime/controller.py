"""Puts the live controller together."""

import asyncio
import contextlib
import logging
import signal
import sys
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import Any

import uvloop

from p4delegate.config import ControllerConfig
from p4delegate.core.events import Core
from p4delegate.errors import InputError, RunError
from p4delegate.from_settings import configured_links, core_options, fabric_of
from p4delegate.runtime.admin.history import History
from p4delegate.runtime.admin.page.server import serving
from p4delegate.runtime.admin.requests import OperatorRequests
from p4delegate.runtime.admin.status import Status
from p4delegate.runtime.admin.status_socket import Json, serving_requests
from p4delegate.runtime.garbage import collect_garbage
from p4delegate.runtime.members import Members
from p4delegate.runtime.metrics import Metrics
from p4delegate.runtime.periods import Periods
from p4delegate.runtime.persistence import backups
from p4delegate.runtime.persistence.charge import Charge
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.programs import Programs
from p4delegate.runtime.persistence.reconciler import Reconciler
from p4delegate.runtime.reload_checks import ReloadChecks
from p4delegate.runtime.reloading import Reloader
from p4delegate.runtime.southbound.cells import CellWatches
from p4delegate.runtime.southbound.converging import Converger
from p4delegate.runtime.southbound.link_watch import LinkWatch
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.writer import Writer
from p4delegate.runtime.states.availability import Availability

_FIRST_CONTACT_WAIT_S, _RESTART_WAIT_S, _SHUTDOWN_S = 60, 5, 1
_THREAD_TURN_S = 0.001  # each step of a call waits this long while a planner's thread is busy

log = logging.getLogger(__name__)


class Controller:
    def __init__(
        self,
        config: ControllerConfig,
        journal: Journal,
        read_config: Callable[[], ControllerConfig],
        *,
        takes_over: bool,
        overwrites: bool,
    ) -> None:
        switches: dict[str, RealSwitch] = {}
        links, metrics = configured_links(config), Metrics()
        core = Core(fabric_of(config, links), core_options(config), {}, journal.last_rule_id())
        availability = Availability(core, switches)
        availability.drain(journal.drained())
        cells = CellWatches()
        history = History(core.view, metrics)
        writer = Writer(core, switches, cells, history.note_outcome)
        converger = Converger(core, writer, switches)
        network = self.network = LiveNetwork(
            config, links, core, switches, availability, writer, converger, cells, metrics
        )
        self._journal, self._charge = journal, Charge(journal, switches, takes_over=takes_over)
        members = self._members = Members(network, journal, self._charge, history)
        self._periods = Periods(network, history, members.virtual, members.tell)
        for name, program in members.programs.at_the_start(journal).items():
            members.add(name, config.switches[name], program, overwrites=overwrites)
        self._links = LinkWatch(network, members.greeter)
        self._reconciler = Reconciler(network, journal, self._links)
        self._reloader = Reloader(
            read_config,
            network,
            members,
            self._reconciler,
            ReloadChecks(network, journal, self._charge, members, self._links),
        )
        self._status = Status(network, history, self._links, self._charge)
        self._requests = OperatorRequests(network, journal, history, members.virtual, self._status)
        self._restoring: asyncio.Future[bool] = asyncio.get_running_loop().create_future()

    async def run(self, hangups: asyncio.Event) -> bool:
        """Runs until a backup is to replace the journal. The switches go on forwarding.

        Returns whether that backup may overwrite the switches.
        """
        first_contact = self.network.switches.keys() - self._journal.switches()
        parts = self._reconcile_once_connected(), self._serve(first_contact, hangups)
        tasks: list[asyncio.Future[Any]] = [*map(asyncio.ensure_future, parts)]
        tasks += [self._members.failure, self._restoring]
        try:
            ended, _ = await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
            return bool(ended.pop().result())
        finally:
            for task in tasks:
                task.cancel()
            self.network.converger.close()
            await self._members.close()
            await asyncio.wait(tasks, timeout=_SHUTDOWN_S)

    async def _reconcile_once_connected(self) -> None:
        """Starting early would take the switches that are slow to connect for dead."""
        is_restart = self.network.switches.keys() <= self._journal.switches()
        supervisors = self._members.supervisors.values()
        answers = [asyncio.create_task(each.has_answered.wait()) for each in supervisors]
        try:
            await asyncio.wait(
                answers, timeout=_RESTART_WAIT_S if is_restart else _FIRST_CONTACT_WAIT_S
            )
        finally:
            for answer in answers:
                answer.cancel()
        self.network.writer.suspects.report(self.network.switches)
        await asyncio.gather(self._reconciler.run(), self._links.run())

    async def _serve(self, first_contact: set[str], hangups: asyncio.Event) -> None:
        config, switches = self.network.config, self.network.switches
        await self._reconciler.has_begun.wait()
        # Those that have not answered come first, since the others only wait for them.
        for name in sorted(sorted(first_contact), key=self._charge.has_judged):
            real = switches[name]
            if not real.is_up:
                raise RunError(f"{name} at {real.config.switch_address}: {real.problem}")
        self._charge.has_started = True
        self._charge.takes_over = False
        backups.end_permission_to_overwrite(self._journal.path)
        for name in switches:
            await self._members.serve(name)
        async with contextlib.AsyncExitStack() as stack:
            if config.page_port:
                state = partial(self._status.for_the_page, asyncio.get_running_loop())
                metrics = self.network.metrics.registry
                stack.enter_context(serving(config.page_port, state, metrics, config.owner_uid))
                log.info("the live page is at http://127.0.0.1:%d", config.page_port)
            if path := config.status_socket:
                own = {"reload": self._reload, "restore": self._restore, "check": self._check}
                handlers = self._requests.handlers() | own
                await stack.enter_async_context(serving_requests(path, handlers))
            await asyncio.gather(self._periods.run(self._each_period), self._reload_on(hangups))

    def _each_period(self) -> None:
        self._reconciler.forgive()
        self._charge.spread()

    async def _reload_on(self, hangups: asyncio.Event) -> None:
        while await hangups.wait():
            hangups.clear()
            with contextlib.suppress(InputError, RunError):  # the log and the status have it
                await self._reloader.reload(overwrites=False)

    @contextlib.asynccontextmanager
    async def _reload(self, request: Json) -> AsyncIterator[Json]:
        changes = await self._reloader.reload(overwrites=bool(request.get("overwrites")))
        yield {"changes": changes} | self._status.now()

    @contextlib.asynccontextmanager
    async def _check(self, _: Json) -> AsyncIterator[Json]:
        await self._reconciler.check_links()
        links = self.network.links
        sizes = await asyncio.gather(*map(self._links.largest_frame, links))
        yield self._status.now() | {"largest_frames": sizes}

    @contextlib.asynccontextmanager
    async def _restore(self, request: Json) -> AsyncIterator[Json]:
        """The caller has staged a backup, and hangs up once it has the answer."""
        overwrites = bool(request.get("overwrites"))
        if self._charge.lost:
            raise RunError(f"this controller {self._charge.lost}")
        with contextlib.closing(Journal(backups.staged_path(self._journal.path))) as backup:
            Programs(self.network.config).at_the_start(backup)
            if not overwrites:
                backups.check_nothing_is_lost(self._journal, backup)
        self._journal.is_being_replaced = True
        try:
            yield {}
        finally:
            if not self._restoring.done():
                self._restoring.set_result(overwrites)


def run_controller(
    config: ControllerConfig,
    read_config: Callable[[], ControllerConfig] | None = None,
    *,
    takes_over: bool = False,
    overwrites: bool = False,
) -> None:
    """Runs until SIGINT or SIGTERM. `config` comes from `load_config`, and SIGHUP reads it anew."""

    async def run(hangups: asyncio.Event) -> None:
        assert config.journal
        current = config
        may_take_over = takes_over
        may_overwrite = overwrites
        while True:
            with contextlib.closing(Journal(config.journal)) as journal:
                controller = Controller(
                    current,
                    journal,
                    read_config or (lambda: config),
                    takes_over=may_take_over,
                    overwrites=may_overwrite or backups.has_permission_to_overwrite(journal),
                )
                may_overwrite = await controller.run(hangups)
            current = controller.network.config
            may_take_over = False
            log.info("restoring a backup")
            try:
                backups.put_in_place(config.journal)
            except OSError as error:  # the command was interrupted, and took its copy away
                log.error("the backup was not restored: %s", error)
                may_overwrite = False

    async def main() -> None:
        loop, hangups = asyncio.get_running_loop(), asyncio.Event()
        collecting = asyncio.ensure_future(collect_garbage())
        running = asyncio.ensure_future(run(hangups))
        loop.add_signal_handler(signal.SIGHUP, hangups.set)
        for number in signal.SIGINT, signal.SIGTERM:
            loop.add_signal_handler(number, running.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await running
        collecting.cancel()

    sys.setswitchinterval(_THREAD_TURN_S)
    uvloop.run(main())
