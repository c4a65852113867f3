"""Does each owner's background work: the core's steps, and the grace periods between them.

A step holds its home switch for one batch of writes. A grace period holds nothing, so that no
application's write waits for a move, however long the links are.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from p4delegate.core.events import Core, Outcome
from p4delegate.model.writes import Grace
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.slices import give_way_after
from p4delegate.runtime.southbound.probes import DetourError
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.writer import Event, Writer

log = logging.getLogger(__name__)


class Converger:
    """Has a task for each owner that has work to do."""

    def __init__(self, core: Core, writer: Writer, switches: Mapping[str, RealSwitch]) -> None:
        self._core = core
        self._writer = writer
        self._switches = switches
        self._tasks: dict[tuple[str, str], asyncio.Task[None]] = {}
        self._pauses = defaultdict[tuple[str, str], Backoff](Backoff)
        self._down = core.view.obstacles.down
        self._cut_ports = core.view.obstacles.cut_ports

    def wake(self) -> None:
        """Starts the work of the owners that may have some."""
        obstacles = self._core.view.obstacles
        if (obstacles.down, obstacles.cut_ports) != (self._down, self._cut_ports):
            self._down = obstacles.down
            self._cut_ports = obstacles.cut_ports
            self._pauses.clear()  # that explains their failures, and degraded rules cannot wait
        self._tasks = {place: task for place, task in self._tasks.items() if not task.done()}
        for place in self._owners():
            if place not in self._tasks and not self._pauses[place].is_waiting:
                self._tasks[place] = asyncio.create_task(self._work_in_the_background(*place))

    def close(self) -> None:
        """Ends all work."""
        for task in self._tasks.values():
            task.cancel()

    async def finish_what_is_urgent(self, table: str | None = None) -> None:
        """Returns once no further rule can be evacuated or restored. Raises `P4Error`."""
        suspects = self._writer.suspects
        has_worked = True
        while has_worked or not suspects.in_step.is_set():
            await suspects.in_step.wait()
            has_worked = False
            for place in (each for each in self._owners() if table in (None, each[0])):
                has_worked |= await self._work(*place, only_what_is_urgent=True)

    async def fill(self, table: str, switch: str) -> None:
        """Restores the rules of a switch that the reconciler has taken up. Raises `P4Error`."""
        await self._work(table, switch, only_what_is_urgent=True, is_taken_up=True)

    async def try_to(
        self, table: str, switch: str, event: Event, *, is_taken_up: bool = False
    ) -> Outcome | None:
        """Has an event happen, unless one of the owner's switches is in doubt, or is not ours."""
        writer = self._writer
        async with writer.locks.holding({switch}):
            if not self._is_ready(table, switch, is_taken_up=is_taken_up):
                return None
            outcome = writer.happen(table, event)
            await writer.carry_out(switch, outcome)
            return outcome

    def _owners(self) -> list[tuple[str, str]]:
        view = self._core.view
        owners = ((table, name) for table, its in view.switches().items() for name in sorted(its))
        return [each for each in owners if view.has_work(*each)]

    def _is_ready(self, table: str, switch: str, *, is_taken_up: bool) -> bool:
        """A write would only fail while an operator's client is a switch's primary."""
        avoided = self._writer.suspects.switches(table, even_if_taken_up=not is_taken_up)
        avoided.update(
            n for n, real in self._switches.items() if not (real.is_up and real.is_primary)
        )
        return self._writer.is_ready(table, switch, avoided - self._core.view.obstacles.down)

    async def _work_in_the_background(self, table: str, switch: str) -> None:
        try:
            await self._work(table, switch, only_what_is_urgent=False)
        except P4Error as error:
            pause_s = self._pauses[table, switch].fail()
            log.error("%s: a move failed, and the next waits %g s: %s", switch, pause_s, error)
        except Exception:  # the writer has had the core built afresh
            self._pauses[table, switch].fail()
            log.exception("%s: a move failed", switch)

    async def _work(
        self, table: str, switch: str, *, only_what_is_urgent: bool, is_taken_up: bool = False
    ) -> bool:
        """Takes steps until there is none left. Returns whether there were any."""
        try_to = partial(self.try_to, table, switch, is_taken_up=is_taken_up)
        has_worked = False
        step_s = 0.0

        def step() -> Outcome:
            nonlocal step_s
            began = time.monotonic()
            outcome = self._core.converge(table, switch, only_what_is_urgent=only_what_is_urgent)
            step_s = time.monotonic() - began
            return outcome

        while outcome := await try_to(step):
            is_ready = self._is_ready(table, switch, is_taken_up=is_taken_up)
            if period := self._core.begin_grace(table, switch) if is_ready else None:
                await self._writer.until_in_force(table, switch)
                if not self._is_ready(table, switch, is_taken_up=is_taken_up):
                    break  # one of those has failed
                if not await self._wait(period.wait):
                    continue
                await try_to(partial(self._core.end_grace, period))
            if not (outcome.why or (period and period.moves)):
                break
            has_worked = True
            await give_way_after(step_s)
        return has_worked

    async def _wait(self, grace: Grace) -> bool:
        """Returns False if a route has broken meanwhile. Its page must be given up first."""
        fabric = self._core.view.fabric
        try:
            await self._writer.wait(grace)
        except KeyError:
            if self._core.view.fabric is fabric:
                raise
            return False  # a reload has removed a link or a switch from under a late probe
        except P4Error as error:
            if not all(map(self._core.view.works, grace.routes)):
                return False
            if isinstance(error, DetourError):
                self._writer.suspects.report((), error)
            raise
        return True
