"""Who is in charge of the switches: this controller, with this journal, or another.

Each switch bears a mark of how far its controller's journal had come. So a controller can tell,
before it writes anything, that another is at work, or that its own journal lacks something that
was acknowledged.

A mark for each write would double the calls to the switches. So the first write of a burst waits
for an *open* mark, which says that more may follow. The mark is renewed in the background, and
closed when the burst ends. A backup that was taken during a burst never passes an open mark.
"""

import asyncio
import contextlib
import functools
import logging
import secrets
import statistics
from collections import defaultdict
from collections.abc import Coroutine, Mapping
from typing import NoReturn

from finsy.proto import p4r

from p4delegate.errors import RunError
from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.seals import Seals
from p4delegate.runtime.persistence.first_contact import WouldWipeError, refusal_of_all
from p4delegate.runtime.persistence.journal import Journal, Standing
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.scouting import Mark, Sighting

_START_WAIT_S = 2  # for the switches that are slow to answer, before any other is written to
_UNSETTLED = -1  # stands for the epoch of a mark that is open, or not known
_RENEWAL_S = 0.05  # of an open mark; that is one call for dozens of writes
_REFUSALS_WAIT_S = 4  # for the other switches' refusals; less than a restart waits for a switch

log = logging.getLogger(__name__)


