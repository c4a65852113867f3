"""Finds links and checks them, again and again, and reports what it finds."""

import asyncio
import contextlib
import itertools
import json
import logging
import time
from collections import defaultdict
from collections.abc import Iterable

from p4delegate.model.fabric import Link, Port, Route
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.southbound.greetings import Greeter
from p4delegate.runtime.southbound.link_checks import LinkChecker, Verdict, frame_bytes
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.probes import DetourError, Prober
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.states.links import Finding, LinkState

CPU_PORT = "its CPU port"
"""The subject of a switch's doubt."""
_ROUND_TRIPS = 3  # the quickest of these has met no queue
_NOISE_MS = 1  # a busy switch or controller adds as much
_OUT_OF_ORDER = LinkState.LOSSY, LinkState.CUT, LinkState.FAULTY
_SEARCH_PAUSE_S = 1

log = logging.getLogger(__name__)


class LinkWatch:
    """It checks a switch's links before that is used, and then those in use or out of order."""

    def __init__(self, network: LiveNetwork, greeter: Greeter) -> None:
        self.found: tuple[Link, ...] = ()
        """The links that discovery has seen, whether or not they may be used."""
        self._network, self._view, self._switches = network, network.core.view, network.switches
        self._greeter, self._checker = greeter, LinkChecker(network, greeter)
        self._prober = Prober(network.switches, self._view)
        self._availability = network.availability
        self._problems: dict[Link, str] = {}
        self._checked_at: dict[RealSwitch, int] = {}
        self._tasks: dict[Link | RealSwitch, asyncio.Task[None]] = {}
        self._pauses: dict[RealSwitch, Backoff] = defaultdict(Backoff)

    async def run(self) -> None:
        """Watches until it is cancelled."""
        await asyncio.gather(self._keep_checking(), self._keep_searching())

    async def _keep_searching(self) -> None:
        """Under "discover", a cable may be plugged in at any time. The switches take turns."""
        for turn in itertools.count():
            await asyncio.sleep(_SEARCH_PAUSE_S)
            ours = [name for name, real in self._switches.items() if real.is_up and real.is_primary]
            if not (ours and self._network.config.discovers_links) or self.newcomers():
                continue
            known = {end for link in self.found for end in link[:2]}
            with contextlib.suppress(P4Error, KeyError):  # the switch has failed, or was removed
                if await self._greeter.discover([ours[turn % len(ours)]], known):
                    self.check_again()
                    self._network.writer.suspects.report(())

    async def _keep_checking(self) -> None:
        try:
            while True:
                await asyncio.sleep(self._network.config.period_s / 2)
                in_use = {port for route in self._view.routes() for port in route.exits()}
                self._watch([*self._links(in_use), *self._availability.links_in(*_OUT_OF_ORDER)])
                for real in (each for each in self._switches.values() if not each.has_cpu_port):
                    if real.is_up and not self._pauses[real].is_waiting and self._is_idle(real):
                        self._tasks[real] = asyncio.create_task(self._check_cpu_port(real))
        finally:
            for task in self._tasks.values():
                task.cancel()

    def newcomers(self) -> list[RealSwitch]:
        """The switches that have come up, or got a program, since their links were checked."""
        up = (real for real in self._switches.values() if real.is_up)
        return [real for real in up if self._checked_at.get(real) != real.times_prepared]

    async def discover(self, switches: list[RealSwitch]) -> tuple[Link, ...]:
        """Checks the CPU ports of these switches, and returns all the links that may be used.

        Unless the config lists the links, it looks for them. What it finds is used only if the
        config says "discover", and is otherwise shown to the operator.
        """
        await asyncio.gather(*map(self._check_cpu_port, switches))
        if self._network.config.links is not None:
            self.found = ()
            return self._network.links
        fresh = []
        with contextlib.suppress(P4Error):  # it will come up again, and be asked again
            fresh = await self._greeter.discover([r.name for r in switches if r.has_cpu_port])
        taken = {end for link in fresh for end in link[:2]}
        present = (k for k in self.found if {k.a.switch, k.b.switch} <= self._switches.keys())
        kept = [link for link in present if link in fresh or taken.isdisjoint(link[:2])]
        before = self.found
        self.found = tuple(dict.fromkeys([*kept, *fresh]))
        if self._network.config.discovers_links:
            for link in (each for each in self.found if each not in self._network.links):
                log.info("found the link %s", link)
            return self.found
        if self.found != before:
            log.warning("%s", self.advice())
        return ()

    def advice(self) -> str:
        """Tells an operator whose config has no `links` what to add to it."""
        links = json.dumps([{"ends": [str(link.a), str(link.b)]} for link in self.found])
        return (
            'the config has no "links", so nothing is delegated. If these are all cables between'
            f' your switches, add them to it and reload: "links": {links}'
        )

    async def check(self, switches: list[RealSwitch]) -> None:
        """Their links. One to a switch that is down has its turn when that comes up."""
        self._checked_at |= {real: real.times_prepared for real in switches}
        names = {real.name for real in switches}
        links = (link for link in self._network.links if {link.a.switch, link.b.switch} & names)
        await asyncio.gather(*(self._check(link, is_thorough=True) for link in links))

    def check_again(self) -> None:
        """Makes newcomers of all switches."""
        self._checked_at.clear()

    def forget_what_is_gone(self) -> None:
        """Forgets the links that the network no longer has."""
        self._availability.keep_only(self._network.links)

    async def examine(self, route: Route) -> None:
        """Finds out which links of a route that has failed are to blame."""
        if tasks := self._watch(links := self._links(route.exits())):
            await asyncio.wait(tasks)
        if (
            links
            and self._view.works(route)
            and all(self._switches[s].is_up for s in route.switches)
        ):
            self._note(links[-1], Verdict(Finding.DEAD))  # until the next probe says otherwise

    async def largest_frame(self, link: Link) -> int | None:
        """In either direction. None if nothing gets through, or not to the right port."""
        with contextlib.suppress(P4Error):
            if self._availability.state_of(link).has_passed and self._is_up(link):
                return min([await self._greeter.largest_frame(end) for end in link[:2]])
        return None

    async def why_too_narrow(self, link: Link, needed: int) -> str:
        """Returns why a link that has passed cannot carry frames of this size, or else nothing."""
        with contextlib.suppress(P4Error):
            if self._availability.state_of(link).has_passed and self._is_up(link):
                verdict = await self._checker.check(link, needed, is_thorough=True)
                return verdict.problem if verdict.finding is Finding.DEFECTIVE else ""
        return ""

    def problems(self, state: LinkState) -> dict[Link, str]:
        """Returns the links that are faulty, or those that are lossy, with what was found."""
        return {link: self._problems[link] for link in self._availability.links_in(state)}

    def without_links(self) -> set[str]:
        """Returns the switches for which discovery has found no link, although there are others."""
        if not self._network.config.discovers_links or len(self._switches) == 1:
            return set()
        return self._switches.keys() - {end.switch for k in self._network.links for end in k[:2]}

    def _links(self, ports: Iterable[Port]) -> list[Link]:
        """Returns the links that these ports are on, each once."""
        by_end = {end: link for link in self._network.links for end in link[:2]}
        return list(dict.fromkeys(by_end[port] for port in ports if port in by_end))

    def _is_idle(self, subject: Link | RealSwitch) -> bool:
        return subject not in self._tasks or self._tasks[subject].done()

    def _is_up(self, link: Link) -> bool:
        ends = (self._switches.get(end.switch) for end in link[:2])
        return link in self._network.links and all(real and real.is_up for real in ends)

    def _watch(self, links: list[Link]) -> list[asyncio.Task[None]]:
        for link in filter(self._is_idle, links):
            self._tasks[link] = asyncio.create_task(self._check_or_probe(link))
        return [self._tasks[link] for link in links]

    async def _check_cpu_port(self, real: RealSwitch) -> None:
        with contextlib.suppress(P4Error):
            works = not real.is_primary or await self._greeter.has_a_cpu_port(real)
            if real.is_up and real.is_primary:
                had_one, real.has_cpu_port = real.has_cpu_port, works
                real.doubts.pop(CPU_PORT, None)
                if not works:
                    self._pauses[real].fail()
                    real.doubts[CPU_PORT] = (
                        f"nothing comes back from its CPU port, {real.config.cpu_port}, so it"
                        " neither delegates nor hosts;"
                        ' start it with "--cpu-port", or set "cpu_port"'
                    )
                if had_one and not works:
                    log.warning("%s: %s", real.name, real.doubts[CPU_PORT])

    async def _check(self, link: Link, *, is_thorough: bool) -> Finding | None:
        if not self._is_up(link):
            return None
        programs = (real.program for real in self._switches.values())
        needed = frame_bytes(self._network.config.mtu, programs)
        try:
            verdict = await self._checker.check(link, needed, is_thorough=is_thorough)
        except P4Error as error:
            verdict = Verdict(Finding.SILENT, f"it cannot be checked: {error.message}")
        is_new = self._availability.state_of(link) not in (LinkState.SOUND, LinkState.CUT)
        will_be_sound = self._availability.state_of(link).after(verdict.finding) is LinkState.SOUND
        if will_be_sound and (is_new or is_thorough) and not verdict.problem:
            await self._measure(link)
        self._network.metrics.link_checks.labels("failed" if verdict.problem else "passed").inc()
        self._note(link, verdict)
        return verdict.finding

    async def _measure(self, link: Link) -> None:
        """Tells the core the delay of a link for which the config states none."""
        if link.delay_ms is not None:
            return
        there_and_back = Route((link.a.switch, link.b.switch), (link.a.number,))
        with contextlib.suppress(P4Error):
            echo_s = await self._quickest(Route((link.a.switch,), ()))
            delay_ms = round(1000 * (await self._quickest(there_and_back) - echo_s) / 2)
            if link in self._network.links:
                self._network.core.set_delay(link, delay_ms if delay_ms > _NOISE_MS else 0)

    async def _quickest(self, route: Route) -> float:
        seconds = []
        for _ in range(_ROUND_TRIPS):
            began = time.monotonic()
            await self._prober.round_trip(route, 1)
            seconds.append(time.monotonic() - began)
        return min(seconds)

    async def _check_or_probe(self, link: Link) -> None:
        """Where greetings get no answer, a round trip tells a busy link from a cut one."""
        is_silent = await self._check(link, is_thorough=False) is Finding.SILENT
        if not (is_silent and self._is_up(link) and self._availability.state_of(link).has_passed):
            return
        # While another client is the primary, a switch does not take our packets.
        for near, far in (link.a, link.b), (link.b, link.a):
            if (real := self._switches[near.switch]).is_primary:
                overruled = real.last_overruled
                try:
                    await self._prober.round_trip(
                        Route((near.switch, far.switch), (near.number,)), 1
                    )
                except DetourError:
                    if real.last_overruled == overruled:
                        self._note(link, Verdict(Finding.DEAD))
                except P4Error:
                    pass  # it is busy, or it is the switch that has failed
                return

    def _note(self, link: Link, verdict: Verdict) -> None:
        if link not in self._network.links:
            return
        before = self._availability.state_of(link)
        after = self._availability.note(link, verdict.finding)
        if after is not before or verdict.finding in (Finding.LOSES, Finding.DEFECTIVE):
            self._problems[link] = verdict.problem or "nothing gets over it"
        if after is before or (before, after) == (LinkState.UNCHECKED, LinkState.SOUND):
            return
        if after is LinkState.FAULTY:
            log.warning("no rule goes behind %s: %s", link, verdict.problem)
        elif after is LinkState.LOSSY:
            log.warning("rules leave %s if they can: %s", link, verdict.problem)
        else:
            state = "cut" if after is LinkState.CUT else "back"
            log.warning("the link between %s and %s is %s", link.a.switch, link.b.switch, state)
        if after in (LinkState.CUT, LinkState.FAULTY):
            self._network.writer.suspects.report(())
