"""Notices entries that were changed behind the controller's back."""

import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from itertools import chain

from p4delegate.model.writes import Stray
from p4delegate.p4runtime import messages
from p4delegate.pipeline.decoding import by_scope, decoder_for
from p4delegate.pipeline.tags import trailing_tag
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.slices import BACKGROUND_SLICE, SLICE, in_slices
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.suspects import ALL_TABLES

_GRACE_PERIODS = 5  # after another primary has left; it may be an operator who is not done yet

Look = Callable[[RealSwitch], Awaitable[set[object]]]
"""Reads a switch, and gives what differs from what it should hold."""

log = logging.getLogger(__name__)


class TamperWatch:
    """A reading races with writes. If two in a row share a difference, a third shuts them out."""

    def __init__(self, network: LiveNetwork) -> None:
        self._network, self._view, self._writer = network, network.core.view, network.writer
        self._suspects: dict[tuple[str, str], set[object]] = {}
        self._repairs: dict[tuple[str, str], Backoff] = defaultdict(Backoff)

    def may_repair(self, real: RealSwitch) -> bool:
        grace_s = _GRACE_PERIODS * self._network.config.period_s
        return real.is_primary and time.monotonic() - real.last_overruled > grace_s

    async def check_rules(self, real: RealSwitch, woven: WovenTable, found: list[bytes]) -> None:
        async def look_again(_: RealSwitch) -> set[object]:
            if woven not in self._network.tables(real.name):
                return set()
            again = await real.read_tables(woven.real_ids, len(found))
            return await self._wrong_rules(real, woven, chain.from_iterable(again.values()))

        what, differences = (
            f"entries in {woven.visible.name}",
            await self._wrong_rules(real, woven, found),
        )
        await self._judge(real, what, differences, look_again, woven.key)

    async def check_helpers(self, real: RealSwitch) -> None:
        looks = {"default entries": self._wrong_defaults, "helper entries": _wrong_guards}
        for what, look in looks.items():
            await self._judge(real, what, await look(real), look)

    async def _wrong_defaults(self, real: RealSwitch) -> set[object]:
        expected = [e for (name, _), e in self._network.defaults.items() if name == real.name]
        queries = [messages.default_entry(each.table_id) for each in expected]
        found = (each.table_entry for each in (await real.read(queries) if queries else ()))
        return {each.SerializeToString() for each in found if each not in expected}

    async def _wrong_rules(
        self, real: RealSwitch, woven: WovenTable, found: Iterable[bytes]
    ) -> set[object]:
        view, table, recoveries = self._view, woven.key, self._network.recoveries
        decode = partial(decoder_for(woven, view.fabric).decode, real.name)
        find_rule, guests = partial(view.rule, table), by_scope(view.guests(table, real.name))
        differences: set[object] = set()
        async for expected in in_slices(view.entries(table, real.name), SLICE):
            differences.update(expected)
        async for some in in_slices(found, BACKGROUND_SLICE):
            if recoveries != self._network.recoveries:
                return set()
            for encoded in some:
                if isinstance(entry := decode(encoded, find_rule, guests), Stray):
                    differences.add((entry, trailing_tag(encoded)))  # its key may be reused
                elif entry in differences:
                    differences.remove(entry)
                elif entry.owner not in view.obstacles.down:
                    differences.add(entry)
        return differences

    async def _judge(
        self,
        real: RealSwitch,
        what: str,
        suspects: set[object],
        look: Look,
        table: str = ALL_TABLES,
    ) -> None:
        if not self._writer.suspects.are_clear(table, {real.name}):
            return
        confirmed = suspects & self._suspects.get((real.name, what), set())
        self._suspects[real.name, what] = suspects
        if confirmed and what not in real.doubts:
            async with self._writer.settled(real.name, table=table):
                confirmed = await look(real)
        real.doubts.pop(what, None)
        if not confirmed:
            return
        real.doubts[what] = f"{len(confirmed)} of its {what} were changed by someone else"
        if self.may_repair(real) and not (pause := self._repairs[real.name, what]).is_waiting:
            log.warning("%s: %s", real.name, real.doubts[what])
            pause.fail()
            self._writer.suspects.report([real.name], table=table)


async def _wrong_guards(real: RealSwitch) -> set[object]:
    guards = real.program.guards
    found = await real.read(guards.queries, len(real.permits))
    gate = ["gate"] * (guards.is_open(found) != real.is_open)
    return {*(guards.permits_in(found) ^ real.permits), *gate}
