"""Carries out the core's outcomes on the real switches."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import TypeVar

from finsy.proto import p4r

from p4delegate.core.events import Outcome
from p4delegate.core.view import View
from p4delegate.model.fabric import LOST, Route
from p4delegate.model.rule import Rule
from p4delegate.model.writes import (
    AggregationEntry,
    Entry,
    Flush,
    Op,
    RuleEntry,
    Step,
    Stray,
    Write,
)
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.encoding import EntryEncoder, encoder_for
from p4delegate.pipeline.tags import TAG_BYTES
from p4delegate.runtime.southbound.locks import SwitchLocks
from p4delegate.runtime.southbound.permits import Permits
from p4delegate.runtime.southbound.probes import Prober
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError
from p4delegate.runtime.southbound.refusals import RejectionError, diagnose
from p4delegate.runtime.southbound.rule_counters import RuleCounters

Result = TypeVar("Result")

_UPDATE_TYPES = {
    Op.INSERT: p4r.Update.INSERT,
    Op.MODIFY: p4r.Update.MODIFY,
    Op.DELETE: p4r.Update.DELETE,
}
_ATTEMPTS = 5
_WITH_COUNTERS = p4r.TableEntry(counter_data=p4r.CounterData()).SerializeToString()
_TAG_FIELD = wire.METADATA + wire.varint(TAG_BYTES)

log = logging.getLogger(__name__)


class Writer:
    def __init__(
        self,
        view: View,
        switches: Mapping[str, RealSwitch],
        counters: RuleCounters,
        on_done: Callable[[str, Sequence[Step], str | None], None],
    ) -> None:
        """`on_done` is told the switch, the steps, and the reason."""
        self.in_step, self.out_of_step = asyncio.Event(), asyncio.Event()
        self.suspects: set[str] = set()
        """The switches whose real tables may not be as the core has them."""
        self.failures: list[P4Error] = []
        """What has gone wrong since the last reconciliation."""
        self._view = view
        self._on_done = on_done
        self._switches = switches
        self._counters = counters
        self.locks = SwitchLocks()
        self.permits = Permits(view, switches)
        self._prober = Prober(switches, view.fabric)

    @contextlib.asynccontextmanager
    async def settled(self, *switches: str) -> AsyncIterator[None]:
        """Holds the switches, at a time when the real tables are as the core has them."""
        await self._take_in_step(set(switches))
        try:
            yield
        finally:
            self.locks.release(set(switches))

    def note_failure(self, suspects: Iterable[str], failure: P4Error | None = None) -> None:
        """Calls for a reconciliation. Until then, only writes to these switches wait."""
        if failure:
            log.warning("%s", failure.message)
            self.failures.append(failure)
        self.suspects.update(suspects)
        self.in_step.clear()
        self.out_of_step.set()

    async def apply(
        self,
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
            await self._take_in_step(needed)
            held = set(needed)
            try:
                if home in self._view.obstacles.down:
                    raise SwitchError(home, f"it is down: {self._switches[home].problem}")
                outcome = event()
                needed |= switches_in(outcome.steps)
                if not (self.suspects.isdisjoint(needed) and self.locks.try_take(needed - held)):
                    outcome.take_back()  # and wait, since the others may change what is best
                    continue
                held = needed
                if failure := await self._see_through(outcome, commit):
                    failures += 1
                    if failures >= attempts or _is_a_verdict(failure, outcome):
                        raise failure
                    continue
                self._on_done(home, outcome.steps, why)
                return outcome
            finally:
                self.locks.release(held)

    async def read_counters(self, entries: Iterable[RuleEntry]) -> None:
        """Brings the rules' counters up to date for these entries."""
        requests: dict[str, list[p4r.Entity]] = defaultdict(list)
        for entry in (each for each in entries if each.switch != LOST):
            query = wire.entity(self._encoder(entry).key(entry) + _WITH_COUNTERS)
            requests[entry.switch].append(p4r.Entity.FromString(query))
        reads = [self._switches[name].read(wanted) for name, wanted in requests.items()]
        for entities in await _together(reads):
            self._counters.record(entities)

    async def carry_out(self, outcome: Outcome) -> None:
        """The caller holds the switches."""
        steps = outcome.steps
        if len(steps) == 1 and isinstance(steps[0], Write) and not _aggregations(steps):
            await self._write(steps[0].entry.switch, [steps[0]])  # by far the commonest case
            return
        aggregations = _aggregations(steps)
        if aggregations:
            await self._prepare_detours(aggregations)
        for batch in outcome.batches():
            if isinstance(batch, Flush):
                for _ in range(batch.rounds):
                    await self._probe(batch.routes)
                continue
            by_switch = defaultdict(list)
            for write in batch:
                by_switch[write.entry.switch].append(write)
            await _together([self._write(name, writes) for name, writes in by_switch.items()])
        if aggregations:
            await self.permits.revoke_unused(switches_in(steps))

    async def _prepare_detours(self, aggregations: list[tuple[Op, AggregationEntry]]) -> None:
        """A failed detour cannot be flushed, so its late answers are shut out before rules move."""
        working = [(op, entry) for op, entry in aggregations if self._view.works(entry.route)]
        if len(working) < len(aggregations):
            homes = {entry.owner for _, entry in aggregations}
            await self.permits.revoke_unused(homes, closing=[entry for _, entry in working])
        opening = [entry for op, entry in aggregations if op is Op.INSERT and entry.route.hops]
        # No rule is trusted to a detour that no packet has been seen to take.
        await self._probe({entry.route for entry in opening})
        await self.permits.grant(opening)

    async def _take_in_step(self, switches: set[str]) -> None:
        while True:
            await self.locks.take(switches)
            if self.suspects.isdisjoint(switches):
                return
            self.locks.release(switches)
            await self.in_step.wait()

    async def _see_through(
        self, outcome: Outcome, commit: Callable[[Outcome], None]
    ) -> P4Error | None:
        """Gives a switch's failure, after which another attempt may succeed."""
        failure = None
        try:
            try:
                await self.carry_out(outcome)
            except P4Error as error:
                failure = error
                raise
            commit(outcome)
        except BaseException:
            if outcome.steps:  # some of them may have reached the switches
                self.note_failure(switches_in(outcome.steps), failure)
            outcome.take_back()
            if failure is None:
                raise
        return failure

    async def _probe(self, routes: Iterable[Route]) -> None:
        await _together([self._prober.round_trip(route) for route in routes])

    async def _write(self, name: str, writes: list[Write]) -> None:
        leaving = [w.entry for w in writes if w.op is Op.DELETE and isinstance(w.entry, RuleEntry)]
        try:
            if moving := [each for each in leaving if self._view.entry(each.table, each.rule.id)]:
                await self.read_counters(moving)
            runs = groupby(writes, attrgetter("entry.table"))
            updates = [update for _, run in runs for update in self._encode(list(run))]
            results = await self._switches[name].write(updates)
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

    def _encoder(self, entry: Entry) -> EntryEncoder:
        return encoder_for(self._switches[entry.switch].program.by_key[entry.table])

    def _encode(self, writes: list[Write]) -> list[bytes]:
        """They are all for one table."""
        encoder, tag_for, updates = self._encoder(writes[0].entry), self._counters.tag, []
        for op, entry in writes:
            encoded = encoder.key(entry)
            if op is not Op.DELETE and not isinstance(entry, Stray):
                encoded += encoder.action(entry)
                if isinstance(entry, RuleEntry):
                    encoded += _TAG_FIELD + tag_for(entry)
            updates.append(wire.update(_UPDATE_TYPES[op], encoded))
        return updates


def switches_in(steps: Sequence[Step]) -> set[str]:
    """Those whose entries or permits the steps change."""
    entries = [step.entry for step in steps if isinstance(step, Write)]
    remotes = {entry.route.remote for _, entry in _aggregations(steps) if entry.route.hops}
    return {entry.switch for entry in entries} | {entry.owner for entry in entries} | remotes


def _aggregations(steps: Iterable[Step]) -> list[tuple[Op, AggregationEntry]]:
    writes = (step for step in steps if isinstance(step, Write))
    return [(op, entry) for op, entry in writes if isinstance(entry, AggregationEntry)]


def _is_a_verdict(failure: P4Error, outcome: Outcome) -> bool:
    rules = (result for result in outcome.results if isinstance(result, Rule))
    return isinstance(failure, RejectionError) and any(r.id in failure.by_rule for r in rules)


async def _together(calls: Sequence[Awaitable[Result]]) -> list[Result]:
    """Lets every call finish, even if one fails."""
    if len(calls) <= 1:
        return [await call for call in calls]
    results = []
    for outcome in await asyncio.gather(*calls, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results
