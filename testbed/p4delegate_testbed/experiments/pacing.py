"""Turns the flows of a user's capture or flow list into single packets, each with its time."""

import random
from collections.abc import Sequence
from dataclasses import dataclass

from p4delegate.errors import InputError
from p4delegate_testbed.experiments.injection import Packet
from p4delegate_testbed.experiments.load import USUAL_PACKETS_PER_S
from p4delegate_testbed.packets.traffic_files import Flow

_USUAL_GAP_S = 0.002  # between two packets; a burst would overflow BMv2's queue of 64
_MOST_PACKETS = 1_000_000  # each has a row in memory for each run, and so many take an hour


@dataclass(frozen=True, slots=True)
class Pacing:
    """Flows, and the pace at which they are sent.

    A scale below 1 takes packets out of a flow list's flows, and stretches a capture in time.
    """

    flows: Sequence[Flow]
    scale: float
    gap_s: float
    """The least time between two packets."""

    @classmethod
    def of(cls, flows: Sequence[Flow], scale: float | None) -> "Pacing":
        """Returns the pacing for a scale, or else one that a machine can carry.

        Raises `InputError` if the flows cannot be sent.
        """
        if not flows:
            raise InputError("--traffic: there is no packet between --from and --to")
        for flow in (each for each in flows if each.host is None):
            raise InputError(
                f"--traffic: packets enter at {flow.entry}, where no host is to send them;"
                " name a host, as in h1=FILE"
            )
        if scale == 0:
            raise InputError("--scale: with --traffic, it must be above 0")
        pacing = cls(flows, scale, 0) if scale else cls(flows, _usual_scale(flows), _USUAL_GAP_S)
        if (count := sum(map(pacing._count, flows))) > _MOST_PACKETS:
            raise InputError(
                f"--traffic: a run would have {count:,} packets, and {_MOST_PACKETS:,} is the most;"
                " choose some with --from and --to"
            )
        return pacing

    def packets(self, seed: int) -> list[Packet]:
        """Returns the packets in the order of their times. The seed shifts each flow's packets."""
        rng = random.Random(seed)
        stretch = 1 / self.scale if _is_capture(self.flows) else 1
        began = min(flow.start_s for flow in self.flows)
        packets = []
        for flow in self.flows:
            count = self._count(flow)
            interval_s = (flow.end_s - flow.start_s) / count
            first_s = (flow.start_s - began) * stretch + rng.random() * interval_s
            for number in range(count):
                time_s = first_s + number * interval_s
                packets.append(Packet(time_s, str(flow.host), flow.entry, flow.frame))
        packets.sort(key=lambda packet: packet.time_s)
        earliest_s = 0.0
        for number, packet in enumerate(packets):
            packets[number] = packet._replace(time_s=max(packet.time_s, earliest_s))
            earliest_s = packets[number].time_s + self.gap_s
        return packets

    def _count(self, flow: Flow) -> int:
        if flow.start_s == flow.end_s and flow.packets == 1:
            return 1
        return max(1, round(flow.packets * self.scale))


def within(flows: Sequence[Flow], first_s: float, last_s: float) -> list[Flow]:
    """Returns the parts of the flows that lie between two times."""
    parts = []
    for flow in flows:
        start_s = max(flow.start_s, first_s)
        end_s = min(flow.end_s, last_s)
        if start_s < end_s:
            share = (end_s - start_s) / (flow.end_s - flow.start_s)
            parts.append(flow._replace(start_s=start_s, end_s=end_s, packets=flow.packets * share))
        elif first_s <= flow.start_s == flow.end_s < last_s:
            parts.append(flow)
    return parts


def _is_capture(flows: Sequence[Flow]) -> bool:
    return all(flow.start_s == flow.end_s and flow.packets == 1 for flow in flows)


def _usual_scale(flows: Sequence[Flow]) -> float:
    """Returns the factor at which one machine can carry the flows, which is 1 at most."""
    if _is_capture(flows):
        return 1  # the gap between packets slows its busy parts down
    duration_s = max(flow.end_s for flow in flows) - min(flow.start_s for flow in flows)
    affordable = USUAL_PACKETS_PER_S * max(1, duration_s)
    return float(f"{min(1, affordable / sum(flow.packets for flow in flows)):.2g}")