class Charge:
    """Judges the marks that this controller finds on its switches, and leaves its own."""

    def __init__(
        self, journal: Journal, switches: Mapping[str, RealSwitch], *, takes_over: bool
    ) -> None:
        self.lost = ""
        """Why this controller has stopped for good, if it has."""
        self.takes_over = takes_over
        self.has_started = False
        self._journal = journal
        self._switches = switches
        self._life = secrets.token_bytes(8)
        """Tells this process's marks from those of another that has a copy of the journal."""
        self._lives_found: dict[str, bytes | None] = {}
        """For each switch that has been judged, the life in the mark that it bore then."""
        self._newcomers_judged = asyncio.Event()
        self._all_judged = asyncio.Event()
        self._refusals: dict[str, WouldWipeError] = {}
        self._all_answered = asyncio.Event()
        self._marked: dict[str, int] = {}
        """For each switch that this process has taken, the epoch that its mark is known to have."""
        self._marking = defaultdict[str, asyncio.Lock](asyncio.Lock)
        self._bursts: dict[str, bool] = {}
        """For each switch whose mark is open, whether a write has come since it was renewed."""
        self._spreading: set[asyncio.Task[None]] = set()
        self._seals_found: list[Seals] = []
        journal.begin_history()

    @functools.cached_property
    def seals(self) -> Seals:
        """The network's seals. Those that its switches have count first, which spares them a push.

        It is first read after `claim`, when the switches that answer have been seen.
        """
        stored = self._journal.seals()
        others = Seals.from_text(stored) if stored else Seals.random()
        seals = statistics.mode(self._seals_found or [others])
        with self._journal.transaction():
            self._journal.put_seals(seals.to_text())
        return seals

    def is_ours(self, mark: Mark | None) -> bool:
        """Returns whether the mark is from a branch of this journal's history."""
        return mark is not None and mark.journal in self._journal.history()

    def has_judged(self, name: str) -> bool:
        """Returns whether the switch has answered, and has been found fit for use."""
        return name in self._lives_found

    def objection(self, name: str, seen: Sighting, *, overwrites: bool) -> str | None:
        """Returns why a switch that this process has not marked yet must be left alone, if so."""
        is_known = name in self._journal.switches()
        mark = seen.mark
        is_anothers = not self.is_ours(mark) if mark else seen.is_woven and not is_known
        is_ahead = False
        if mark and (is_known or not is_anothers):  # else its rules are adopted
            is_ahead = not self._journal.has_reached(Standing(mark.journal, mark.epoch))
            is_ahead |= mark.is_open and self._journal.may_lack_the_end_of(mark.journal)
        if (is_anothers or is_ahead) and seen.has_primary and not self.takes_over:
            return f"another controller is in charge of {name}; stop that one, or give --take-over"
        if is_ahead and not overwrites:
            return (
                f"{self._journal.path}: the journal is older than {name}'s entries, so nothing was"
                " changed. Move it away to keep what the switches hold, or give"
                " --overwrite-switches to delete what it lacks"
            )
        return None

    def judge(self, real: RealSwitch, seen: Sighting) -> None:
        """Raises `RunError` at the start if the switch is not ours to use. Later, sets `lost`."""
        if real.name in self._marked:
            self.check(real.name, seen.mark)
        elif objection := self.objection(real.name, seen, overwrites=real.may_be_overwritten):
            if not self.has_started:
                raise RunError(objection)
            self._lose(f"has stopped: {objection}")

    async def refuse(self, error: WouldWipeError) -> NoReturn:
        """Raises the error. At the start, it first collects those of the other switches."""
        if self.has_started:
            raise error
        self._refusals[error.switch] = error
        self._note_verdict()
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self._all_answered.wait(), _REFUSALS_WAIT_S)
        raise refusal_of_all(self._refusals.values())

    async def claim(self, name: str, seen: Sighting) -> None:
        """Notes that a switch is fit for use, and waits for the verdicts on the others.

        So a start that is refused has touched no switch. It does not wait long for a switch that
        the journal knows, since the network must be served while one is down.
        """
        known = self._journal.switches()
        if name not in self._marked:
            self._lives_found[name] = seen.mark.life if seen.mark else None
            if seen.running and (seals := Seals.of_switch(seen.running.p4info)):
                self._seals_found.append(seals)
            may_have_rules = seen.mark.epoch > 0 if seen.mark else seen.running is not None
            if may_have_rules and name not in known:
                self._journal.advance()  # its rules become ours, and earlier copies lack them
        self._note_verdict()
        await self._newcomers_judged.wait()
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self._all_judged.wait(), _START_WAIT_S)
        if self._refusals:
            await asyncio.Event().wait()  # until `refuse` has ended the controller
        self._all_judged.set()

    def _note_verdict(self) -> None:
        unjudged = self._switches.keys() - self._lives_found.keys()
        if unjudged <= self._refusals.keys():
            self._all_answered.set()
        if unjudged <= self._journal.switches():
            self._newcomers_judged.set()
        if not unjudged:
            self._all_judged.set()

    def check(self, name: str, mark: Mark | None) -> None:
        """Sets `lost` if a client that has been the switch's primary was another controller."""
        if mark and mark.life not in (self._life, self._lives_found.get(name)):
            self._lose(f"has been deposed: another controller has taken over {name}")

    def forget(self, name: str) -> None:
        """Has a switch that leaves the config judged anew, should it come back."""
        self._marked.pop(name, None)

    async def mark(self, real: RealSwitch) -> None:
        """Leaves this controller's mark on a switch that is being brought up."""
        async with self._marking[real.name]:
            self._marked[real.name] = _UNSETTLED
            is_open = real.name in self._bursts
            if not await self._write_mark(real, messages.INSERT, is_open=is_open):
                await self._write_mark(real, messages.MODIFY, is_open=is_open)

    async def note_write(self, real: RealSwitch) -> None:
        """Returns once the switch's mark allows for all commits so far, or cannot be written."""
        if real.name not in self._bursts:
            async with self._marking[real.name]:  # or an earlier mark could overtake a later one
                is_needed = real.name not in self._bursts and self._is_behind(real)
                if is_needed and await self._write_mark(real, messages.MODIFY, is_open=True):
                    self._bursts[real.name] = False
                    self._in_the_background(self._follow_burst(real))
                    return
        if real.name in self._bursts:
            self._bursts[real.name] = True

    def spread(self) -> None:
        """Brings all marks up to date in the background, those of switches that only host too."""
        for name in self._marked.keys() - self._bursts.keys():
            if self._is_behind(self._switches[name]) and not self._marking[name].locked():
                self._in_the_background(self._close_mark(self._switches[name]))

    async def _follow_burst(self, real: RealSwitch) -> None:
        """Renews an open mark for as long as writes keep coming, and then closes it."""
        is_renewed = True
        while is_renewed:
            await asyncio.sleep(_RENEWAL_S)
            async with self._marking[real.name]:
                has_had_writes = self._bursts[real.name]
                self._bursts[real.name] = False
                is_renewed = has_had_writes and self._is_behind(real)
                is_renewed = is_renewed and await self._write_mark(
                    real, messages.MODIFY, is_open=True
                )
        del self._bursts[real.name]
        await self._close_mark(real)

    async def _close_mark(self, real: RealSwitch) -> None:
        async with self._marking[real.name]:
            if real.name not in self._bursts and self._is_behind(real):
                await self._write_mark(real, messages.MODIFY, is_open=False)

    def _is_behind(self, real: RealSwitch) -> bool:
        """Returns whether the switch's mark is open or outdated, and can be written."""
        epoch = self._journal.standing.epoch
        return self._marked.get(real.name, epoch) < epoch and real.is_up and real.is_primary

    def _in_the_background(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._spreading.add(task)
        task.add_done_callback(self._spreading.discard)

    async def _write_mark(
        self, real: RealSwitch, kind: p4r.Update.Type.ValueType, *, is_open: bool
    ) -> bool:
        standing = self._journal.standing
        mark = Mark(standing.branch, self._life, standing.epoch, real.election_id, is_open)
        metadata = p4r.TableEntry(metadata=mark.encoded()).SerializeToString()
        update = wire.update(kind, _entry_without_a_mark(real.program.charge_table) + metadata)
        try:
            (error,) = await real.write([update])
        except P4Error:
            return False
        if error:
            return False
        if real.name in self._marked:  # else it has left the config meanwhile
            self._marked[real.name] = _UNSETTLED if is_open else standing.epoch
        return True

    def _lose(self, why: str) -> None:
        if not self.lost:
            self.lost = f"{why}. It writes nothing any more; stop it"
            log.error("this controller %s", self.lost)
        for real in self._switches.values():
            real.fail(f"this controller {self.lost}")


@functools.lru_cache(64)  # every write of an application needs it, and programs are few
def _entry_without_a_mark(table: TableSchema) -> bytes:
    entry = p4r.TableEntry()
    table.fill_key(entry, table.layout.match(unused=0), 0)
    table.fill_action(entry, Action(next(iter(table.actions))))
    return entry.SerializeToString()
