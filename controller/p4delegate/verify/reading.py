"""Reads the real switches for the proof. It needs no primary's rights, and disturbs nobody."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Container, Mapping
from typing import NamedTuple

from finsy.proto import p4i, p4r

from p4delegate.config import ControllerConfig, SwitchConfig
from p4delegate.errors import RunError
from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.client import SwitchClient
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.guards import Permit
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.sharing import MEMBERS, member_number_in

_PATIENCE_S = 20
_GLANCE_S = 2  # as long as the controller waits before it takes a switch for down
_NOT_FORWARDING = Code.UNAVAILABLE, Code.FAILED_PRECONDITION  # no answer, and no pipeline


class _SilentError(RunError):
    """The switch does not answer, or has no program."""


class Reading(NamedTuple):
    """What one switch holds."""

    program: Program
    responses: dict[str, list[bytes]]
    """For each delegated table, the serialised `ReadResponse`s that have its entries."""
    helpers: dict[int, list[p4r.TableEntry]]
    """The entries of the directories, the fallback tables and the class tables, by table id."""
    trusted_ports: list[int]
    permits: set[Permit]
    is_open: bool
    """Its gate."""
    member: int | None = None
    """Its number, by the pipeline that it runs. Only shared tables with priorities have one."""


async def read_switches(
    config: ControllerConfig, programs: Mapping[str, Program], down: Container[str]
) -> dict[str, Reading]:
    """Reads the switches that have `programs`. Raises `RunError` if a table cannot be read.

    A switch that is `down` for the controller is left out if it does not answer.
    """

    async def read(name: str) -> Reading | None:
        switch = config.switches[name]
        if name in programs and name not in down:
            return await _read(name, switch, programs[name])
        with contextlib.suppress(_SilentError, asyncio.TimeoutError):
            if name in programs:
                return await asyncio.wait_for(_read(name, switch, programs[name]), _PATIENCE_S)
            await asyncio.wait_for(_check_readable(name, switch), _GLANCE_S)
        return None

    names = sorted(config.switches)
    readings = await asyncio.gather(*map(read, names))
    return {name: each for name, each in zip(names, readings, strict=True) if each}


@contextlib.asynccontextmanager
async def _connected(name: str, switch: SwitchConfig) -> AsyncIterator[SwitchClient]:
    client = SwitchClient(switch.switch_address, switch.device_id, switch.credentials())
    await client.open()
    try:
        yield client
    except P4Error as error:
        kind = _SilentError if error.code in _NOT_FORWARDING else RunError
        raise kind(f"{name}: cannot read the switch: {error.message}") from None
    finally:
        await client.close()


async def _check_readable(name: str, switch: SwitchConfig) -> None:
    """A switch may be down for the controller just because it has entries that nobody can read."""
    async with _connected(name, switch) as client:
        running = await client.get_pipeline()
        await _check_tables(client, running.p4info, skipping=())


async def _check_tables(client: SwitchClient, p4info: p4i.P4Info, skipping: Container[int]) -> None:
    """Raises `P4Error` for an unreadable table, such as a BMv2's that Thrift has written to."""
    for table in p4info.tables:
        if table.is_const_table or table.preamble.id in skipping:
            continue
        try:
            await _read_table(client, table.preamble.id)
        except P4Error as error:
            raise P4Error(error.code, f"{table.preamble.name}: {error.message}") from None


async def _read_table(client: SwitchClient, table_id: int) -> list[bytes]:
    query = wire.query(p4r.TableEntry(table_id=table_id).SerializeToString())
    return await client.read_serialised([query])


async def _read(name: str, switch: SwitchConfig, program: Program) -> Reading:
    async with _connected(name, switch) as client:
        responses = {}
        helpers = {}
        for key, table in program.by_key.items():
            responses[key] = await _read_table(client, table.real.id)
            fallback = messages.all_entries if table.visible.profile_id else messages.default_entry
            queries = [messages.all_entries(table.directory.id), fallback(table.fallback.id)]
            if table.classes:
                queries.append(messages.all_entries(table.classes.id))
            for query in queries:
                found = await client.read([query])
                helpers[query.table_entry.table_id] = [entity.table_entry for entity in found]
        await _check_tables(client, program.p4info, skipping=program.tables)
        links = await client.read(program.link_ports.queries)
        guards = await client.read(program.guards.queries)
        member = None
        if any(MEMBERS in table.stored.layout for table in program.tables.values()):
            member = member_number_in((await client.get_pipeline()).p4info)
            if member is None:
                raise RunError(f"{name}: its pipeline does not say which member it is")
    ports = list(program.link_ports.trusted(links))
    permits = program.guards.permits_in(guards)
    is_open = program.guards.is_open(guards)
    return Reading(program, responses, helpers, ports, permits, is_open, member)
