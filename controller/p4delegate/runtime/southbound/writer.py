"""Carries out the core's outcomes on the real switches.

An event holds its home switch until its outcome is in force. The core takes the outcome as done at
once, so other switches' events go on meanwhile. Only an outcome that builds on an earlier one waits
for it: one that has rules of the same owner, or that fills a slot which the other frees.
"""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat, starmap

from p4delegate.core.events import Core, Outcome
from p4delegate.model.rule import Rule
from p4delegate.model.writes import (
    CellReset,
    ClassWrite,
    DirectoryWrite,
    Grace,
    Op,
    PermitWrite,
    RuleWrite,
    Stray,
    Write,
    writes_in,
)
from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.slices import in_slices
from p4delegate.runtime.southbound.calls import together
from p4delegate.runtime.southbound.cells import CellWatches
from p4delegate.runtime.southbound.locks import SwitchLocks
from p4delegate.runtime.southbound.permits import Permits
from p4delegate.runtime.southbound.probes import Prober
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError
from p4delegate.runtime.southbound.refusals import EntryWrite, RejectionError, diagnose
from p4delegate.runtime.southbound.suspects import ALL_TABLES, Suspects

Event = Callable[[], Outcome]

_UPDATE_TYPES = {Op.INSERT: messages.INSERT, Op.MODIFY: messages.MODIFY, Op.DELETE: messages.DELETE}
_ATTEMPTS = 5
_ENTRIES_AT_ONCE = 4000  # 20 ms of encoding

log = logging.getLogger(__name__)


class Promise:
    """What an application's write needs besides its entries. Each method gets the outcome."""

    async def prepare(self, outcome: Outcome) -> None:
        """Does what must come before the first entry."""

    def draft(self, outcome: Outcome) -> None:
        """Does the commit's work ahead of time, while the switches take the last entries."""

    def commit(self, outcome: Outcome) -> None:
        """Makes the outcome last, once it is in force."""


_NO_PROMISE = Promise()


@dataclass(slots=True, eq=False)
class _Turn:
    """An outcome that is not in force yet."""

    table: str
    owners: set[str]
    switches: set[str] = field(default_factory=set)
    """All that it writes to, and its owners."""
    freed: set[str] = field(default_factory=set)
    filled: set[str] = field(default_factory=set)
    has_ended: asyncio.Event = field(default_factory=asyncio.Event)
    has_failed: bool = False

    def builds_on(self, earlier: "_Turn") -> bool:
        is_apart = self.owners.isdisjoint(earlier.owners) and self.filled.isdisjoint(earlier.freed)
        return self.table == earlier.table and not is_apart


