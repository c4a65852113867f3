"""Finds out whether a link is as the config says, and can carry a detour."""

from dataclasses import dataclass
from typing import NamedTuple

from p4delegate.model.fabric import Link, Port
from p4delegate.pipeline.marker import GREETING_BYTES
from p4delegate.runtime.southbound.greetings import Greeter
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.writer import together

ETHERNET_BYTES = 14
_TRIES = 4
_MOST_TRIES = 40  # while the link carries other frames: a full queue may hold ours up, or drop it


class Verdict(NamedTuple):
    problem: str = ""
    """What was found, and what to do."""
    is_sure: bool = True
    """If not, nothing was heard, or nothing could be asked."""


@dataclass(frozen=True, slots=True)
class LinkChecker:
    network: LiveNetwork
    greeter: Greeter

    @property
    def frame_bytes(self) -> int:
        """The largest frame that a detour may put on a link. Any switch's detour may cross it."""
        extra = max(real.program.extra_link_bytes for real in self.network.switches.values())
        return self.network.config.mtu + ETHERNET_BYTES + extra

    async def check(self, link: Link, *, is_patient: bool) -> Verdict:
        """Raises `P4Error` if one of its switches fails."""
        for real in (self.network.switches[end.switch] for end in (link.a, link.b)):
            if not real.has_cpu_port:
                return Verdict(f"it cannot be checked until {real.name}'s CPU port works")
            if not real.is_primary:
                return Verdict(f"it cannot be checked while {real.name} has another primary", False)
        ways = (link.a, link.b), (link.b, link.a)
        verdicts = await together([self._one_way(*way, is_patient) for way in ways])
        return max(verdicts, key=lambda each: (bool(each.problem), each.is_sure))

    async def _one_way(self, near: Port, far: Port, is_patient: bool) -> Verdict:
        needed, arrivals = self.frame_bytes, None
        for attempt in range(_MOST_TRIES if is_patient else 1):
            heard = await self.greeter.far_ends(near, [needed])
            if others := heard[GREETING_BYTES] - {far}:
                return Verdict(
                    f"{near} leads to {min(others)}, not to {far}; mend the cable or the config"
                )
            if heard[needed]:
                return Verdict()
            if heard[GREETING_BYTES]:
                return await self._of_its_size(near, needed)
            if attempt % _TRIES == 1 and arrivals == (arrivals := await self._arrivals(far)):
                break
        return Verdict(
            f"nothing from {near} gets to {far}; check the cable and both numbers", False
        )

    async def _of_its_size(self, near: Port, needed: int) -> Verdict:
        """A full queue drops large frames first. But then the size that gets through varies."""
        largest = await self.greeter.largest_frame(near, needed)
        if largest == needed:
            return Verdict()
        return Verdict(
            f"from {near} it carries frames of up to {largest} bytes, and a detour needs {needed};"
            f' raise its MTU to {needed - ETHERNET_BYTES}, or lower "mtu" in the config',
            is_sure=largest == await self.greeter.largest_frame(near, needed),
        )

    async def _arrivals(self, port: Port) -> int:
        counts = (await self.network.switches[port.switch].link_counts()).get(port.number)
        return counts.packet_count if counts else 0
