"""What operators can ask of a running controller, through its status socket."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

from p4delegate.core.core import Core
from p4delegate.errors import InputError, RunError
from p4delegate.model.values import parse_match
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.config import ControllerConfig
from p4delegate.runtime.explanation import best_rule, describe, explain
from p4delegate.runtime.journal import Journal
from p4delegate.runtime.report import Handler, Json, describe_placement
from p4delegate.runtime.virtual_switch import VirtualSwitch
from p4delegate.runtime.writer import Writer

_PAGE_WAIT_S = 10


@dataclass(frozen=True, slots=True)
class Operations:
    config: ControllerConfig
    table: TableSchema
    core: Core
    writer: Writer
    journal: Journal
    switches: Mapping[str, VirtualSwitch]

    def handlers(self) -> dict[str, Handler]:
        return {
            "status": self._status,
            "hold": self._hold,
            "drain": self._drain,
            "explain": self._explain,
        }

    def page_state(self, loop: asyncio.AbstractEventLoop) -> Json:
        """For a thread other than the controller's `loop`."""

        async def collect() -> Json:
            links = {tuple(sorted(name for name, _ in link.ports)) for link in self.config.links}
            return self._describe() | {
                "links": sorted(links),
                "fill": list(self.writer.history.fill),
                "decisions": [each._asdict() for each in self.writer.history.decisions],
            }

        return asyncio.run_coroutine_threadsafe(collect(), loop).result(_PAGE_WAIT_S)

    def _describe(self) -> Json:
        status = describe_placement(self.core.placement, self.table.layout, self.config.period_s)
        for name, switch in status["switches"].items():
            switch["refused"] = self.writer.history.refused[name]
        return {"planner": self.config.planner, **status}

    @contextlib.asynccontextmanager
    async def _status(self, _: Json) -> AsyncIterator[Json]:
        yield self._describe()

    @contextlib.asynccontextmanager
    async def _explain(self, request: Json) -> AsyncIterator[Json]:
        if (name := request["switch"]) not in self.switches:
            raise InputError(f"{name}: the controller has no such switch")
        try:
            match = parse_match(self.table.layout, request["match"])
        except ValueError as error:
            raise InputError(str(error)) from None
        async with self.writer.settled(name):
            switch, history = self.core.placement.switches[name], self.writer.history
            if request.get("is_packet"):
                answer = describe(best_rule(switch, match), self.table, history)
            else:
                answer = explain(switch, match, request.get("priority"), self.table, history)
        yield answer

    @contextlib.asynccontextmanager
    async def _hold(self, _: Json) -> AsyncIterator[Json]:
        """Gives the applications' entries, and writes nothing until the caller hangs up."""
        async with self.writer.settled(*self.switches):
            down = self.core.placement.reach.obstacles.down
            yield {
                name: [each.SerializeToString().hex() for each in (*s.table.entries(), s.default)]
                for name, s in self.switches.items()
                if name not in down
            }

    @contextlib.asynccontextmanager
    async def _drain(self, request: Json) -> AsyncIterator[Json]:
        """The switch stays drained, across restarts too, until that is undone."""
        name, is_drained, placement = (
            request["switch"],
            not request.get("undo"),
            self.core.placement,
        )
        if name not in self.journal.switches():
            raise RunError(f"{name}: the controller has no such switch")
        with self.journal.transaction():
            self.journal.put_switch(name, is_drained=is_drained)
        others = placement.reach.obstacles.drained - {name}
        placement.reach.update(drained=others | {name} if is_drained else others)
        try:
            for owner, edit in self.core.rescues():
                await self.writer.apply(owner, edit, why=f"{name} is being drained")
        except P4Error as error:
            raise RunError(error.message) from None
        through = [d for d in placement.delegations.values() if name in d.route.switches[1:]]
        yield {"remaining": sum(len(delegation.members) for delegation in through)}
