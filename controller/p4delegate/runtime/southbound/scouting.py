"""Looks at a switch without disturbing whoever is in charge of it."""

import asyncio
import struct
from typing import NamedTuple

from finsy.proto import p4i, p4r

from p4delegate.config import SwitchConfig
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import SwitchClient
from p4delegate.p4runtime.status import Code, P4Error

_MARK = struct.Struct("!16s8sQ16s")
_OPEN = 1 << 63  # this bit of a mark's epoch
_MOST_BIDS = 4
_PATIENCE_S = 20


class Mark(NamedTuple):
    """What a controller leaves on each of its switches, in a table that no packet meets."""

    journal: bytes
    """The identity of its journal."""
    life: bytes
    """That of its process."""
    epoch: int
    """It rises with what applications write, and is in the journal first. 0 means no rule."""
    election_id: int
    is_open: bool = False
    """Whether writes may have been acknowledged since, in the moments before the next mark."""

    def encoded(self) -> bytes:
        """Returns it as an entry's `metadata`."""
        epoch = self.epoch | _OPEN if self.is_open else self.epoch
        return _MARK.pack(self.journal, self.life, epoch, self.election_id.to_bytes(16, "big"))


class Sighting(NamedTuple):
    running: p4r.ForwardingPipelineConfig | None
    """Its P4Info and its cookie."""
    mark: Mark | None
    highest_id: int
    """Among its clients' election ids; or, if it remembers them, among all that it has seen."""
    has_primary: bool

    @property
    def is_woven(self) -> bool:
        return self.running is not None and has_detour(self.running.p4info)


async def scout(config: SwitchConfig) -> Sighting:
    """Waits for as long as it takes for the switch to answer. Raises `P4Error`."""
    for election_id in range(_MOST_BIDS):  # the lowest that is free
        client = SwitchClient(config.switch_address, config.device_id, config.credentials())
        await client.open()
        try:
            await client.claim(election_id, lambda _: None)
            return await asyncio.wait_for(_look(client), _PATIENCE_S)
        except asyncio.TimeoutError:
            raise P4Error(Code.UNAVAILABLE, f"no answer for {_PATIENCE_S} s") from None
        except P4Error as error:
            if error.code is not Code.INVALID_ARGUMENT:
                raise
        finally:
            await client.close()
    raise P4Error(Code.UNAVAILABLE, "it takes none of our election ids")


async def running_pipeline(client: SwitchClient) -> p4r.ForwardingPipelineConfig | None:
    try:
        running = await client.get_pipeline()
    except P4Error as error:
        if error.code is not Code.FAILED_PRECONDITION:
            raise
        return None
    return running if running.p4info.tables else None


async def read_mark(client: SwitchClient) -> Mark | None:
    return await _mark_in(client, await running_pipeline(client))


def has_detour(p4info: p4i.P4Info) -> bool:
    return _hidden_table(p4info, "links") is not None


async def _look(client: SwitchClient) -> Sighting:
    running = await running_pipeline(client)
    has_primary = not (client.is_primary or client.is_vacant)
    return Sighting(running, await _mark_in(client, running), client.highest_id, has_primary)


async def _mark_in(
    client: SwitchClient, running: p4r.ForwardingPipelineConfig | None
) -> Mark | None:
    table = _hidden_table(running.p4info, "charge") if running else None
    for entity in await client.read([messages.all_entries(table)] if table else []):
        if len(entity.table_entry.metadata) == _MARK.size:
            journal, life, epoch, election_id = _MARK.unpack(entity.table_entry.metadata)
            election_id = int.from_bytes(election_id, "big")
            return Mark(journal, life, epoch & ~_OPEN, election_id, is_open=epoch >= _OPEN)
    return None


def _hidden_table(p4info: p4i.P4Info, name: str) -> int | None:
    """Their prefix has a number if the program's own names clash with it."""
    names = ((table.preamble.id, table.preamble.name.partition("_")) for table in p4info.tables)
    return next(
        (
            n
            for n, (start, _, end) in names
            if (start.rstrip("0123456789"), end) == ("detour", name)
        ),
        None,
    )
