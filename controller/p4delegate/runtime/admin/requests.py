"""What operators can ask of a running controller, through its status socket."""

import contextlib
from collections.abc import AsyncIterator, Iterable, Mapping

from p4delegate.errors import InputError, RunError
from p4delegate.model.match import Match
from p4delegate.p4runtime.notation import parse_match
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate.runtime.admin.explanation import Explainer
from p4delegate.runtime.admin.held_rules import packed
from p4delegate.runtime.admin.history import History
from p4delegate.runtime.admin.status import Status
from p4delegate.runtime.admin.status_socket import Handler, Json
from p4delegate.runtime.northbound.virtual_switch import VirtualSwitch
from p4delegate.runtime.northbound.virtual_table import VirtualTable
from p4delegate.runtime.persistence.entities import count_entries
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.sharing_checks import who_drops_shared_entries
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import OVERRULED
from p4delegate.runtime.states.switches import SwitchState

Switches = Mapping[str, VirtualSwitch]


class OperatorRequests:
    def __init__(
        self,
        network: LiveNetwork,
        journal: Journal,
        history: History,
        switches: Switches,
        status: Status,
    ) -> None:
        self.network, self.core, self.writer = network, network.core, network.writer
        self.journal, self.history, self.switches, self.status = journal, history, switches, status

    def handlers(self) -> dict[str, Handler]:
        return {
            "status": self._status,
            "hold": self._hold,
            "drain": self._drain,
            "explain": self._explain,
            "look_up": self._look_up,
            "classes": self._classes,
        }

    def _known(self, request: Json) -> str:
        if (name := str(request["switch"])) not in self.switches:
            raise InputError(f"{name} is not one of the switches: {', '.join(self.switches)}")
        return name

    @contextlib.asynccontextmanager
    async def _status(self, _: Json) -> AsyncIterator[Json]:
        yield self.status.now()

    @contextlib.asynccontextmanager
    async def _explain(self, request: Json) -> AsyncIterator[Json]:
        name = self._known(request)
        async with self.writer.settled(name):
            table = self._meant(name, request.get("table"), request["match"])
            match = _match_in(request, table)
            if request.get("is_packet"):
                answer = self._explainer(table).about_packets(match)
            else:
                answer = self._explainer(table).about_rule(match, request.get("priority"))
        yield answer

    @contextlib.asynccontextmanager
    async def _look_up(self, request: Json) -> AsyncIterator[Json]:
        """Gives the entry that wins a key, serialised and in hexadecimal; or None."""
        name = self._known(request)
        async with self.writer.settled(name):
            table = self._meant(name, request["table"], request["match"])
            rules = self.core.view.covering(table.woven.key, name, _match_in(request, table))
            entry = table.reads.entry_of(rules[0]).SerializeToString().hex() if rules else None
        yield {"entry": entry}

    @contextlib.asynccontextmanager
    async def _classes(self, request: Json) -> AsyncIterator[Json]:
        """Gives each class that has an action on a switch, or None if the table is not shared."""
        name = self._known(request)
        table = self._meant(name, request["table"], ()).woven
        classes = list(self.core.view.classes(table.key, name).items())
        yield {"classes": classes if table.classes else None}

    @contextlib.asynccontextmanager
    async def _hold(self, _: Json) -> AsyncIterator[Json]:
        """Gives programs and rules, and writes nothing until the caller hangs up."""
        async with self.writer.settled(*self.switches):
            switches = {}
            numbers: dict[Program, int] = {}
            for name in filter(self._may_be_forwarding, self.switches):
                tables = {each.woven.key: await self._held(each) for each in self._tables(name)}
                number = numbers.setdefault(self.network.switches[name].program, len(numbers))
                switches[name] = {
                    "program": number,
                    "is_down": name in self.core.view.obstacles.down,
                    "tables": tables,
                }
            programs = [program.encoded.hex() for program in numbers]
            with_rules = [
                name
                for name in self.switches
                if self._has_rules(name) or self._has_other_entries(name)
            ]
            yield {
                "switches": switches,
                "programs": programs,
                "with_rules": with_rules,
                "config": self.network.config.model_dump(mode="json"),
                "links": [link[:2] for link in self.network.links],
                "failed_checks": self.status.failed_checks(),
            }

    async def _held(self, table: VirtualTable) -> Json:
        """Returns a table's rules and its default entry. With an action profile, that is empty."""
        rules = self.core.view.rules(table.woven.key, table.switch)
        held = {"rules": await packed(rules, table.reads.action_of), "default": ""}
        if not table.schema.profile_id:
            held["default"] = self.switches[table.switch].default(table).SerializeToString().hex()
        return held

    def _has_rules(self, switch: str) -> bool:
        return any(self.core.view.count(t, switch) for t in self.core.view.tables(switch))

    def _has_other_entries(self, switch: str) -> bool:
        """Returns whether the switch has entries in tables that are not delegated."""
        program = self.network.switches[switch].program
        others = program.schemas.keys() - program.tables.keys()
        return any(count_entries(self.journal, switch, number) for number in others)

    def _may_be_forwarding(self, switch: str) -> bool:
        if switch not in self.core.view.obstacles.down:
            return True
        tables = (table.woven for table in self._tables(switch) if not table.schema.profile_id)
        is_known = all((switch, table.key) in self.network.defaults for table in tables)
        return is_known and self.network.switches[switch].state is SwitchState.SHUT_OUT

    def _tables(self, switch: str) -> list[VirtualTable]:
        known = {table.key for table in self.network.tables(switch)}
        return [each for each in self.switches[switch].tables.values() if each.woven.key in known]

    def _explainer(self, table: VirtualTable) -> Explainer:
        return Explainer(
            self.core.view, self.history, table.woven, table.switch, table.reads.action_of
        )

    def _meant(self, switch: str, name: str | None, fields: Iterable[str]) -> VirtualTable:
        """The table of that name; without one, the only table that has the fields."""
        program, tables = self.network.switches[switch].program, self._tables(switch)
        if name:
            schema = next((t for t in program.schemas.values() if name in (t.name, t.alias)), None)
            if schema is None:
                raise InputError(f"{switch} has no table {name}")
            if schema.name in program.reasons:
                raise InputError(f"{name} is not delegated, since {program.reasons[schema.name]}")
            tables = [table for table in tables if table.schema.id == schema.id]
        fitting = [t for t in tables if all(field in t.schema.layout for field in fields)] or tables
        if len(fitting) != 1:
            names = ", ".join(table.schema.alias for table in fitting) or "it has no delegated one"
            raise InputError(f"{switch}: choose a table with --table: {names}")
        return fitting[0]

    @contextlib.asynccontextmanager
    async def _drain(self, request: Json) -> AsyncIterator[Json]:
        """The switch stays drained, across restarts too, until that is undone."""
        name, view = self._known(request), self.core.view
        with self.journal.transaction():
            self.journal.put_switch(name, is_drained=not request.get("undo"))
        self.network.availability.drain(self.journal.drained())
        try:
            await self.network.converger.finish_what_is_urgent()
        except P4Error as error:
            raise RunError(error.message) from None
        await self.writer.suspects.in_step.wait()
        if not request.get("undo") and (users := self._unseen_users(name)):
            causes = (f"{each} is down ({self.network.switches[each].problem})" for each in users)
            raise RunError(
                f"{name} may still carry rules or detours that cannot be moved now:"
                f" {', '.join(causes)}. They leave once that is mended"
            )
        through = [each for each in view.delegations() if name in each.route.switches[1:]]
        owners = set() if request.get("undo") else {each.owner for each in through}
        needed = owners | {d.route.remote for d in view.delegations() if d.owner in owners}
        real = self.network.switches
        if overruled := sorted(n for n in needed & real.keys() if not real[n].is_primary):
            causes = (f"{each} takes no writes ({OVERRULED})" for each in overruled)
            raise RunError(
                f"{name} still carries rules or detours that cannot be moved now:"
                f" {', '.join(causes)}. They leave once that is mended"
            )
        dropping = None if request.get("undo") else who_drops_shared_entries(self.network)
        if dropping:
            raise RunError(f"{name} is marked as drained, but {dropping}")
        # Several members' aggregation rules lead to the same entries of a shared table.
        remaining = {(each.table, each.id): each.rules for each in through}
        yield {"remaining": sum(remaining.values())}

    def _unseen_users(self, name: str) -> list[str]:
        """The switches that are down, and may yet be sending packets to this one."""
        real, down = self.network.switches, self.core.view.obstacles.down
        permits = self.writer.permits
        routes = [route for each in real.values() for _, route in permits.guests_of_the_dead(each)]
        users = {route.remote for route in routes if name in route.switches[:-1]}
        never_read = {each for each in down if not real[each].times_prepared}
        users.update(each for each in down if never_read - {each} and self._has_rules(each))
        return sorted(users - {name})


def _match_in(request: Json, table: VirtualTable) -> Match:
    try:
        return parse_match(table.schema.layout, request["match"])
    except ValueError as error:
        raise InputError(str(error)) from None
