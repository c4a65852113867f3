"""What operators can ask of a running controller, through its status socket."""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

from p4delegate.core.core import Core
from p4delegate.errors import RunError
from p4delegate.model.match import KeyLayout
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.config import ControllerConfig
from p4delegate.runtime.journal import Journal
from p4delegate.runtime.report import Handler, Json, describe_placement
from p4delegate.runtime.virtual_switch import VirtualSwitch
from p4delegate.runtime.writer import Writer


@dataclass(frozen=True, slots=True)
class Operations:
    config: ControllerConfig
    layout: KeyLayout
    core: Core
    writer: Writer
    journal: Journal
    switches: Mapping[str, VirtualSwitch]

    def handlers(self) -> dict[str, Handler]:
        return {"status": self._status, "hold": self._hold, "drain": self._drain}

    @contextlib.asynccontextmanager
    async def _status(self, _: Json) -> AsyncIterator[Json]:
        placement = describe_placement(self.core.placement, self.layout, self.config.period_s)
        yield {"planner": self.config.planner, **placement}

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
                await self.writer.apply(owner, edit)
        except P4Error as error:
            raise RunError(error.message) from None
        through = [d for d in placement.delegations.values() if name in d.route.switches[1:]]
        yield {"remaining": sum(len(delegation.members) for delegation in through)}
