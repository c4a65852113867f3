"""Reads the real switches for the proof. It needs no primary's rights, and disturbs nobody."""

import asyncio
from collections.abc import Container, Mapping
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.config import ControllerConfig, SwitchConfig
from p4delegate.errors import RunError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import SwitchClient
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.guards import Permit
from p4delegate.pipeline.program import Program

_PATIENCE_S = 20


class Reading(NamedTuple):
    entries: dict[str, list[p4r.TableEntry]]
    """For each delegated table: its own, and its helper tables'."""
    trusted_ports: list[int]
    permits: set[Permit]
    is_open: bool
    """Its gate."""


async def read_switches(
    config: ControllerConfig, programs: Mapping[str, Program], down: Container[str]
) -> dict[str, Reading]:
    """A switch that is `down` for the controller is left out if it does not answer."""

    async def read(name: str) -> Reading | None:
        reading = _read(name, config.switches[name], programs[name])
        if name not in down:
            return await reading
        try:
            return await asyncio.wait_for(reading, _PATIENCE_S)
        except (RunError, asyncio.TimeoutError):
            return None

    readings = await asyncio.gather(*map(read, programs))
    return {name: each for name, each in zip(programs, readings, strict=True) if each}


async def _read(name: str, switch: SwitchConfig, program: Program) -> Reading:
    client = SwitchClient(switch.switch_address, switch.device_id, switch.credentials())
    await client.open()
    try:
        entries = {}
        for key, table in program.by_key.items():
            fallback = messages.all_entries if table.visible.profile_id else messages.default_entry
            queries = [*map(messages.all_entries, table.real_ids), fallback(table.fallback.id)]
            entries[key] = [entity.table_entry for entity in await client.read(queries)]
        links = await client.read([messages.all_entries(program.links_table.id)])
        guards = await client.read(program.guards.queries)
    except P4Error as error:
        raise RunError(f"{name}: cannot read the switch: {error.message}") from None
    finally:
        await client.close()
    ports = [program.links_table.parse_key(each.table_entry)[0].value for each in links]
    return Reading(
        entries, ports, program.guards.permits_in(guards), program.guards.is_open(guards)
    )
