"""Sends a probe round a detour, and tells a link that is busy from one that is cut."""

import asyncio
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass

from p4delegate.core.view import View
from p4delegate.model.fabric import Port, Route
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.runtime.southbound.real_switch import OVERRULED, Probe, RealSwitch

_INTERVAL_S = 0.25
_TRIES = 5  # after the first; a full queue may drop a probe
_ROUNDS = 24  # of those, while the links show signs of life


class DetourError(P4Error):
    """A link of the route carries nothing, in at least one direction."""

    def __init__(self, route: Route) -> None:
        super().__init__(Code.UNAVAILABLE, f"no packet gets round {' → '.join(route.switches)}")
        self.route = route


@dataclass(frozen=True, slots=True)
class Prober:
    switches: Mapping[str, RealSwitch]
    view: View

    async def round_trip(self, route: Route, rounds: int = _ROUNDS) -> None:
        """Returns when a packet has made the round trip, and so has every packet ahead of it."""
        home = self.switches[route.switches[0]]
        if not home.is_primary:
            home.fail(OVERRULED)
        if not (home.has_cpu_port or route.hops):  # far longer than a packet is in its ingress
            return await asyncio.sleep(_INTERVAL_S)
        with home.probe() as probe:
            if await self._returns(probe, route):
                return None
            for _ in range(rounds):
                if await self._returns_late(probe, route):
                    return None
        raise P4Error(Code.UNAVAILABLE, f"{' → '.join(route.switches)} is too busy for a probe")

    async def _returns(self, probe: Probe, route: Route) -> bool:
        await self.switches[route.switches[0]].send_probe(probe, route.ports)
        await asyncio.wait([probe.returned], timeout=_INTERVAL_S)
        return probe.returned.done()

    async def _returns_late(self, probe: Probe, route: Route) -> bool:
        """Meanwhile each link is sent something in both directions, and each switch an echo.

        A link is to blame only if nothing at all arrives over it, while the echoes come back.
        """
        before = await self._arrivals(route)
        senders = [self.switches[name] for name in route.switches if self.switches[name].is_primary]
        with contextlib.ExitStack() as stack:
            echoes = {each.name: stack.enter_context(each.probe()) for each in senders}
            for _ in range(_TRIES):
                for name, port in (end for end in self._ends(route) if end.switch in echoes):
                    await self.switches[name].send_probe(echoes[name], [port])
                for sender in senders:
                    await sender.send_probe(echoes[sender.name], [])
                if await self._returns(probe, route):
                    return True
            are_prompt = all(echo.returned.done() for echo in echoes.values())
        after = await self._arrivals(route)
        if are_prompt and any(after[link] == count for link, count in before.items()):
            raise DetourError(route)
        return probe.returned.done()

    async def _arrivals(self, route: Route) -> dict[Port, int | None]:
        """Returns how many frames have come in at each end of the route's links."""
        counts = {name: await self.switches[name].link_counts() for name in route.switches}
        found = {end: counts[end.switch].get(end.number) for end in self._ends(route)}
        return {end: each and each.packet_count for end, each in found.items()}

    def _ends(self, route: Route) -> list[Port]:
        return [*route.exits(), *map(self.view.fabric.peer, route.exits())]
