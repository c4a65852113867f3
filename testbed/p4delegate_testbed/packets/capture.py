"""Sends frames from hosts, and follows them through the network by capturing on every link."""

import select
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from p4delegate.pipeline.marker import looks_like_a_probe, unmarked
from p4delegate_testbed.packets.wire import waiting_frames
from p4delegate_testbed.topology.interfaces import interface_names
from p4delegate_testbed.topology.model import End, Topology

TAG_BYTES = 8
"""Frames are told apart by their last bytes, which no switch changes."""

_WINDOW = 50  # frames on their way at once; the switches' queues hold many more
_MOST_HOPS = 2000  # a frame in a forwarding loop would never let the network be quiet
_QUIET_S = 0.05
_PATIENCE_S = 3.0
# EtherType, IP version and header length, protocol, and ICMP type: unreachable, time exceeded.
_ICMP_ERRORS = bytes.fromhex("0800 45 01 03"), bytes.fromhex("0800 45 01 0b")


class Hop(NamedTuple):
    source: End
    destination: End
    frame: bytes


@dataclass(slots=True)
class Journey:
    sent: bytes
    hops: list[Hop] = field(default_factory=list)
    """Every link that the frame crossed, in order."""
    arrivals: list[tuple[str, bytes]] = field(default_factory=list)
    """Every copy that reached a host."""

    @property
    def switches(self) -> list[str]:
        return [hop.destination.node for hop in self.hops if hop.destination.port is not None]

    @property
    def delivered(self) -> dict[str, bytes]:
        return dict(self.arrivals)


class Capture:
    def __init__(
        self, topology: Topology, links: socket.socket, hosts: Mapping[str, socket.socket]
    ) -> None:
        self.strays: list[tuple[str, bytes]] = []
        """What reached a host and belongs to no journey."""
        self._links = links
        self._hosts = hosts
        self._ends = {name: end for end, name in interface_names(topology).items()}
        self._peers = {a: b for k in topology.links for a, b in ((k.a, k.b), (k.b, k.a))}
        self._journeys: dict[bytes, Journey] = {}
        self._arrivals = 0

    def close(self) -> None:
        for wire in self._links, *self._hosts.values():
            wire.close()

    def follow(
        self, frames: Sequence[tuple[str, bytes]], expected: int | None = None
    ) -> list[Journey]:
        """Sends each frame from its host. Returns once the network is quiet.

        It is patient until `expected` copies have reached hosts: by default, one for each frame.
        """
        self.collect()
        self._journeys = {frame[-TAG_BYTES:]: Journey(frame) for _, frame in frames}
        if len(self._journeys) < len(frames):
            raise ValueError(f"frames must differ in their last {TAG_BYTES} bytes")
        self._arrivals = 0
        for start in range(0, len(frames), _WINDOW):
            enough = self._arrivals + _WINDOW
            for host, frame in frames[start : start + _WINDOW]:
                self._hosts[host].send(frame)
            self._collect_until(enough.__le__, _QUIET_S)
        self._collect_until((len(frames) if expected is None else expected).__le__, _PATIENCE_S)
        self._collect_until(lambda _: False, _QUIET_S)
        return list(self._journeys.values())

    def _collect_until(self, suffice: Callable[[int], bool], quiet_s: float) -> None:
        """Other traffic does not break the quiet, so this ends on a busy network too."""
        deadline = time.monotonic() + quiet_s
        while not suffice(self._arrivals) and (left := deadline - time.monotonic()) > 0:
            select.select([self._links, *self._hosts.values()], [], [], left)
            if self.collect():
                deadline = time.monotonic() + quiet_s

    def _journey_of(self, frame: bytes) -> Journey | None:
        """A host's ICMP error quotes the packet, tag and all, but is no part of its journey.

        Nor is a probe or a greeting of the controller's, whose padding may look like a tag.
        """
        journey = self._journeys.get(frame[-TAG_BYTES:])
        is_reply = journey and _is_icmp_error(frame) and not _is_icmp_error(journey.sent)
        is_probe = journey and frame != journey.sent and looks_like_a_probe(frame)
        return None if is_reply or is_probe else journey

    def collect(self) -> bool:
        """Adds the waiting frames to the last journeys. Returns whether any got further."""
        progress = False
        for frame, interface, is_outgoing in waiting_frames(self._links):
            journey = self._journey_of(frame)
            if journey and interface in self._ends and len(journey.hops) < _MOST_HOPS:
                end, peer = self._ends[interface], self._peers[self._ends[interface]]
                if is_outgoing or peer.port is None:  # between switches, both ends see it
                    journey.hops.append(Hop(*(end, peer) if is_outgoing else (peer, end), frame))
                    progress = True
        for host, wire in self._hosts.items():
            for frame, _, _ in waiting_frames(wire):
                journey = self._journey_of(frame)
                (journey.arrivals if journey else self.strays).append((host, frame))
                self._arrivals += journey is not None
        return progress


def _is_icmp_error(frame: bytes) -> bool:
    inner = unmarked(frame)
    return inner[12:15] + inner[23:24] + inner[34:35] in _ICMP_ERRORS
