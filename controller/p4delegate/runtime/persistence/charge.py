"""Who is in charge of the switches: this controller, with this journal, or another.

Each switch bears a mark of its controller's journal, and of how far that had come. So a controller
can tell, before it writes anything, that another is at work, or that its own journal is stale.
"""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Iterable, Mapping

from finsy.proto import p4r

from p4delegate.errors import RunError
from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.persistence.journal import Journal, JournalError
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.scouting import Mark, Sighting

_PLACE = "/controller"  # in the journal; no switch has such a name
_IDENTITY, _EPOCH, _OVERWRITES = b"identity", b"epoch", b"overwrites"
_EPOCH_S = 0.1  # under a stream of writes, marks then take about 3 % of the calls
_START_WAIT_S = 2  # for the switches that are slow to answer, before any other is written to

log = logging.getLogger(__name__)


def standing_of(journal: Journal) -> tuple[bytes, int]:
    """Its identity and its epoch."""
    epoch = journal.entity(_PLACE, _EPOCH) or b""
    return journal.entity(_PLACE, _IDENTITY) or b"", int.from_bytes(epoch, "big")


def let_overwrite(journal: Journal) -> None:
    """At the next start, this journal counts, whatever the switches have."""
    with journal.transaction():
        journal.put_entity(_PLACE, _OVERWRITES, b"1")


class Charge:
    def __init__(
        self, journal: Journal, switches: Mapping[str, RealSwitch], *, takes_over: bool
    ) -> None:
        self.lost = ""
        """Why this controller has stopped for good, if it has."""
        self.takes_over, self.has_started = takes_over, False
        self._journal, self._switches, self._life = journal, switches, secrets.token_bytes(8)
        identity, self._epoch = standing_of(journal)
        self._identity = identity or secrets.token_bytes(16)
        self._overwrites = bool(journal.entity(_PLACE, _OVERWRITES))
        with journal.transaction():
            journal.put_entity(_PLACE, _IDENTITY, self._identity)
            journal.put_entity(_PLACE, _OVERWRITES, None)
        if not identity and journal.switches():  # from a release without marks
            self._advance()
        self._lives_found: dict[str, bytes | None] = {}
        self._all_judged = asyncio.Event()
        self._marked: dict[str, int] = {}
        self._written_to: set[str] = set()
        self._epoch_timer: asyncio.TimerHandle | None = None
        self._marking: set[asyncio.Task[None]] = set()

    def is_ours(self, mark: Mark | None) -> bool:
        return mark is not None and mark.journal == self._identity

    def objection(self, name: str, seen: Sighting) -> str | None:
        """To using a switch that this process has not marked yet."""
        is_known, mark = name in self._journal.switches(), seen.mark
        is_anothers = not self.is_ours(mark) if mark else seen.is_woven and not is_known
        epoch = mark.epoch if mark else 0
        is_ahead = is_known and epoch > 0 if is_anothers else epoch > self._epoch
        if (is_anothers or is_ahead) and seen.has_primary and not self.takes_over:
            return f"another controller is in charge of {name}; stop that one, or give --take-over"
        if is_ahead and not self._overwrites:
            return (
                f"{self._journal.path}: the journal is older than {name}'s entries, so nothing was"
                " changed. Move it away to keep what the switches hold, or give"
                " --overwrite-switches to delete what it lacks"
            )
        return None

    async def claim(self, name: str, seen: Sighting) -> None:
        """Before the switch is written to. At the start, an objection ends the controller."""
        if name in self._marked:
            self.check(name, seen.mark)
        elif objection := self.objection(name, seen):
            if not self.has_started:
                raise RunError(objection)
            self._lose(f"has stopped: {objection}")
        else:
            self._lives_found[name] = seen.mark.life if seen.mark else None
            if not self._epoch and (seen.mark.epoch if seen.mark else seen.is_woven):
                self._advance()  # its rules become ours
        if self._lives_found.keys() >= self._switches.keys():
            self._all_judged.set()
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self._all_judged.wait(), _START_WAIT_S)
        self._all_judged.set()

    def check(self, name: str, mark: Mark | None) -> None:
        """After another client has been a switch's primary."""
        if mark and mark.life not in (self._life, self._lives_found.get(name)):
            self._lose(f"has been deposed: another controller has taken over {name}")

    def forget(self, name: str) -> None:
        self._marked.pop(name, None)

    async def mark(
        self, real: RealSwitch, kind: p4r.Update.Type.ValueType = messages.INSERT
    ) -> None:
        """A switch that fails to take it is none the worse."""
        table, entry = real.program.charge_table, p4r.TableEntry()
        table.fill_key(entry, table.layout.match(unused=0), 0)
        table.fill_action(entry, Action(next(iter(table.actions))))
        entry.metadata = Mark(self._identity, self._life, self._epoch, real.election_id).encoded()
        self._marked[real.name] = self._epoch
        with contextlib.suppress(P4Error):
            (error,) = await real.write([messages.update(kind, p4r.Entity(table_entry=entry))])
            if error and kind == messages.INSERT:
                await self.mark(real, messages.MODIFY)

    def note_write(self, name: str) -> None:
        """Before an application's write, and after. Copies of the journal now fall behind."""
        self._written_to.add(name)
        if self._epoch_timer is None:
            self._begin_epoch()

    def spread(self) -> None:
        """Once a period, for the switches that only host."""
        self._mark_soon(name for name, epoch in self._marked.items() if epoch < self._epoch)

    def close(self) -> None:
        if self._epoch_timer:
            self._epoch_timer.cancel()

    def _begin_epoch(self) -> None:
        names, self._written_to, self._epoch_timer = self._written_to, set(), None
        if names and not self.lost:
            self._epoch_timer = asyncio.get_running_loop().call_later(_EPOCH_S, self._begin_epoch)
            with contextlib.suppress(JournalError):  # then it takes no application's write either
                self._advance()
                self._mark_soon(names)

    def _advance(self) -> None:
        with self._journal.transaction():
            self._journal.put_entity(_PLACE, _EPOCH, (self._epoch + 1).to_bytes(8, "big"))
        self._epoch += 1

    def _mark_soon(self, names: Iterable[str]) -> None:
        for real in filter(None, map(self._switches.get, names)):
            if real.is_up and real.is_primary:
                self._marking.add(task := asyncio.create_task(self.mark(real, messages.MODIFY)))
                task.add_done_callback(self._marking.discard)

    def _lose(self, why: str) -> None:
        if not self.lost:
            self.lost = f"{why}. It writes nothing any more; stop it"
            log.error("this controller %s", self.lost)
        for real in self._switches.values():
            real.fail(f"this controller {self.lost}")
