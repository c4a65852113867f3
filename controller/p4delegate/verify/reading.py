"""Reads the real switches for the proof. It needs no primary's rights, and disturbs nobody."""

import asyncio
from collections.abc import Collection

from p4delegate.config import ControllerConfig, SwitchConfig
from p4delegate.errors import RunError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import SwitchClient
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate.verify.tables import Network, Table, read_table


async def read_network(
    config: ControllerConfig, program: Program, names: Collection[str]
) -> Network:
    """Of the switches named. A detour that meets any other is lost."""
    reads = (_read_switch(name, config.switches[name], program) for name in names)
    results = dict(zip(names, await asyncio.gather(*reads), strict=True))
    return Network(
        tables={name: table for name, (table, _) in results.items()},
        peers={a: b for link in config.links for a, b in (link.ports, link.ports[::-1])},
        trusted=frozenset((name, port) for name, (_, ports) in results.items() for port in ports),
    )


async def _read_switch(
    name: str, switch: SwitchConfig, program: Program
) -> tuple[Table, list[int]]:
    client = SwitchClient(
        switch.switch_address,
        switch.device_id,
        switch.credentials(),
    )
    await client.open()
    try:
        queries = (
            messages.all_entries(program.table.id),
            messages.default_entry(program.default_table.id),
        )
        entries = [entity.table_entry for entity in await client.read(queries)]
        links = await client.read([messages.all_entries(program.links_table.id)])
    except P4Error as error:
        raise RunError(f"{name}: cannot read the switch: {error.message}") from None
    finally:
        await client.close()
    ports = [program.links_table.parse_key(entity.table_entry)[0].value for entity in links]
    return read_table(program.table, program.visible_table.layout, entries), ports