class Writer:
    """Keeps the real tables as the core has them, or else reports them as suspects."""

    def __init__(
        self,
        core: Core,
        switches: Mapping[str, RealSwitch],
        cells: CellWatches,
        on_done: Callable[[str, Outcome], None],
    ) -> None:
        """`on_done` is told of each outcome that is in force, and of its home switch."""
        self.suspects = Suspects()
        self.locks = SwitchLocks()
        """On home switches. The reconciler does without, since suspects keep others away."""
        self.busy_s = 0.0
        """The time that its writes have taken since someone last cleared this."""
        self.permits = Permits(core.view, switches)
        self._core = core
        self._switches = switches
        self._cells = cells
        self._on_done = on_done
        self._prober = Prober(switches, core.view)
        self._turns: list[_Turn] = []

    @contextlib.asynccontextmanager
    async def settled(self, *switches: str, table: str = ALL_TABLES) -> AsyncIterator[None]:
        """Holds the switches, at a time when the core has just their acknowledged rules."""
        names = set(switches)
        while True:
            while not self.suspects.are_clear(table, names):
                await self.suspects.until_some_are_cleared()
            await self.locks.take(names)
            if self.suspects.are_clear(table, names):
                break
            self.locks.release(names)
        try:
            yield
        finally:
            self.locks.release(names)

    async def until_idle(self, switches: set[str]) -> None:
        """Returns once the work that holds these switches, or writes to them, is done."""
        await self.locks.take(switches)
        self.locks.release(switches)
        for turn in [each for each in self._turns if not each.switches.isdisjoint(switches)]:
            await turn.has_ended.wait()

    async def until_in_force(self, table: str, owner: str) -> None:
        """Returns once the outcomes with rules of this owner that are now under way have ended."""
        for turn in [t for t in self._turns if t.table == table and owner in t.owners]:
            await turn.has_ended.wait()

    def is_ready(self, table: str, home: str, avoided: Iterable[str]) -> bool:
        """Returns whether an event may happen now, and has it keep off the `avoided` switches."""
        if table not in self._core.view.tables(home):
            return False
        self._core.set_unsure(table, avoided)
        return self._core.view.is_ready(table, home)

    async def apply(
        self,
        table: str,
        home: str,
        event: Event,
        promise: Promise = _NO_PROMISE,
    ) -> Outcome:
        """Returns once an event's outcome is in force and committed.

        After a failure, the switches are recovered and the event happens anew. It does not after a
        switch's verdict on one of the event's own rules, which is raised as a `RejectionError`.
        """
        failures = 0
        while True:
            async with self.settled(home, table=table):
                if home in self._core.view.obstacles.down:
                    raise SwitchError(home, f"it is down: {self._switches[home].problem}")
                if self.is_ready(table, home, self.suspects.switches(table)):
                    outcome = self.happen(table, event)
                    try:
                        await self.carry_out(home, outcome, promise)
                    except P4Error as failure:
                        failures += 1
                        if failures >= _ATTEMPTS or _is_a_verdict(failure, outcome):
                            raise
                        continue
                    self._commit(home, outcome, promise)
                    return outcome
                if table not in self._core.view.tables(home):
                    raise SwitchError(home, "it has got another program")
            await self.suspects.until_some_are_cleared()

    def happen(self, table: str, event: Event) -> Outcome:
        """Has the core take an event. If the core fails, all that it knows is built afresh."""
        try:
            return event()
        except Exception:
            self.suspects.report(self._switches, table=table)
            raise

    async def carry_out(self, home: str, outcome: Outcome, promise: Promise = _NO_PROMISE) -> None:
        """Must follow its event at once. If it fails, it reports all that it may have touched."""
        if not (outcome.steps or outcome.results):
            return
        members = self._core.view.members(outcome.table)
        turn = _turn_of({home, *members}, outcome)
        earlier = [each for each in self._turns if turn.builds_on(each)]
        self._turns.append(turn)
        began = time.monotonic()
        try:
            for each in earlier:
                await each.has_ended.wait()
                if each.has_failed:
                    raise P4Error(Code.UNAVAILABLE, "an earlier write has failed")
            for name in {home, *members} - self._core.view.obstacles.down if members else [home]:
                await self._reserve_cells(turn.table, name)
            await promise.prepare(outcome)
            for step in outcome.steps:
                if isinstance(step, Grace):
                    await self.wait(step)
                    continue
                meanwhile = partial(promise.draft, outcome) if step is outcome.steps[-1] else None
                await together(self._calls_for(turn.table, step), meanwhile)
        except BaseException as error:
            turn.has_failed = True
            failure = error if isinstance(error, P4Error) else None
            if failure and _is_a_verdict(failure, outcome):
                log.warning("%s", failure.message)
                failure = None  # the entry is to blame, and not the switch
            self.suspects.report(turn.switches, failure, turn.table)
            raise
        finally:
            self._turns.remove(turn)
            turn.has_ended.set()
            self.busy_s += time.monotonic() - began
        self._on_done(home, outcome)

    async def wait(self, grace: Grace) -> None:
        """Lets a grace period pass, by sending probes behind the packets."""
        for _ in range(grace.rounds):
            await together([self._prober.round_trip(route) for route in grace.routes])

    def _commit(self, home: str, outcome: Outcome, promise: Promise) -> None:
        try:
            promise.commit(outcome)
        except BaseException:
            self.suspects.report([home], table=outcome.table)  # the core is ahead of the journal
            raise

    def _calls_for(self, table: str, writes: Sequence[Write]) -> list[Awaitable[None]]:
        calls: list[Awaitable[None]] = []
        by_switch = defaultdict[str, list[EntryWrite]](list)
        for write in writes:
            if isinstance(write, PermitWrite):
                calls.append(self.permits.write(table, write))
            elif isinstance(write, CellReset):
                calls.append(self._reset(table, write))
            else:
                by_switch[write.switch].append(write)
        return calls + [self._write_entries(table, *each) for each in by_switch.items()]

    async def _reserve_cells(self, table: str, home: str) -> None:
        """Has the switch note which cells have been handed out, before any of them is used."""
        woven = self._woven(table, home)
        limit = self._core.view.cell_limit(table, home)
        try:
            await self._cells.of(table, home).reserve(self._switches[home], woven, limit)
        except P4Error as error:
            raise SwitchError(home, error.message) from None

    async def _reset(self, table: str, write: CellReset) -> None:
        name, cells = write
        try:
            await self._cells.of(table, name).clear(
                self._switches[name], self._woven(table, name), cells
            )
        except P4Error as error:
            raise SwitchError(name, error.message) from None

    async def _write_entries(self, table: str, name: str, writes: list[EntryWrite]) -> None:
        real = self._switches[name]
        woven = self._woven(table, name)
        results: list[P4Error | None] = []
        try:
            async for updates in in_slices(_encoded(woven, writes), _ENTRIES_AT_ONCE):
                results += await real.write(updates)
            failure = await diagnose(real, woven, writes, results) if any(results) else None
        except P4Error as error:
            raise SwitchError(name, error.message) from None
        if failure:
            raise failure

    def _woven(self, table: str, switch: str) -> WovenTable:
        if (woven := self._switches[switch].program.by_key.get(table)) is None:
            raise SwitchError(switch, "it has got another program")
        return woven


