"""A copy of one switch, on which a packet can be followed through the user's own program.

It is the embedded switch, with that program as p4c made it and the application's entries. So it
knows nothing of detours, and works beside either target. A delegated table may be very large, so
the replica gets only the entry that wins each key, at the moment when it looks that key up.
"""

import contextlib
from collections.abc import Callable, Container, Iterator, Mapping
from functools import partial
from typing import Any

from finsy.proto import p4r

from p4delegate.errors import RunError
from p4delegate.model.match import Match
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.application import Client
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate_testbed.switch.dataplane.tables import Entry, Table
from p4delegate_testbed.switch.program_api import ProgramApi
from p4delegate_testbed.switch.steps import Step
from p4delegate_testbed.switch.watching import WatchedPipeline
from p4delegate_testbed.testbed import Testbed

_UNBOUNDED = 1 << 40


class Registers:
    """Those of all switches, as they were at one time."""

    def __init__(self, testbed: Testbed, switches: list[str]) -> None:
        self.values: dict[str, dict[str, list[int]]] = {name: {} for name in switches}
        self.problems: dict[str, str] = {}
        for switch in switches:
            try:
                for name in (each.preamble.name for each in testbed.p4info(switch).registers):
                    self.values[switch][name] = testbed.read_register(switch, name)
            except RunError as error:
                self.problems[switch] = f"Its registers are taken as 0: {error}"


class _FetchingPipeline(WatchedPipeline):
    """Has each table prepared for a key before it looks that up."""

    def __init__(
        self,
        *arguments: Any,
        prepare: Callable[[Table, int], None],
        sizes: Mapping[str, int],
        **options: Any,
    ) -> None:
        """`sizes` has the real number of entries of the tables that get them on demand."""
        super().__init__(*arguments, **options)
        self._prepare = prepare
        self._sizes = sizes

    def _look_up(self, table: Table, key: int, length: int) -> Entry | None:
        self._prepare(table, key)
        return super()._look_up(table, key, length)

    def _count_entries(self, table: str) -> int:
        return self._sizes.get(table, super()._count_entries(table))


class Replica:
    """One switch's program, with its entries and registers."""

    def __init__(
        self,
        testbed: Testbed,
        switch: str,
        registers: dict[str, list[int]],
        delegated: Mapping[str, int],
    ) -> None:
        """`delegated` has the number of rules in each delegated table, by its name."""
        topology = testbed.topology
        own = topology.switches[switch]
        ends = (end for link in topology.links for end in (link.a, link.b))
        ports = {end.port for end in ends if end.node == switch} | {own.cpu_port, own.packet_port}
        with testbed.client(switch, None) as client:
            config = Program(client.pipeline()).unwoven(_UNBOUNDED)
            kind = partial(
                _FetchingPipeline,
                prepare=self._fetch,
                sizes=delegated,
                p4info=config.p4info,
                ports=ports,
            )
            self._api = ProgramApi(config, kind=kind)
            for operation, entity in _contents(client, delegated):
                with contextlib.suppress(P4Error):  # the default of a table that p4c removed
                    self._api.write(messages.update(operation, entity))
        assert isinstance(self._api.pipeline, WatchedPipeline)
        self._pipeline = self._api.pipeline
        self._pipeline.priority_queues = own.priority_queues
        for name, cells in self._pipeline.registers.items():
            cells[:] = registers.get(name, cells)
        self._fetched: dict[Table, p4r.Entity] = {}
        self._look_up = partial(testbed.look_up, switch)
        self._delegated = {
            self._pipeline.resources.tables[each.schema.name]: each.schema
            for each in self._api.tables.values()
            if each.schema.name in delegated
        }

    def process(self, port: int, frame: bytes) -> tuple[list[Step], list[tuple[int, bytes]]]:
        """Returns a frame's steps, and the frames that leave, each with its port."""
        departures = self._pipeline.process(port, frame)
        return self._pipeline.steps, departures

    def _fetch(self, table: Table, key: int) -> None:
        """Leaves a delegated table with just the entry that wins the key, if one does."""
        if (schema := self._delegated.get(table)) is None:
            return
        if earlier := self._fetched.pop(table, None):
            self._api.write(messages.update(messages.DELETE, earlier))
        fields = zip(schema.layout, table.layout, strict=True)
        values = {named.name: placed.of(Match(key)).value for named, placed in fields}
        if (entry := self._look_up(schema.name, values)) is not None:
            entity = p4r.Entity(table_entry=entry)
            self._api.write(messages.update(messages.INSERT, entity))
            self._fetched[table] = entity


def _contents(
    client: Client, delegated: Container[str]
) -> Iterator[tuple[p4r.Update.Type.ValueType, p4r.Entity]]:
    """Yields the writes that bring all of a switch's contents but the delegated tables' entries."""
    tables = table_schemas(client.p4info).values()
    queries = [messages.all_multicast_groups(), messages.all_clone_sessions()]
    for number in (each.preamble.id for each in client.p4info.action_profiles):
        queries += [
            p4r.Entity(action_profile_member=p4r.ActionProfileMember(action_profile_id=number)),
            p4r.Entity(action_profile_group=p4r.ActionProfileGroup(action_profile_id=number)),
        ]
    copied = (table for table in tables if not (table.is_const or table.name in delegated))
    queries += [messages.all_entries(table.id) for table in copied]
    for query in queries:
        yield from ((messages.INSERT, entity) for entity in client.read(query))
    for table in (each for each in tables if not (each.has_const_default or each.profile_id)):
        for entity in client.read(messages.default_entry(table.id)):
            if entity.table_entry.action.action.action_id in table.actions:
                yield messages.MODIFY, entity
