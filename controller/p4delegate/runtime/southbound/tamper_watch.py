"""Notices entries that were changed behind the controller's back."""

import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from finsy.proto import p4r

from p4delegate.model.rule import Rule
from p4delegate.model.writes import Stray
from p4delegate.p4runtime import messages
from p4delegate.pipeline.decoding import by_scope, decoder_for
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.slices import BACKGROUND_SLICE, in_slices
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch

_GRACE_PERIODS = 5  # after another primary has left; it may be an operator who is not done yet

Look = Callable[[RealSwitch], Awaitable[set[object]]]
"""Reads a switch, and gives what differs from what it should hold."""

log = logging.getLogger(__name__)


class TamperWatch:
    """A reading races with writes. If two in a row share a difference, a third shuts them out."""

    def __init__(self, network: LiveNetwork) -> None:
        self._network, self._view, self._writer = network, network.core.view, network.writer
        self._grace_s = _GRACE_PERIODS * network.config.period_s
        self._suspects: dict[tuple[str, str], set[object]] = {}
        self._repairs: dict[tuple[str, str], Backoff] = defaultdict(Backoff)

    def may_repair(self, real: RealSwitch) -> bool:
        return real.is_primary and time.monotonic() - real.last_overruled > self._grace_s

    async def check_rules(
        self, real: RealSwitch, woven: WovenTable, entities: Sequence[p4r.Entity]
    ) -> None:
        async def look_again(_: RealSwitch) -> set[object]:
            if woven not in self._network.tables(real.name):
                return set()
            queries = [messages.all_entries(n, with_counters=False) for n in woven.real_ids]
            return await self._wrong_rules(real, woven, await real.read(queries, len(entities)))

        differences = await self._wrong_rules(real, woven, entities)
        await self._judge(real, f"entries in {woven.visible.name}", differences, look_again)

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
        self, real: RealSwitch, woven: WovenTable, entities: Sequence[p4r.Entity]
    ) -> set[object]:
        table, down = woven.key, self._view.obstacles.down
        decoder, guests = (
            decoder_for(woven, self._view.fabric),
            by_scope(self._view.guests(table, real.name)),
        )

        def find_rule(rule_id: int) -> tuple[str, Rule] | None:
            entry = self._view.entry(table, rule_id)
            return (entry.owner, entry.rule) if entry else None

        decode = partial(decoder.decode, real.name, find_rule=find_rule, guests=guests)
        differences: set[object] = {*self._view.entries(table, real.name)}
        recoveries, recognise = self._network.recoveries, self._network.counters.recognise
        async for some in in_slices(entities, BACKGROUND_SLICE):
            if recoveries != self._network.recoveries:
                return set()
            for entry in (entity.table_entry for entity in some):
                if isinstance(found := recognise(entry, decode), Stray):
                    differences.add((found, entry.metadata))  # its key may be another rule's next
                elif found.owner not in down:
                    differences ^= {found}
        return differences

    async def _judge(self, real: RealSwitch, what: str, suspects: set[object], look: Look) -> None:
        confirmed = suspects & self._suspects.get((real.name, what), set())
        self._suspects[real.name, what] = suspects
        if confirmed and what not in real.doubts:
            async with self._writer.settled(real.name):
                confirmed = await look(real)
        real.doubts.pop(what, None)
        if not confirmed:
            return
        real.doubts[what] = f"{len(confirmed)} of its {what} were changed by someone else"
        if self.may_repair(real) and not (pause := self._repairs[real.name, what]).is_waiting:
            log.warning("%s: %s", real.name, real.doubts[what])
            pause.fail()
            self._writer.note_failure([real.name])


async def _wrong_guards(real: RealSwitch) -> set[object]:
    guards = real.program.guards
    found = await real.read(guards.queries, len(real.permits))
    gate = ["gate"] * (guards.is_open(found) != real.is_open)
    return {*(guards.permits_in(found) ^ real.permits), *gate}
