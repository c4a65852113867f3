"""What operators can ask of a running controller, through its status socket."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping

from p4delegate.errors import InputError, RunError
from p4delegate.p4runtime.notation import format_match, parse_match
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.admin.explanation import Explainer
from p4delegate.runtime.admin.history import History
from p4delegate.runtime.admin.status_socket import Handler, Json
from p4delegate.runtime.northbound.virtual_switch import VirtualSwitch
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.southbound.network import LiveNetwork

Switches = Mapping[str, VirtualSwitch]
_PAGE_WAIT_S = 10


class OperatorRequests:
    def __init__(
        self, network: LiveNetwork, journal: Journal, history: History, switches: Switches
    ) -> None:
        self.config, self.core, self.writer = network.config, network.core, network.writer
        self.table = network.program.visible_table
        self.journal, self.history, self.switches = journal, history, switches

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
                "fill": list(self.history.fill),
                "decisions": [each._asdict() for each in self.history.decisions],
            }

        return asyncio.run_coroutine_threadsafe(collect(), loop).result(_PAGE_WAIT_S)

    def _describe(self) -> Json:
        view, switches = self.core.view, {}
        states = dict.fromkeys(view.obstacles.drained, "drained")
        states |= dict.fromkeys(view.obstacles.down, "down")
        for name in self.switches:
            facts = {"state": states.get(name, "up"), "refused": self.history.refused[name]}
            switches[name] = facts | view.use(self.table.name, name)._asdict()
        delegations = [
            {
                "id": entry.delegation,
                "owner": entry.owner,
                "remote": entry.route.remote,
                "route": entry.route.switches,
                "region": format_match(self.table.layout, entry.match),
                "rules": rules,
                "bits_per_s": round(bits / self.config.period_s),
            }
            for entry, rules, bits in view.delegations()
            if entry.route.hops
        ]
        return {
            "planner": self.config.planner,
            "switches": switches,
            "delegations": delegations,
            "cut_links": sorted(link for link in view.obstacles.cut_links if link[0] < link[1]),
        }

    def _known(self, request: Json) -> str:
        if (name := str(request["switch"])) not in self.switches:
            raise InputError(f"{name} is not one of the switches: {', '.join(self.switches)}")
        return name

    @contextlib.asynccontextmanager
    async def _status(self, _: Json) -> AsyncIterator[Json]:
        yield self._describe()

    @contextlib.asynccontextmanager
    async def _explain(self, request: Json) -> AsyncIterator[Json]:
        name = self._known(request)
        try:
            match = parse_match(self.table.layout, request["match"])
        except ValueError as error:
            raise InputError(str(error)) from None
        async with self.writer.settled(name):
            explainer = Explainer(self.core.view, self.history, self.table, name)
            if request.get("is_packet"):
                answer = explainer.about_packets(match)
            else:
                answer = explainer.about_rule(match, request.get("priority"))
        yield answer

    @contextlib.asynccontextmanager
    async def _hold(self, _: Json) -> AsyncIterator[Json]:
        """Gives the applications' entries, and writes nothing until the caller hangs up."""
        async with self.writer.settled(*self.switches):
            down = self.core.view.obstacles.down
            yield {
                name: [each.SerializeToString().hex() for each in (*s.table.entries(), s.default)]
                for name, s in self.switches.items()
                if name not in down
            }

    @contextlib.asynccontextmanager
    async def _drain(self, request: Json) -> AsyncIterator[Json]:
        """The switch stays drained, across restarts too, until that is undone."""
        name, view = self._known(request), self.core.view
        with self.journal.transaction():
            self.journal.put_switch(name, is_drained=not request.get("undo"))
        self.core.set_drained(self.journal.drained())
        try:
            for owner, move in self.core.evacuate():
                await self.writer.apply(owner, move, why=f"{name} is being drained")
        except P4Error as error:
            raise RunError(error.message) from None
        through = [each for each in view.delegations() if name in each.entry.route.switches[1:]]
        yield {"remaining": sum(each.rules for each in through)}
