"""Finds out whether a link is as the config says, and can carry a detour."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from p4delegate.model.fabric import Link, Port
from p4delegate.pipeline.marker import GREETING_BYTES
from p4delegate.pipeline.program import Program
from p4delegate.runtime.southbound.calls import together
from p4delegate.runtime.southbound.greetings import Greeter
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.states.links import Finding, LinkState

ETHERNET_BYTES = 14
_TRIES = 4
_MOST_TRIES = 40  # while the link carries other frames: a full queue may hold ours up, or drop it
_SMALL_SIZES = range(GREETING_BYTES + 1, GREETING_BYTES + 9)
"""Of the greetings that are sent together. They are few, so that they overflow no queue."""
_ROUNDS = 12
"""Of a close look. At 30 % loss, all of its large frames are lost once in two million looks."""
_LOST_TO_BE_LOSSY = 3  # of about a hundred; a link is sound again only once it loses none
_LOOK_AGAIN_S = 2


class Verdict(NamedTuple):
    """The result of a check."""

    finding: Finding
    problem: str = ""
    """What was found, and what to do."""


def frame_bytes(mtu: int, programs: Iterable[Program]) -> int:
    """Returns the largest frame that a detour may put on a link. Any switch's may cross it."""
    return mtu + ETHERNET_BYTES + max(program.extra_link_bytes for program in programs)


@dataclass(frozen=True, slots=True)
class LinkChecker:
    """Sends a few greetings over a link, and takes a close look if any of them is lost."""

    network: LiveNetwork
    greeter: Greeter
    _looked_at: dict[Port, float] = field(default_factory=dict)

    async def check(self, link: Link, needed: int, *, is_thorough: bool) -> Verdict:
        """Checks both directions for frames of that size. Raises `P4Error` if a switch fails."""
        for real in (self.network.switches[end.switch] for end in (link.a, link.b)):
            if not real.has_cpu_port:
                problem = f"it cannot be checked until {real.name}'s CPU port works"
                return Verdict(Finding.DEFECTIVE, problem)
            if not real.is_primary:
                problem = f"it cannot be checked while {real.name} has another primary"
                return Verdict(Finding.SILENT, problem)
        state, ways = self.network.availability.state_of(link), [link[:2], link[1::-1]]
        checks = [self._one_way(*way, needed, state, is_thorough=is_thorough) for way in ways]
        return max(await together(checks), key=lambda each: each.finding.value)

    async def _one_way(
        self, near: Port, far: Port, needed: int, state: LinkState, *, is_thorough: bool
    ) -> Verdict:
        sizes = [needed, *_SMALL_SIZES[::2]] if is_thorough else [needed]
        may_look = is_thorough or time.monotonic() - self._looked_at.get(near, 0) > _LOOK_AGAIN_S
        arrivals = None
        for attempt in range(_MOST_TRIES if is_thorough and not state.has_passed else 1):
            heard = await self.greeter.far_ends(near, sizes)
            if others := set().union(*heard.values()) - {far}:
                problem = f"{near} leads to {min(others)}, not to {far}"
                return Verdict(Finding.DEFECTIVE, f"{problem}; mend the cable or the config")
            is_doubted = state is LinkState.LOSSY or not all(heard.values())
            if is_doubted and may_look and heard[GREETING_BYTES]:  # else they may only be late
                return await self._look_closely(near, far, needed)
            if heard[needed]:
                return Verdict(Finding.CARRIES)
            if attempt % _TRIES == 1 and arrivals == (arrivals := await self._arrivals(far)):
                break
        return _silence(near, far)

    async def _look_closely(self, near: Port, far: Port, needed: int) -> Verdict:
        """Tells a link that loses frames of any size from one that is too narrow."""
        have_arrived, has_carried, silent_rounds = list[bool](), False, 0
        for _ in range(_ROUNDS):
            heard = await self.greeter.far_ends(near, [needed, *_SMALL_SIZES])
            large, *small = map(bool, heard.values())
            has_carried |= large
            while small and not small[-1]:
                small.pop()  # only those that a later one has overtaken are lost for certain
            have_arrived += small
            if (silent_rounds := silent_rounds + (not small)) == _TRIES:
                return Verdict(Finding.CARRIES) if has_carried else _silence(near, far)
        self._looked_at[near] = time.monotonic()
        if not has_carried:
            return await self._of_its_size(near, needed)
        lost = have_arrived.count(False)
        if lost >= _LOST_TO_BE_LOSSY and await self._reports_all(far.switch):
            problem = f"from {near} it has lost {lost} of {len(have_arrived)} frames"
            return Verdict(Finding.LOSES, f"{problem}; check the cable, and its load")
        return Verdict(Finding.CARRIES if lost or silent_rounds else Finding.CLEAN)

    async def _reports_all(self, switch: str) -> bool:
        """A switch that is flooded with packet-ins drops greetings that its links have carried."""
        for _ in range(_ROUNDS):
            if not await self.greeter.echoes(self.network.switches[switch], len(_SMALL_SIZES)):
                return False
        return True

    async def _of_its_size(self, near: Port, needed: int) -> Verdict:
        """A full queue drops large frames first. But then the size that gets through varies."""
        largest = await self.greeter.largest_frame(near, needed)
        if largest == needed:
            return Verdict(Finding.CARRIES)
        is_sure = largest == await self.greeter.largest_frame(near, needed)
        return Verdict(
            Finding.DEFECTIVE if is_sure else Finding.SILENT,
            f"from {near} it carries frames of up to {largest} bytes, and a detour needs {needed};"
            f' raise its MTU to {needed - ETHERNET_BYTES}, or lower "mtu" in the config',
        )

    async def _arrivals(self, port: Port) -> int:
        counts = (await self.network.switches[port.switch].link_counts()).get(port.number)
        return counts.packet_count if counts else 0


def _silence(near: Port, far: Port) -> Verdict:
    problem = f"nothing from {near} gets to {far}; check the cable and both numbers"
    return Verdict(Finding.SILENT, problem)
