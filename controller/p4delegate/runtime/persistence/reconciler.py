"""Makes the real switches agree with the journal, whatever state they are in."""

import asyncio
import contextlib
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from functools import partial

from p4delegate.errors import RunError
from p4delegate.from_settings import core_options, delegated_table, fabric_of
from p4delegate.model.fabric import Link
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.repair import Repair
from p4delegate.runtime.southbound.link_watch import LinkWatch
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.probes import DetourError
from p4delegate.runtime.southbound.real_switch import OVERRULED, SwitchError
from p4delegate.runtime.southbound.refusals import (
    ClassTableError,
    FullTableError,
    GuestsRefusedError,
    RejectionError,
)
from p4delegate.runtime.southbound.suspects import ALL_TABLES, Place
from p4delegate.runtime.southbound.trusted_ports import trust_links

_STRIKES = 3  # failed attempts in a row, after which a switch counts as down
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.01, 2.0  # between failed attempts; other switches may wait
_SHRUNK_FOR_S = 60  # then a table that was full too early is tried at its full size again

log = logging.getLogger(__name__)


class Reconciler:
    def __init__(self, network: LiveNetwork, journal: Journal, links: LinkWatch) -> None:
        self._network, self._core, self._writer = network, network.core, network.writer
        self._switches, self._journal, self._links = network.switches, journal, links
        self._suspects = network.writer.suspects
        self.has_begun = asyncio.Event()
        """Set once all tables but the large ones have been in step."""
        self._shrunk: dict[tuple[str, str], float] = {}
        self._shunned: dict[str, Backoff] = defaultdict(Backoff)
        self._change: Callable[[], Awaitable[None]] | None = None
        self._share_tables()

    async def run(self) -> None:
        """Reconciles whenever there are suspects."""
        while True:
            await self._suspects.out_of_step.wait()
            strikes, pauses = Counter[str](), Backoff(_FIRST_PAUSE_S, _LONGEST_PAUSE_S)
            while self._suspects.out_of_step.is_set():
                if not await self._attempt(strikes):
                    await asyncio.sleep(pauses.fail())
            self._suspects.in_step.set()
            self._network.converger.wake()

    async def reconfigure(self, change: Callable[[], Awaitable[None]]) -> None:
        """`change` alters the config, the switches or the links, while nothing is written."""
        self._change = change
        self._suspects.report(())
        await self._suspects.in_step.wait()

    async def check_links(self) -> None:
        """All of them, now. If they are not configured, new ones are sought too."""
        self._links.check_again()
        self._suspects.report(())
        await self._suspects.in_step.wait()

    def forgive(self) -> None:
        """Gives the switches that rejected entries, or were full too early, another chance."""
        self._core.set_shunned(name for name, pause in self._shunned.items() if pause.is_waiting)
        for (key, name), since in list(self._shrunk.items()):
            if time.monotonic() - since > _SHRUNK_FOR_S:
                del self._shrunk[key, name]
                tables = self._network.tables(name) if name in self._switches else ()
                for table in (each for each in tables if each.key == key):
                    self._core.resize(key, name, self._switches[name].sizes[table.real.id])

    async def _attempt(self, strikes: Counter[str]) -> bool:
        suspects = self._suspects
        failures, suspects.failures = suspects.failures, []
        strikes.update({each.switch for each in failures if isinstance(each, SwitchError)})
        for failure in failures:
            await self._blame(failure, strikes)
        full = {(each.table, each.switch) for each in failures if isinstance(each, FullTableError)}
        by_table, set_size = await self._take_up(), partial(self._set_size, full)
        is_first = not self.has_begun.is_set()
        repair = Repair(self._network, self._journal, by_table, set_size, is_at_the_start=is_first)
        try:
            await repair.run(self.has_begun.set)
        except P4Error as error:
            if isinstance(error, ClassTableError) and not self.has_begun.is_set():
                raise RunError(error.message) from None  # no further attempt could succeed
            suspects.reported |= suspects.taken_up
            suspects.report((), error)
            return False
        finally:
            suspects.clear_all()
        self._network.returning.clear()
        strikes.clear()
        return True

    async def _blame(self, failure: P4Error, strikes: Counter[str]) -> None:
        if isinstance(failure, DetourError):
            await self._links.examine(failure.route)
        elif isinstance(failure, SwitchError) and (real := self._switches.get(failure.switch)):
            if not real.is_primary:
                real.fail(OVERRULED)
            elif strikes[real.name] >= _STRIKES:
                real.fail(failure.message.removeprefix(f"{real.name}: "))
            elif _has_refused_guests(failure):
                self._shunned[real.name].fail()
                self.forgive()

    async def _take_up(self) -> dict[str, set[str]]:
        """The suspects, by table, once no write to them or their guests' owners is under way."""
        suspects, places = self._suspects, set[Place]()
        while suspects.out_of_step.is_set() or self._is_outdated(places):
            await self._update_the_network()
            suspects.out_of_step.clear()
            places |= suspects.reported | {(ALL_TABLES, name) for name in self._changed()}
            places = {place for place in places if place[1] in self._switches}
            suspects.reported.clear()
            self._network.returning |= self._core.view.obstacles.down - self._down()
            self._core.set_down(self._down())
            suspects.taken_up |= places | self._concerned(places)
            await self._writer.until_idle({name for _, name in suspects.taken_up})
        self._share_tables()
        self._network.recoveries += 1
        suspects.taken_up |= (concerned := self._concerned(places))
        by_table = {
            key: self._suspects_of(key, places).union(self._core.view.members(key))
            for key, _ in concerned
        }
        return by_table | {ALL_TABLES: {name for key, name in places if key == ALL_TABLES}}

    async def _update_the_network(self) -> None:
        """A switch that has come up is used only once its links have been checked."""
        while self._change or self._links.newcomers():
            if change := self._change:
                self._change = None
                await self._start_afresh(change)
            newcomers = self._links.newcomers()
            if (links := await self._links.discover(newcomers)) != self._network.links:
                await self._start_afresh(partial(self._take_links, links))
            await self._links.check(newcomers)

    async def _take_links(self, links: tuple[Link, ...]) -> None:
        self._network.links = links

    async def _start_afresh(self, change: Callable[[], Awaitable[None]]) -> None:
        """The core forgets all, as at a restart. Packets notice nothing."""
        network = self._network
        self._suspects.taken_up.update((ALL_TABLES, name) for name in self._switches)
        await self._writer.until_idle(set(self._switches))
        await change()
        self._suspects.report(self._switches)
        self._core.reconfigure(
            fabric_of(network.config, network.links), core_options(network.config)
        )
        self._share_tables()
        self._links.forget_what_is_gone()
        self._links.check_again()
        network.recoveries += 1
        for real in [each for each in self._switches.values() if each.is_up]:
            with contextlib.suppress(P4Error):  # the counters' poll tries again
                await trust_links(real, self._core.view.fabric.link_ports(real.name))

    def _is_outdated(self, places: set[Place]) -> bool:
        is_known = self._down() == self._core.view.obstacles.down and not self._links.newcomers()
        changed = {(ALL_TABLES, name) for name in self._changed()}
        return not (is_known and self._suspects.taken_up >= changed | self._concerned(places))

    def _suspects_of(self, table: str, places: set[Place]) -> set[str]:
        return {name for key, name in places if key in (table, ALL_TABLES)}

    def _concerned(self, places: set[Place]) -> set[Place]:
        view = self._core.view
        return {
            (key, name)
            for key, holders in view.switches().items()
            for name in view.concerned(key, self._suspects_of(key, places)) & holders
        }

    def _changed(self) -> set[str]:
        view = self._core.view
        if view.switches() != {key: its.keys() for key, its in self._sizes().items()}:
            return set(self._switches)  # a table has come or gone, and the core starts afresh
        changed = self._down() ^ view.obstacles.down | view.unrecovered()
        return changed & self._switches.keys()

    def _down(self) -> set[str]:
        return {name for name, real in self._switches.items() if not real.is_up}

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
                numbers = {name: real.member_number for name, real in self._switches.items()}
                config = self._network.config
                self._core.set_table(key, delegated_table(config, table, sizes[key], numbers))

    def _set_size(self, full: set[Place], table: WovenTable, name: str, used: int) -> None:
        if (table.key, name) in full and 2 <= used < self._core.view.use(table.key, name).capacity:
            log.warning("%s: %s is full at %d entries", name, table.visible.name, used)
            self._shrunk[table.key, name] = time.monotonic()
            self._core.resize(table.key, name, used)
        elif (table.key, name) not in self._shrunk:
            self._core.resize(table.key, name, self._switches[name].sizes[table.real.id])


def _has_refused_guests(failure: SwitchError) -> bool:
    if isinstance(failure, RejectionError):
        return failure.is_about_guests
    return isinstance(failure, GuestsRefusedError)
