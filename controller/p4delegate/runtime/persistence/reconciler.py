"""Makes the real switches agree with the journal, whatever state they are in."""

import asyncio
import contextlib
import gc
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain

from finsy.proto import p4r

from p4delegate.core.events import Outcome
from p4delegate.from_settings import delegated_table
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.adoption import Readings, adopt_rules
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.stocktaking import take_stock
from p4delegate.runtime.southbound.link_watch import LinkWatch
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.probes import DetourError
from p4delegate.runtime.southbound.real_switch import OVERRULED, RealSwitch, SwitchError
from p4delegate.runtime.southbound.refusals import FullTableError, RejectionError
from p4delegate.runtime.southbound.writer import switches_in

_STRIKES = 3  # failed attempts in a row, after which a switch counts as down
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.01, 2.0  # between failed attempts; other switches may wait
_SHRUNK_FOR_S = 60  # then a table that was full too early is tried at its full size again

log = logging.getLogger(__name__)


class Reconciler:
    def __init__(self, network: LiveNetwork, journal: Journal, links: LinkWatch) -> None:
        self._network, self._core, self._writer = network, network.core, network.writer
        self._switches, self._journal, self._links = network.switches, journal, links
        self._shrunk: dict[tuple[str, str], float] = {}
        self._shunned: dict[str, Backoff] = defaultdict(Backoff)
        self._share_tables()

    async def run(self) -> None:
        """Reconciles whenever the writer finds that it has to."""
        while True:
            await self._writer.out_of_step.wait()
            strikes, pauses = Counter[str](), Backoff(_FIRST_PAUSE_S, _LONGEST_PAUSE_S)
            while self._writer.out_of_step.is_set():
                if not await self._attempt(strikes):
                    await asyncio.sleep(pauses.fail())
            self._writer.in_step.set()

    def forgive(self) -> None:
        """Gives the switches that rejected entries, or were full too early, another chance."""
        self._core.set_shunned(name for name, pause in self._shunned.items() if pause.is_waiting)
        for (key, name), since in list(self._shrunk.items()):
            if time.monotonic() - since > _SHRUNK_FOR_S:
                del self._shrunk[key, name]
                for table in (each for each in self._network.tables(name) if each.key == key):
                    self._core.resize(key, name, self._switches[name].sizes[table.real.id])

    async def _attempt(self, strikes: Counter[str]) -> bool:
        failures, self._writer.failures = self._writer.failures, []
        for failure in failures:
            await self._blame(failure, strikes)
        full = {(each.table, each.switch) for each in failures if isinstance(each, FullTableError)}
        held: set[str] = set()
        try:
            await self._reconcile(held, full)
            return True
        except P4Error as error:
            self._writer.note_failure(held, error)
            return False
        finally:
            self._writer.locks.release(held)

    async def _blame(self, failure: P4Error, strikes: Counter[str]) -> None:
        if isinstance(failure, DetourError):
            await self._links.examine(failure.route)
        elif isinstance(failure, SwitchError):
            real = self._switches[failure.switch]
            strikes[real.name] += 1
            if not real.is_primary:
                real.fail(OVERRULED)
            elif strikes[real.name] >= _STRIKES:
                real.fail(failure.message.removeprefix(f"{real.name}: "))
            elif isinstance(failure, RejectionError) and failure.is_about_guests:
                self._shunned[real.name].fail()
                self.forgive()

    async def _reconcile(self, held: set[str], full: set[tuple[str, str]]) -> None:
        """Adds the switches that it takes to `held`."""
        suspects, readings = await self._hold_and_read(held)
        up = [self._switches[name] for name in suspects if self._switches[name].is_up]
        with _without_collections():
            outcome = self._recover(suspects, readings, full, self._writer.locks.busy() - held)
        await self._hold(switches_in(outcome.steps), held)
        await self._writer.carry_out(outcome)
        await self._writer.permits.revoke_unused(held)
        for failure in await asyncio.gather(*map(self._finish, up), return_exceptions=True):
            if failure:
                raise failure
        if outcome.steps:
            log.info("reconciled the switches with the journal, in %d steps", len(outcome.steps))

    async def _hold(self, switches: set[str], held: set[str]) -> None:
        await self._writer.locks.take(switches - held, goes_first=True)
        held |= switches

    async def _hold_and_read(self, held: set[str]) -> tuple[set[str], Readings]:
        """Holds the switches concerned, and reads the suspects. More may turn up meanwhile."""
        suspects: set[str] = set()
        readings: dict[str, Readings] = {}
        while True:
            suspects |= self._suspects()
            if not held >= (concerned := self._core.view.concerned(suspects)):
                await self._hold(concerned, held)
                continue
            self._writer.out_of_step.clear()
            for name in self._writer.suspects:  # again, if they have been read already
                readings.pop(name, None)
            self._writer.suspects.clear()
            up = [self._switches[name] for name in sorted(suspects) if self._switches[name].is_up]
            if not (unread := [real for real in up if real.name not in readings]):
                return suspects, dict(chain.from_iterable(readings[r.name].items() for r in up))
            log.info("reading the tables of %s", ", ".join(real.name for real in unread))
            answers = await asyncio.gather(*map(self._read, unread), return_exceptions=True)
            for real, answer in zip(unread, answers, strict=True):
                if isinstance(answer, BaseException):
                    real.fail(f"its tables cannot be read: {answer}")
                else:
                    readings[real.name] = answer

    def _suspects(self) -> set[str]:
        view = self._core.view
        if view.switches() != {key: its.keys() for key, its in self._sizes().items()}:
            return set(self._switches)  # a table has come or gone, and the core starts afresh
        changed = view.obstacles.down ^ self._down()
        back = view.obstacles.down - self._down()
        return self._writer.suspects | changed | view.hosts_of_orphans(back)

    def _down(self) -> set[str]:
        return {name for name, real in self._switches.items() if not real.is_up}

    def _recover(
        self,
        suspects: set[str],
        readings: Readings,
        full: set[tuple[str, str]],
        busy: set[str],
    ) -> Outcome:
        view, down = self._core.view, self._down()
        self._network.recoveries += 1
        self._share_tables()
        self._set_sizes(readings, full)
        newcomers = sorted(suspects - down - self._journal.switches())
        if newcomers and (count := adopt_rules(self._journal, view.fabric, newcomers, readings)):
            log.info("adopted %d rules that the switches already had", count)
        findings = take_stock(self._network, self._journal, suspects, down, readings)
        return self._core.recover(findings._replace(busy=busy))

    async def _read(self, real: RealSwitch) -> Readings:
        """An action profile's choices come along, in case the switch is new to the journal."""
        tables = real.program.tables.values()
        ids = {
            n: t for t in tables for n in t.real_ids + [t.fallback.id] * bool(t.visible.profile_id)
        }
        await real.read_guards()
        readings = {(real.name, table): list[p4r.TableEntry]() for table in tables}
        for entity in await real.read([*map(messages.all_entries, ids)], sum(real.sizes.values())):
            readings[real.name, ids[entity.table_entry.table_id]].append(entity.table_entry)
        return readings

    def _sizes(self) -> dict[str, dict[str, int]]:
        """By table and switch."""
        sizes = defaultdict[str, dict[str, int]](dict)
        for name, real in self._switches.items():
            for number, table in real.program.tables.items():
                sizes[table.key][name] = real.sizes[number]
        return sizes

    def _share_tables(self) -> None:
        """Tells the core which switches have which table."""
        sizes = self._sizes()
        tables = {
            key: t for real in self._switches.values() for key, t in real.program.by_key.items()
        }
        known = self._core.view.switches()
        for key in known.keys() - tables.keys():
            self._core.set_table(key, None)
        for key, table in tables.items():
            if known.get(key) != sizes[key].keys():
                self._core.set_table(key, delegated_table(self._network.config, table, sizes[key]))

    def _set_sizes(self, readings: Readings, full: set[tuple[str, str]]) -> None:
        for (name, table), entries in readings.items():
            size = self._switches[name].sizes[table.real.id]
            count = sum(entry.table_id == table.real.id for entry in entries)
            if (table.key, name) in full and 2 <= count < self._core.view.use(
                table.key, name
            ).capacity:
                log.warning("%s: %s is full at %d entries", name, table.visible.name, count)
                self._shrunk[table.key, name] = time.monotonic()
                self._core.resize(table.key, name, count)
            elif (table.key, name) not in self._shrunk:
                self._core.resize(table.key, name, size)

    async def _finish(self, real: RealSwitch) -> None:
        if real.is_up and real.name not in self._writer.suspects:  # else it may be empty again
            await self._restore_defaults(real)
            await real.set_gate(is_open=True)

    async def _restore_defaults(self, real: RealSwitch) -> None:
        """After the rules, or a default action would serve their packets meanwhile."""
        tables = [table for table in real.program.tables.values() if not table.visible.profile_id]
        queries, updates = [messages.default_entry(table.fallback.id) for table in tables], []
        try:
            for table, present in zip(tables, await real.read(queries), strict=True):
                stored = entities.stored_default(self._journal, real.name, table.visible.id)
                wanted = table.in_fallback(real.program.in_full(stored))
                is_right = messages.canonical(wanted) == messages.canonical(present)
                if not (is_right or table.visible.has_const_default):
                    updates.append(messages.update(messages.MODIFY, table.in_fallback(stored)))
            await real.write_all(updates)
            found = await real.read(queries)
        except P4Error as error:
            raise SwitchError(real.name, error.message) from None
        for table, entity in zip(tables, found, strict=True):
            self._network.defaults[real.name, table.key] = entity.table_entry


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """They would walk through the rules again and again, to find next to nothing."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
