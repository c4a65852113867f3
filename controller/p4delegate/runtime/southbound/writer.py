"""Carries out the core's outcomes on the real switches."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from finsy.proto import p4r

from p4delegate.core.events import Outcome
from p4delegate.core.view import View
from p4delegate.model.batches import batches
from p4delegate.model.fabric import LOST, Route
from p4delegate.model.rule import Rule
from p4delegate.model.writes import AggregationEntry, Flush, Op, RuleEntry, Step, Stray, Write
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.encoding import EntryEncoder, encoder_for
from p4delegate.runtime.slices import in_slices
from p4delegate.runtime.southbound.locks import SwitchLocks
from p4delegate.runtime.southbound.permits import Permits
from p4delegate.runtime.southbound.probes import Prober
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError
from p4delegate.runtime.southbound.refusals import RejectionError, diagnose
from p4delegate.runtime.southbound.rule_counters import RuleCounters
from p4delegate.runtime.southbound.suspects import ALL_TABLES, Suspects

Result = TypeVar("Result")

_UPDATE_TYPES = {
    Op.INSERT: p4r.Update.INSERT,
    Op.MODIFY: p4r.Update.MODIFY,
    Op.DELETE: p4r.Update.DELETE,
}
_ATTEMPTS = 5
_STEPS_AT_ONCE = 4000  # more than most batches of 1,000 call for, and 20 ms of encoding


class Reach(NamedTuple):
    """What some steps touch."""

    switches: set[str]
    """Those whose entries or permits they change."""
    aggregations: list[tuple[Op, AggregationEntry]]


class Writer:
    def __init__(
        self,
        view: View,
        switches: Mapping[str, RealSwitch],
        counters: RuleCounters,
        on_done: Callable[[str, Sequence[Step], str | None], None],
    ) -> None:
        """`on_done` is told the switch, the steps, and the reason."""
        self.suspects = Suspects()
        self.locks = SwitchLocks()
        """On switches. The reconciler's long work does without, since suspects keep others away."""
        self.busy_s = 0.0
        """The time that its writes have taken since someone last cleared this."""
        self.permits = Permits(view, switches)
        self._view, self._switches, self._counters = view, switches, counters
        self._on_done = on_done
        self._prober = Prober(switches, view)

    @contextlib.asynccontextmanager
    async def settled(self, *switches: str, table: str = ALL_TABLES) -> AsyncIterator[None]:
        """Holds the switches, at a time when the real table is as the core has it."""
        await self._take_in_step(table, set(switches))
        try:
            yield
        finally:
            self.locks.release(set(switches))

    async def until_idle(self, switches: set[str]) -> None:
        """Until the work that holds them, or waits for them, is done."""
        await self.locks.take(switches)
        self.locks.release(switches)

    async def take_up(self, table: str, switches: set[str]) -> None:
        """For the reconciler. No write to the table goes to these until they are cleared."""
        self.suspects.taken_up.update((table, name) for name in switches)
        await self.until_idle(switches)

    async def apply(
        self,
        table: str,
        home: str,
        event: Callable[[], Outcome],
        commit: Callable[[Outcome], None] = lambda _: None,
        *,
        why: str | None = None,
        attempts: int = _ATTEMPTS,
    ) -> Outcome:
        """Returns once the event's outcome is in force and committed. Else that is taken back.

        After a failure, or a wait for more switches, the event happens anew. It does not after a
        switch's verdict on one of the event's own rules, which is raised as a `RejectionError`.
        """
        needed, failures = {home}, 0
        while True:
            await self._take_in_step(table, needed)
            held, began = set(needed), time.monotonic()
            try:
                if home in self._view.obstacles.down:
                    raise SwitchError(home, f"it is down: {self._switches[home].problem}")
                reach = reach_of((outcome := event()).steps)
                needed |= reach.switches
                is_clear = self.suspects.are_clear(table, needed)
                if not (is_clear and self.locks.try_take(needed - held)):
                    outcome.take_back()  # and wait, since the others may change what is best
                    continue
                held = needed
                if failure := await self._see_through(table, outcome, reach, commit):
                    failures += 1
                    if failures >= attempts or _is_a_verdict(failure, outcome):
                        raise failure
                    continue
                self._on_done(home, outcome.steps, why)
                return outcome
            finally:
                self.busy_s += time.monotonic() - began
                self.locks.release(held)

    async def read_counters(self, table: str, entries: Iterable[RuleEntry]) -> None:
        """Brings the rules' counters up to date for these entries."""
        queries: dict[str, list[bytes]] = defaultdict(list)
        for entry in (each for each in entries if each.switch != LOST):
            key = self._encoder(table, entry.switch).key(entry)
            queries[entry.switch].append(wire.query(key + wire.ZERO_COUNTS))
        reads = [self._switches[name].read_entries(its) for name, its in queries.items()]
        for name, found in zip(queries, await together(reads), strict=True):
            self._counters.record(table, name, found)

    async def carry_out(
        self,
        table: str,
        steps: Sequence[Step],
        reach: Reach,
        on_progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        """No other writes to the table may be going to those switches."""
        if reach.aggregations:
            await self._prepare_detours(table, reach)
        done = 0
        async for some in in_slices(steps, _STEPS_AT_ONCE):
            for batch in batches(some):
                if isinstance(batch, Flush):
                    for _ in range(batch.rounds):
                        await self._probe(batch.routes)
                    continue
                by_switch = defaultdict(list)
                for write in batch:
                    by_switch[write.entry.switch].append(write)
                await together([self._write(table, *each) for each in by_switch.items()])
            on_progress(done := done + len(some))
        if reach.aggregations:
            await self.permits.revoke_unused(table, reach.switches, self._unsure(table, reach))

    async def _prepare_detours(self, table: str, reach: Reach) -> None:
        """A failed detour cannot be flushed, so its late answers are shut out before rules move."""
        working = [entry for _, entry in reach.aggregations if self._view.works(entry.route)]
        if len(working) < len(reach.aggregations):
            homes = {entry.owner for _, entry in reach.aggregations}
            await self.permits.revoke_unused(table, homes, self._unsure(table, reach), working)
        opening = [e for op, e in reach.aggregations if op is Op.INSERT and e.route.hops]
        # No rule is trusted to a detour that no packet has been seen to take.
        await self._probe({entry.route for entry in opening})
        await self.permits.grant(opening)

    def _unsure(self, table: str, reach: Reach) -> set[str]:
        """The switches that may have delegations which the core does not know."""
        return self.suspects.switches(table) - reach.switches

    async def _take_in_step(self, table: str, switches: set[str]) -> None:
        while True:
            while not self.suspects.are_clear(table, switches):
                await self.suspects.until_some_are_cleared()
            await self.locks.take(switches)
            if self.suspects.are_clear(table, switches):
                return
            self.locks.release(switches)

    async def _see_through(
        self, table: str, outcome: Outcome, reach: Reach, commit: Callable[[Outcome], None]
    ) -> P4Error | None:
        """Gives a switch's failure, after which another attempt may succeed."""
        failure = None
        try:
            try:
                await self.carry_out(table, outcome.steps, reach)
            except P4Error as error:
                failure = error
                raise
            commit(outcome)
        except BaseException:
            if outcome.steps:  # some of them may have reached the switches
                self.suspects.report(reach.switches, failure, table)
            outcome.take_back()
            if failure is None:
                raise
        return failure

    async def _probe(self, routes: Iterable[Route]) -> None:
        await together([self._prober.round_trip(route) for route in routes])

    async def _write(self, table: str, name: str, writes: list[Write]) -> None:
        leaving = [e for op, e in writes if op is Op.DELETE and isinstance(e, RuleEntry)]
        try:
            if moving := [each for each in leaving if self._view.rule(table, each.rule.id)]:
                await self.read_counters(table, moving)
            results = await self._switches[name].write(self._encode(table, name, writes))
            # A stray that will not go is the tamper watch's to report, and holds nothing up.
            pairs = zip(writes, results, strict=True) if any(results) else ()
            refused = [(w, error) for w, error in pairs if error and not isinstance(w.entry, Stray)]
            failure = await diagnose(self._switches[name], refused) if refused else None
        except P4Error as error:
            raise SwitchError(name, error.message) from None
        if failure:
            raise failure
        for entry in leaving:
            self._counters.forget(entry)

    def _encoder(self, table: str, switch: str) -> EntryEncoder:
        if (woven := self._switches[switch].program.by_key.get(table)) is None:
            raise SwitchError(switch, "it has got another program")
        return encoder_for(woven)

    def _encode(self, table: str, switch: str, writes: list[Write]) -> list[bytes]:
        encoder, tag = self._encoder(table, switch), self._counters.tagger(table, switch)
        updates = []
        for op, entry in writes:
            if isinstance(entry, Stray) or op is Op.DELETE:
                encoded = encoder.key(entry)
            elif isinstance(entry, RuleEntry):
                encoded = encoder.whole(entry) + tag(entry, op is Op.INSERT)
            else:
                encoded = encoder.whole(entry)
            updates.append(wire.update(_UPDATE_TYPES[op], encoded))
        return updates


def reach_of(steps: Iterable[Step]) -> Reach:
    switches, aggregations = set[str](), list[tuple[Op, AggregationEntry]]()
    for step in steps:
        if isinstance(step, Write):
            op, entry = step
            switches.add(entry.switch)
            switches.add(entry.owner)
            if isinstance(entry, AggregationEntry):
                aggregations.append((op, entry))
    switches.update({entry.route.remote for _, entry in aggregations} - {LOST})
    return Reach(switches, aggregations)


def _is_a_verdict(failure: P4Error, outcome: Outcome) -> bool:
    rules = (result for result in outcome.results if isinstance(result, Rule))
    return isinstance(failure, RejectionError) and any(r.id in failure.by_rule for r in rules)


async def together(calls: Sequence[Awaitable[Result]]) -> list[Result]:
    """Lets every call finish, even if one fails."""
    if len(calls) <= 1:
        return [await call for call in calls]
    results = []
    for outcome in await asyncio.gather(*calls, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results
