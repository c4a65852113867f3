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
from p4delegate.core.script import Drain, Op, RuleEntry, Step, Write
from p4delegate.core.stages import stages
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.runtime.detour import EntryEncoder
from p4delegate.runtime.ledger import Ledger
from p4delegate.runtime.locks import SwitchLocks
from p4delegate.runtime.southbound import RealSwitch

Result = TypeVar("Result")

_UPDATE_TYPES = {
    Op.INSERT: p4r.Update.INSERT,
    Op.MODIFY: p4r.Update.MODIFY,
    Op.DELETE: p4r.Update.DELETE,
}
_WITH_COUNTERS = p4r.TableEntry(counter_data=p4r.CounterData()).SerializeToString()

log = logging.getLogger(__name__)


class Writer:
    def __init__(
        self, core: Core, switches: Mapping[str, RealSwitch], encoder: EntryEncoder, ledger: Ledger
    ) -> None:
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

    async def apply(self, home: str, edit: Callable[[Change], Result]) -> Result:
        """Returns once the edit is in force. Raises `P4Error`, with the edit undone, if it fails.

        `edit` may be called more than once, so it must alter nothing but through the change.
        """
        needed = {home}
        while True:
            await self._locks.take(needed)
            held = set(needed)
            change = self._core.begin()
            try:
                result = edit(change)
                needed |= _switches_in(change.script)
                if self._locks.try_take(needed - held):
                    held = needed
                    await self._carry_out(change.script)
                    return result
                change.roll_back()  # and wait, since the others may change what is best
            except BaseException:
                change.roll_back()
                raise
            finally:
                self._locks.release(held)

    async def read_counters(self, entries: Iterable[RuleEntry]) -> None:
        """Brings the ledger up to date for these entries."""
        requests: dict[str, list[p4r.Entity]] = defaultdict(list)
        for entry in entries:
            entity = p4r.Entity()
            target = entity.table_entry
            target.MergeFromString(self._encoder.key(entry) + _WITH_COUNTERS)
            target.priority = entry.priority
            requests[entry.switch].append(entity)
        reads = [self._switches[name].read(wanted) for name, wanted in requests.items()]
        for entities in await _together(reads):
            self._ledger.record(entities)

    async def _carry_out(self, script: Sequence[Step]) -> None:
        done: list[Step] = []
        try:
            await self._run(script, done)
        except P4Error as error:
            log.error("undoing a change: %s", error.message)
            # Backwards, a script passes through the same exact states.
            await self._run([_inverse(step) for step in reversed(done)], [])
            raise

    async def _run(self, script: Sequence[Step], done: list[Step]) -> None:
        if len(script) == 1 and isinstance(script[0], Write):  # by far the commonest case
            await self._write(script[0].entry.switch, [script[0]], done)
            return
        for stage in stages(script):
            if isinstance(stage, Drain):
                for _ in range(stage.rounds):
                    await _together([self._switches[stage.owner].probe(r) for r in stage.routes])
                done.append(stage)
                continue
            by_switch = defaultdict(list)
            for write in stage:
                by_switch[write.entry.switch].append(write)
            await _together([self._write(name, ws, done) for name, ws in by_switch.items()])

    async def _write(self, name: str, writes: list[Write], done: list[Step]) -> None:
        rules = self._core.placement.rules
        leaving = [w.entry for w in writes if w.op is Op.DELETE and isinstance(w.entry, RuleEntry)]
        if moving := [entry for entry in leaving if entry.rule.id in rules]:
            await self.read_counters(moving)
        results = await self._switches[name].write([self._encode(write) for write in writes])
        for write, error in zip(writes, results, strict=True):
            is_gone = write.op is (Op.INSERT if error else Op.DELETE)
            if is_gone and isinstance(write.entry, RuleEntry):
                self._ledger.forget(write.entry)
            if not error:
                done.append(write)
        for error in filter(None, results):
            raise P4Error(Code.INTERNAL, f"{name} rejected a write: {error.message}")

    def _encode(self, write: Write) -> p4r.Update:
        op, entry, _ = write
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


def _inverse(step: Step) -> Step:
    if isinstance(step, Drain):
        return step
    if step.replaced:
        return Write(Op.MODIFY, step.replaced, step.entry)
    return Write(Op.DELETE if step.op is Op.INSERT else Op.INSERT, step.entry)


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
