"""Notices entries that were changed behind the controller's back."""

import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable

from p4delegate.p4runtime import messages, wire
from p4delegate.pipeline.decoding import decoder_for
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.pipeline.tags import tag_of
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.slices import in_slices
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

    async def check_rules(self, real: RealSwitch, woven: WovenTable) -> None:
        """Reads a delegated table and its directory."""

        async def look(_: RealSwitch) -> set[object]:
            return await self._wrong_rules(real, woven)

        await self._judge(
            real, f"entries in {woven.visible.name}", await look(real), look, woven.key
        )

    async def check_helpers(self, real: RealSwitch) -> None:
        looks = {"default entries": self._wrong_defaults, "helper entries": _wrong_guards}
        for what, look in looks.items():
            await self._judge(real, what, await look(real), look)

    async def _wrong_defaults(self, real: RealSwitch) -> set[object]:
        expected = [e for (name, _), e in self._network.defaults.items() if name == real.name]
        queries = [messages.default_entry(each.table_id) for each in expected]
        found = (each.table_entry for each in (await real.read(queries) if queries else ()))
        return {each.SerializeToString() for each in found if each not in expected}

    async def _wrong_rules(self, real: RealSwitch, woven: WovenTable) -> set[object]:
        view = self._view
        table = woven.key
        recoveries = self._network.recoveries
        if woven not in self._network.tables(real.name):
            return set()
        found = await real.read_tables(woven.real_ids, view.used(table, real.name))
        if recoveries != self._network.recoveries:
            return set()
        encoder = encoder_for(woven)
        decoder = decoder_for(woven)
        directory = {
            decoder.aggregation(real.name, e, view.fabric) for e in found[woven.directory.id]
        }
        differences = set[object](directory ^ view.directory(table, real.name))
        if woven.classes:
            classes = {decoder.meaning(real.name, each) for each in found[woven.classes.id]}
            differences |= classes ^ set(view.classes(table, real.name).items())
        unattended = view.unattended_scopes(table, real.name)
        missing = set[bytes]()
        for scope, rules in view.entries(table, real.name).items():
            async for some in in_slices(rules):
                missing.update(encoder.whole(scope, rule) for rule in some)
        async for entries in in_slices(found[woven.real.id]):
            for encoded in entries:
                if encoded in missing:
                    missing.remove(encoded)
                elif not ((tag := tag_of(encoded)) and tag.scope in unattended):
                    # The switch may only have worded it differently.
                    rule = decoder.parsed_rule(wire.parsed(encoded), tag) if tag else None
                    ours = encoder.whole(tag.scope, rule) if tag and rule else encoded
                    differences.update({ours} - missing)
                    missing.discard(ours)
        return differences | missing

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
            # Any switch's event may write to this one.
            async with self._writer.settled(*self._network.switches, table=table):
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
