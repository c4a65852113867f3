"""What operators can ask of a running controller, through its status socket."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable, Mapping

from finsy.proto import p4r

from p4delegate.core.view import TableUse
from p4delegate.errors import InputError, RunError
from p4delegate.p4runtime.notation import format_match, parse_match
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate.runtime.admin.explanation import Explainer
from p4delegate.runtime.admin.history import History
from p4delegate.runtime.admin.status_socket import Handler, Json
from p4delegate.runtime.northbound.virtual_switch import VirtualSwitch
from p4delegate.runtime.northbound.virtual_table import VirtualTable
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.southbound.network import LiveNetwork, Recovering
from p4delegate.runtime.southbound.real_switch import OVERRULED
from p4delegate.runtime.southbound.suspects import ALL_TABLES

Switches = Mapping[str, VirtualSwitch]
_PAGE_WAIT_S = 10


class OperatorRequests:
    def __init__(
        self, network: LiveNetwork, journal: Journal, history: History, switches: Switches
    ) -> None:
        self.config, self.core, self.writer = network.config, network.core, network.writer
        self.network = network
        self.journal, self.history, self.switches = journal, history, switches

    def handlers(self) -> dict[str, Handler]:
        return {
            "status": self._status,
            "hold": self._hold,
            "drain": self._drain,
            "explain": self._explain,
            "hits": self._hits,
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
        view, switches, delegations = self.core.view, {}, []
        states = dict.fromkeys(view.obstacles.drained, "drained")
        states |= {name: "recovering" for name in self.switches if self._has_to_wait(name)}
        states |= dict.fromkeys(self._not_forwarding(), "down")
        for name in self.switches:
            uses = {
                t.visible.name: self._use(t.key, name)._asdict()
                | self.network.traffic.tables[name, t.key].facts()
                for t in self.network.tables(name)
            }
            totals = {count: sum(use[count] for use in uses.values()) for count in TableUse._fields}
            facts: Json = {"state": states.get(name, "up"), "refused": self.history.refused[name]}
            facts["recovering"] = [
                {"table": each.name, "stage": each.stage, "done": each.done, "total": each.total}
                for each in self._recoveries(name)
            ]
            facts["full_tables"] = dict(self.network.switches[name].full_tables)
            switches[name] = facts | totals | {"problems": self._problems(name), "tables": uses}
        for entry, rules, bits in view.delegations():
            table = self.network.switches[entry.owner].program.by_key.get(entry.table)
            if table and entry.route.hops:
                delegations.append(
                    {
                        "id": entry.delegation,
                        "table": table.visible.name,
                        "owner": entry.owner,
                        "remote": entry.route.remote,
                        "route": entry.route.switches,
                        "region": format_match(table.visible.layout, entry.match),
                        "rules": rules,
                        "bits_per_s": round(bits / self.config.period_s),
                        "added_bytes": table.added_bytes,
                    }
                )
        return {
            "planner": self.config.planner,
            "switches": switches,
            "delegations": delegations,
            "cut_links": sorted(link for link in view.obstacles.cut_links if link[0] < link[1]),
        }

    def _recoveries(self, switch: str) -> list[Recovering]:
        """Those of its large tables that writes have to wait for."""
        suspects, recovering = self.writer.suspects, self.network.recovering
        return [each for key, each in recovering.items() if not suspects.are_clear(key, {switch})]

    def _has_to_wait(self, switch: str) -> bool:
        """For the recovery of a large table, or for a small one's that comes after it."""
        is_suspect = not self.writer.suspects.are_clear(ALL_TABLES, {switch})
        return is_suspect and bool(self.network.recovering)

    def _use(self, table: str, switch: str) -> TableUse:
        recovering = self.network.recovering.get(table)
        return (recovering and recovering.uses.get(switch)) or self.core.view.use(table, switch)

    def _not_forwarding(self) -> set[str]:
        """As far as the controller can tell."""
        unready = (
            n for n, real in self.network.switches.items() if not (real.is_up and real.is_open)
        )
        return {*self.core.view.obstacles.down, *unready, *self.network.returning}

    def _problems(self, name: str) -> list[str]:
        real = self.network.switches[name]
        if not real.is_up:
            return [real.problem]
        progress = [
            f"{each.name} is being recovered: {each.stage}"
            + f", {each.done:,} of {each.total:,}" * bool(each.total)
            for each in self._recoveries(name)
        ]
        if name in self._not_forwarding():
            return ["it is being filled", *progress]
        return [*progress, *real.doubts.values(), *[OVERRULED] * (not real.is_primary)]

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
        async with self.writer.settled(name):
            table = self._meant(name, request.get("table"), request["match"])
            try:
                match = parse_match(table.schema.layout, request["match"])
            except ValueError as error:
                raise InputError(str(error)) from None
            if request.get("is_packet"):
                answer = self._explainer(table).about_packets(match)
            else:
                answer = self._explainer(table).about_rule(match, request.get("priority"))
        yield answer

    @contextlib.asynccontextmanager
    async def _hits(self, request: Json) -> AsyncIterator[Json]:
        """The rules whose packets differ from those in `since`, and the counts to ask with next."""
        name, since, counts, risen = self._known(request), request.get("since"), {}, []
        async with self.writer.settled(name):
            for table in self._tables(name):
                for rule, count in (await table.packet_counts()).items():
                    if count:
                        counts[str(rule.id)] = count
                    if since is not None and count > since.get(str(rule.id), 0):
                        risen.append(self._explainer(table).describe([rule]))
        yield {"counts": counts, "rules": risen}

    @contextlib.asynccontextmanager
    async def _hold(self, _: Json) -> AsyncIterator[Json]:
        """Gives programs and entries, and writes nothing until the caller hangs up."""
        async with self.writer.settled(*self.switches):
            switches, numbers = {}, dict[Program, int]()
            for name in filter(self._may_be_forwarding, self.switches):
                parts = [part for table in self._tables(name) for part in await table.serialised()]
                defaults = [
                    p4r.Entity(table_entry=self.switches[name].default(table))
                    for table in self._tables(name)
                    if not table.schema.profile_id
                ]
                parts.append(p4r.ReadResponse(entities=defaults).SerializeToString())
                number = numbers.setdefault(self.network.switches[name].program, len(numbers))
                switches[name] = {
                    "program": number,
                    "is_down": name in self.core.view.obstacles.down,
                    "entries": [part.hex() for part in parts],
                }
            programs = [program.encoded.hex() for program in numbers]
            with_rules = [name for name in self.switches if self._has_rules(name)]
            facts = {"with_rules": with_rules, "delegate": self.config.delegate}
            yield {"switches": switches, "programs": programs} | facts

    def _has_rules(self, switch: str) -> bool:
        return any(self.core.view.count(t, switch) for t in self.core.view.tables(switch))

    def _may_be_forwarding(self, switch: str) -> bool:
        if switch not in self.core.view.obstacles.down:
            return True
        tables = (table.woven for table in self._tables(switch) if not table.schema.profile_id)
        is_known = all((switch, table.key) in self.network.defaults for table in tables)
        return is_known and self.network.switches[switch].is_shut_out

    def _tables(self, switch: str) -> list[VirtualTable]:
        known = {table.key for table in self.network.tables(switch)}
        return [each for each in self.switches[switch].tables.values() if each.woven.key in known]

    def _explainer(self, table: VirtualTable) -> Explainer:
        return Explainer(self.core.view, self.history, table.woven, table.switch, table.action_of)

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
        self.core.set_drained(self.journal.drained())
        try:
            await self.network.evacuate(f"{name} is being drained")
        except P4Error as error:
            raise RunError(error.message) from None
        await self.writer.suspects.in_step.wait()
        if not request.get("undo") and (users := self._unseen_users(name)):
            causes = (f"{each} is down ({self.network.switches[each].problem})" for each in users)
            raise RunError(
                f"{name} may still carry rules or detours that cannot be moved now:"
                f" {', '.join(causes)}. They leave once that is mended"
            )
        through = [each for each in view.delegations() if name in each.entry.route.switches[1:]]
        yield {"remaining": sum(each.rules for each in through)}

    def _unseen_users(self, name: str) -> list[str]:
        """The switches that are down, and may yet be sending packets to this one."""
        real, down = self.network.switches, self.core.view.obstacles.down
        routes = self.writer.permits.unseen_routes()
        users = {route.remote for route in routes if name in route.switches[:-1]}
        never_read = {each for each in down if not real[each].times_prepared}
        users.update(each for each in down if never_read - {each} and self._has_rules(each))
        return sorted(users - {name})
