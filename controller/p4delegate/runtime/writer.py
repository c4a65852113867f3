"""Carries out the core's scripts on the real switches."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from finsy.proto import p4r

from p4delegate.core.change import Change
from p4delegate.core.core import Core
from p4delegate.core.placement import LOST
from p4delegate.core.script import AggregationEntry, Drain, Op, RuleEntry, Step, Write
from p4delegate.core.stages import stages
from p4delegate.model.fabric import Route
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.runtime.detour import EntryEncoder
from p4delegate.runtime.history import FULL_TABLE, History
from p4delegate.runtime.journal import JournalError
from p4delegate.runtime.ledger import Ledger
from p4delegate.runtime.locks import SwitchLocks
from p4delegate.runtime.southbound import RealSwitch, SwitchError

Result = TypeVar("Result")

_UPDATE_TYPES = {
    Op.INSERT: p4r.Update.INSERT,
    Op.MODIFY: p4r.Update.MODIFY,
    Op.DELETE: p4r.Update.DELETE,
}
_WITH_COUNTERS = p4r.TableEntry(counter_data=p4r.CounterData()).SerializeToString()
_TABLE_FULL = Code.RESOURCE_EXHAUSTED, Code.UNKNOWN  # the specification's, and BMv2's
_ATTEMPTS = 5

log = logging.getLogger(__name__)


class Writer:
    def __init__(
        self, core: Core, switches: Mapping[str, RealSwitch], encoder: EntryEncoder, ledger: Ledger
    ) -> None:
        self.in_step, self.out_of_step = asyncio.Event(), asyncio.Event()
        self.failures: list[P4Error] = []
        """What has gone wrong since the last reconciliation."""
        self.history = History(core.placement)
        self._core = core
        self._switches = switches
        self._encoder = encoder
        self._ledger = ledger
        self._locks = SwitchLocks()

    @contextlib.asynccontextmanager
    async def holding(self, *switches: str) -> AsyncIterator[None]:
        """While this lasts, the switches' rules are all acknowledged and none is moving."""
        await self._locks.take(set(switches))
        try:
            yield
        finally:
            self._locks.release(set(switches))

    @contextlib.asynccontextmanager
    async def settled(self, *switches: str) -> AsyncIterator[None]:
        """Holds the switches, at a time when the real tables are as the core has them."""
        await self._take_in_step(set(switches))
        try:
            yield
        finally:
            self._locks.release(set(switches))

    def note_failure(self, failure: P4Error | None) -> None:
        """The real tables can no longer be taken to be as the core has them."""
        if failure:
            log.warning("%s", failure.message)
            self.failures.append(failure)
        self.in_step.clear()
        self.out_of_step.set()

    async def apply(
        self,
        home: str,
        edit: Callable[[Change], Result],
        commit: Callable[[Result], None] | None = None,
        *,
        why: str = FULL_TABLE,
    ) -> Result:
        """Returns once the edit is in force and committed. Else it raises `P4Error`, and is undone.

        `edit` may be called more than once, so it must alter nothing but through the change.
        """
        needed, failures = {home}, 0
        while True:
            await self._take_in_step(needed)
            held = set(needed)
            change = self._core.begin()
            try:
                if home in self._core.placement.reach.obstacles.down:
                    failures = _ATTEMPTS
                    raise P4Error(
                        Code.UNAVAILABLE, f"{home} is down: {self._switches[home].problem}"
                    )
                result = edit(change)
                needed |= _switches_in(change.script)
                if self._locks.try_take(needed - held):
                    held = needed
                    await self.carry_out(change.script)
                    if commit:
                        commit(result)
                    if len(change.script) > 1 or why != FULL_TABLE:
                        self.history.note_script(home, change.script, why)
                    return result
                change.roll_back()  # and wait, since the others may change what is best
            except JournalError as error:
                log.error("%s", error)
                self._undo(change, None)
                raise P4Error(Code.INTERNAL, f"the journal cannot be written: {error}") from None
            except P4Error as error:
                self._undo(change, error)
                failures += 1
                if failures >= _ATTEMPTS:
                    raise
            except BaseException:
                self._undo(change, None)
                raise
            finally:
                self._locks.release(held)

    async def read_counters(self, entries: Iterable[RuleEntry]) -> None:
        """Brings the ledger up to date for these entries."""
        requests: dict[str, list[p4r.Entity]] = defaultdict(list)
        for entry in (each for each in entries if each.switch != LOST):
            entity = p4r.Entity()
            target = entity.table_entry
            target.MergeFromString(self._encoder.key(entry) + _WITH_COUNTERS)
            target.priority = entry.priority
            requests[entry.switch].append(entity)
        reads = [self._switches[name].read(wanted) for name, wanted in requests.items()]
        for entities in await _together(reads):
            self._ledger.record(entities)

    async def carry_out(self, script: Sequence[Step]) -> None:
        """The caller holds the switches."""
        if len(script) == 1 and isinstance(script[0], Write) and not _opens(script[0]):
            await self._write(script[0].entry.switch, [script[0]])  # by far the commonest case
            return
        # No rule is trusted to a detour that no packet has been seen to take.
        await self._probe({route for step in script if (route := _opens(step))})
        for stage in stages(script):
            if isinstance(stage, Drain):
                for _ in range(stage.rounds):
                    await self._probe(stage.routes)
                continue
            by_switch = defaultdict(list)
            for write in stage:
                by_switch[write.entry.switch].append(write)
            await _together([self._write(name, writes) for name, writes in by_switch.items()])

    async def _take_in_step(self, switches: set[str]) -> None:
        while True:
            await self.in_step.wait()
            await self._locks.take(switches)
            if self.in_step.is_set():
                return
            self._locks.release(switches)

    def _undo(self, change: Change, failure: P4Error | None) -> None:
        if change.script:  # some of it may have reached the switches
            self.note_failure(failure)
        change.roll_back()

    async def _probe(self, routes: Iterable[Route]) -> None:
        await _together([self._switches[route.switches[0]].probe(route) for route in routes])

    async def _write(self, name: str, writes: list[Write]) -> None:
        rules = self._core.placement.rules
        leaving = [w.entry for w in writes if w.op is Op.DELETE and isinstance(w.entry, RuleEntry)]
        try:
            if moving := [entry for entry in leaving if entry.rule.id in rules]:
                await self.read_counters(moving)
            results = await self._switches[name].write([self._encode(write) for write in writes])
        except P4Error as error:
            raise SwitchError(name, error.message) from None
        for entry in leaving:
            self._ledger.forget(entry)
        for write, failure in zip(writes, results, strict=True):
            if failure:
                is_full = write.op is Op.INSERT and failure.code in _TABLE_FULL
                raise SwitchError(name, f"it rejected a write: {failure.message}", is_full=is_full)

    def _encode(self, write: Write) -> p4r.Update:
        op, entry = write
        update = p4r.Update()
        update.type = _UPDATE_TYPES[op]
        target = update.entity.table_entry
        if op is Op.DELETE:
            target.MergeFromString(self._encoder.key(entry))
        else:
            target.MergeFromString(self._encoder.key(entry) + self._encoder.action(entry))
            if isinstance(entry, RuleEntry):
                target.metadata = self._ledger.tag(entry)
        target.priority = entry.priority
        return update


def _switches_in(script: Iterable[Step]) -> set[str]:
    entries = [step.entry for step in script if isinstance(step, Write)]
    return {entry.switch for entry in entries} | {entry.owner for entry in entries}


def _opens(step: Step) -> Route | None:
    if (
        isinstance(step, Write)
        and step.op is Op.INSERT
        and isinstance(step.entry, AggregationEntry)
    ):
        return step.entry.route if step.entry.route.hops else None
    return None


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
