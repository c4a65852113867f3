"""A copy of one switch, on which a packet can be followed through the user's own program.

It is the embedded switch, with that program as p4c made it and all of the application's entries.
So it knows nothing of detours, and works beside either target.
"""

import contextlib
from collections.abc import Iterator
from functools import partial

from finsy.proto import p4r

from p4delegate.errors import RunError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.application import Client
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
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


class Replica:
    def __init__(self, testbed: Testbed, switch: str, registers: dict[str, list[int]]) -> None:
        topology = testbed.topology
        own = topology.switches[switch]
        ends = (end for link in topology.links for end in (link.a, link.b))
        ports = {end.port for end in ends if end.node == switch} | {own.cpu_port, own.packet_port}
        with testbed.client(switch, None) as client:
            config = Program(client.pipeline()).unwoven(_UNBOUNDED)
            api = ProgramApi(
                config, kind=partial(WatchedPipeline, p4info=config.p4info, ports=ports)
            )
            for kind, entity in _contents(client):
                with contextlib.suppress(P4Error):  # the default of a table that p4c removed
                    api.write(messages.update(kind, entity))
        assert isinstance(api.pipeline, WatchedPipeline)
        self._pipeline, api.pipeline.priority_queues = api.pipeline, own.priority_queues
        for name, cells in api.pipeline.registers.items():
            cells[:] = registers.get(name, cells)

    def process(self, port: int, frame: bytes) -> tuple[list[Step], list[tuple[int, bytes]]]:
        departures = self._pipeline.process(port, frame)
        return self._pipeline.steps, departures


def _contents(client: Client) -> Iterator[tuple[p4r.Update.Type.ValueType, p4r.Entity]]:
    tables = table_schemas(client.p4info).values()
    queries = [messages.all_multicast_groups(), messages.all_clone_sessions()]
    for number in (each.preamble.id for each in client.p4info.action_profiles):
        queries += [
            p4r.Entity(action_profile_member=p4r.ActionProfileMember(action_profile_id=number)),
            p4r.Entity(action_profile_group=p4r.ActionProfileGroup(action_profile_id=number)),
        ]
    queries += [messages.all_entries(table.id) for table in tables if not table.is_const]
    for query in queries:
        yield from ((messages.INSERT, entity) for entity in client.read(query))
    for table in (each for each in tables if not (each.has_const_default or each.profile_id)):
        for entity in client.read(messages.default_entry(table.id)):
            if entity.table_entry.action.action.action_id in table.actions:
                yield messages.MODIFY, entity