def _turn_of(homes: set[str], outcome: Outcome) -> _Turn:
    turn = _Turn(outcome.table, homes)
    for write in writes_in(outcome.steps):
        turn.switches.add(write.switch)
        if isinstance(write, RuleWrite):
            turn.owners.add(write.owner)
            (turn.freed if write.op is Op.DELETE else turn.filled).add(write.switch)
        elif isinstance(write, Stray):
            turn.freed.add(write.switch)
        else:
            turn.owners.add(write.switch)
            if isinstance(write, PermitWrite) and write.op is Op.INSERT:
                turn.switches.add(write.detour.route.remote)
    turn.switches |= turn.owners
    return turn


def _encoded(table: WovenTable, writes: Iterable[EntryWrite]) -> Iterator[bytes]:
    encoder = encoder_for(table)
    for write in writes:
        if isinstance(write, Stray):
            yield wire.update(messages.DELETE, write.key)
            continue
        kind = _UPDATE_TYPES[write.op]
        if isinstance(write, DirectoryWrite):
            yield from [wire.update(kind, encoder.aggregation(each)) for each in write.entries]
        elif isinstance(write, ClassWrite):
            parts = ((n, None if write.op is Op.DELETE else action) for n, action in write.entries)
            yield from wire.updates(kind, starmap(encoder.meaning, parts))
        else:
            encode = encoder.key if write.op is Op.DELETE else encoder.whole
            for start in range(0, len(write.rules), _ENTRIES_AT_ONCE):
                rules = write.rules[start : start + _ENTRIES_AT_ONCE]
                yield from wire.updates(kind, map(encode, repeat(write.scope), rules))


def _is_a_verdict(failure: P4Error, outcome: Outcome) -> bool:
    rules = (result for result in outcome.results if isinstance(result, Rule))
    return isinstance(failure, RejectionError) and any(map(failure.verdict_on, rules))
