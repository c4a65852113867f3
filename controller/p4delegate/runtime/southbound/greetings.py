"""Sends *greetings* out of ports. The switch at the far end reports on which port each came in."""

import asyncio
import contextlib
import secrets
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.config import MAX_PORT
from p4delegate.model.fabric import Link, Port
from p4delegate.pipeline.marker import GREETING_BYTES, TOKEN_BYTES, greeting_packet
from p4delegate.runtime.southbound.real_switch import RealSwitch

PATIENCE_S = 0.25
LARGEST_FRAME = 10_000  # a jumbo frame with a marker
_SIZES_PER_ROUND = 12
_ECHO_TRIES = 8


class Greeting(NamedTuple):
    port: Port
    size: int = GREETING_BYTES


class Greeter:
    def __init__(self, switches: Mapping[str, RealSwitch]) -> None:
        self._switches = switches
        self._listening: dict[bytes, tuple[set[Port], asyncio.Event]] = {}

    def hear(self, port: Port, token: bytes) -> None:
        if listening := self._listening.get(token):
            listening[0].add(port)
            listening[1].set()

    async def far_ends(self, port: Port, sizes: Sequence[int] = ()) -> dict[int, set[Port]]:
        """Where greetings of these sizes arrive, and one of the least size.

        That one goes last. So once it is there, the others are known to be lost, with no waiting.
        """
        greetings = [Greeting(port, size) for size in (*sizes, GREETING_BYTES)]
        with self._expecting(greetings) as tokens:
            for greeting, token in tokens.items():
                await self._send(greeting, token, crosses_bridges=True)
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(self._listening[tokens[greetings[-1]]][1].wait(), PATIENCE_S)
            return {each.size: self._listening[token][0] for each, token in tokens.items()}

    async def largest_frame(self, port: Port, at_most: int = LARGEST_FRAME) -> int:
        """In bytes, without the checksum."""
        low, high = GREETING_BYTES, at_most
        while low < high:
            sizes = range(high, low, -max(1, (high - low) // _SIZES_PER_ROUND))
            arrived = await self.far_ends(port, sizes)
            low = max([low, *(size for size in sizes if arrived[size])])
            high = min([high, *(size - 1 for size in sizes if size > low)])
        return low

    async def has_a_cpu_port(self, real: RealSwitch) -> bool:
        """Whether all that it has been sent so far has gone through it, too."""
        with real.probe() as echo:
            for _ in range(_ECHO_TRIES):
                await real.send_probe(echo, [])
                if (await asyncio.wait([echo.returned], timeout=PATIENCE_S))[0]:
                    return True
        return False

    async def echoes(self, real: RealSwitch, count: int) -> bool:
        """Returns whether all of so many probes come back from a switch's CPU port, and soon."""
        with contextlib.ExitStack() as stack:
            probes = [stack.enter_context(real.probe()) for _ in range(count)]
            for probe in probes:
                await real.send_probe(probe, [])
            _, missing = await asyncio.wait([each.returned for each in probes], timeout=PATIENCE_S)
        return not missing

    async def discover(self, names: Collection[str], known: Collection[Port] = ()) -> list[Link]:
        """Returns the links of these switches, but for those at the `known` ports.

        A port that reaches several others is on no link.
        """
        ports = [Port(name, number) for name in names for number in range(MAX_PORT + 1)]
        ports = [port for port in ports if port not in known]
        greetings = [
            Greeting(p) for p in ports if p.number != self._switches[p.switch].config.cpu_port
        ]
        with self._expecting(greetings) as tokens:

            async def sweep(name: str) -> None:
                for greeting in (each for each in greetings if each.port.switch == name):
                    await self._send(greeting, tokens[greeting], crosses_bridges=False)
                await self.has_a_cpu_port(self._switches[name])

            await asyncio.gather(*map(sweep, names))
            await asyncio.sleep(2 * PATIENCE_S)
            peers = defaultdict[Port, set[Port]](set)
            for (port, _), token in tokens.items():
                for other in self._listening[token][0]:
                    peers[port].add(other)
                    peers[other].add(port)
        pairs = ((a, b) for a, its in peers.items() for b in its if len(its) == len(peers[b]) == 1)
        return sorted(Link(a, b) for a, b in pairs if a.switch < b.switch)

    @contextlib.contextmanager
    def _expecting(self, greetings: Sequence[Greeting]) -> Iterator[dict[Greeting, bytes]]:
        """Each has a token of its own, since hosts may get to see some."""
        tokens = {each: secrets.token_bytes(TOKEN_BYTES) for each in greetings}
        self._listening |= {token: (set(), asyncio.Event()) for token in tokens.values()}
        try:
            yield tokens
        finally:
            for token in tokens.values():
                del self._listening[token]

    async def _send(self, greeting: Greeting, token: bytes, *, crosses_bridges: bool) -> None:
        real = self._switches[greeting.port.switch]
        payload = greeting_packet(
            real.seals, greeting.port.number, token, greeting.size, crosses_bridges=crosses_bridges
        )
        await real.send(p4r.StreamMessageRequest(packet=p4r.PacketOut(payload=payload)))
