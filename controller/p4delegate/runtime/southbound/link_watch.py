"""Finds cut links from the data plane, by sending probes over them."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise

from p4delegate.core.events import Core
from p4delegate.model.fabric import Route
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.southbound.probes import DetourError, Prober
from p4delegate.runtime.southbound.real_switch import RealSwitch

log = logging.getLogger(__name__)


class LinkWatch:
    """Probes only the links that detours use, and those that are cut. Others carry no probe."""

    def __init__(
        self, core: Core, switches: Mapping[str, RealSwitch], on_cut: Callable[[], None]
    ) -> None:
        self._core, self._view = core, core.view
        self._switches, self._prober = switches, Prober(switches, core.view.fabric)
        self._on_cut = on_cut
        self._checks: dict[tuple[str, str], asyncio.Task[None]] = {}

    async def run(self, interval_s: float) -> None:
        try:
            while True:
                await asyncio.sleep(interval_s)
                self._start(link for r in self._view.routes() for link in pairwise(r.switches))
                self._start(self._view.obstacles.cut_links)
        finally:
            for check in self._checks.values():
                check.cancel()

    async def examine(self, route: Route) -> None:
        """Finds out which links of a route that has failed are to blame."""
        await asyncio.wait(self._start(pairwise(route.switches)))
        if self._view.works(route) and all(self._switches[s].is_up for s in route.switches):
            self._set(route.switches[-2:], is_cut=True)  # until the next probe says otherwise

    def _start(self, links: Iterable[tuple[str, str]]) -> list[asyncio.Task[None]]:
        wanted = {(min(link), max(link)) for link in links}
        for link in wanted:
            if link not in self._checks or self._checks[link].done():
                self._checks[link] = asyncio.create_task(self._check(*link))
        return [self._checks[link] for link in wanted]

    async def _check(self, a: str, b: str) -> None:
        ends = self._switches[a], self._switches[b]
        # While another client is the primary, a switch does not take our packets.
        near = next((end for end in ends if end.is_primary), None)
        if near is None or not all(end.is_up for end in ends):
            return
        path = (a, b) if near.name == a else (b, a)
        overruled = near.last_overruled
        try:
            await self._prober.round_trip(Route(path, (self._view.fabric.port(*path),)), rounds=1)
        except DetourError:
            if near.last_overruled == overruled:
                self._set(path, is_cut=True)
        except P4Error:
            return  # it is busy, or it is the switch that has failed
        else:
            self._set(path, is_cut=False)

    def _set(self, ends: tuple[str, ...], *, is_cut: bool) -> None:
        if is_cut != (ends in self._view.obstacles.cut_links):
            log.warning("the link between %s and %s is %s", *ends, "cut" if is_cut else "back")
            self._core.set_link(*ends, is_cut=is_cut)
            if is_cut:
                self._on_cut()
