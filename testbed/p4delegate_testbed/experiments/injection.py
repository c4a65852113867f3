"""Sends ready-made frames from a testbed's hosts, and notes where and when each one arrives.

A program may rewrite any header, so a frame is recognised by a tag in its last eight bytes. The
tag follows the packet as an Ethernet trailer, and replaces the end of a frame that has no room.
"""

import contextlib
import errno
import selectors
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from p4delegate.errors import RunError
from p4delegate_testbed.packets.wire import waiting_frames
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.topology.model import End

_TAG = struct.Struct("!4sI")
_MAGIC = b"\xd4p4x"  # no frame that a host or the controller makes is likely to end like this
_ETHERNET_HEADER = 14
_ALL_PROTOCOLS = 3  # Linux's ETH_P_ALL
_SHORTEST_FRAME = 60  # a shorter one might be padded on its way, which would hide the tag
_PATIENCE_S = 3  # of silence, before the missing packets count as lost
_LINGER_S = 0.2  # for further copies, once every packet has arrived somewhere


class Packet(NamedTuple):
    """A frame, and when and where it enters the network."""

    time_s: float
    host: str
    entry: End
    """The switch's port that the host sends it to."""
    frame: bytes


class Arrival(NamedTuple):
    """A copy of a packet that has reached a host."""

    host: str
    """Its name, with the interface if that is not the first, as in `h1-eth1`."""
    latency_s: float
    frame_hash: int


@dataclass(slots=True)
class Fate:
    """What became of one packet."""

    sent_at: float
    """By the monotonic clock."""
    lag_s: float
    arrivals: list[Arrival] = field(default_factory=list)

    def outcome(self) -> int:
        """Returns a hash of the hosts that got the packet, and of the bytes that they got."""
        return hash(tuple(sorted((each.host, each.frame_hash) for each in self.arrivals)))


def longest_frame(mtu: int) -> int:
    """Returns how many bytes a host can send in one frame."""
    return mtu + _ETHERNET_HEADER


def tagged(frame: bytes, number: int, mtu: int) -> bytes:
    """Returns the frame with the tag for its number, and no longer than a host can send."""
    body = frame[: longest_frame(mtu) - _TAG.size].ljust(_SHORTEST_FRAME - _TAG.size, b"\0")
    return body + _TAG.pack(_MAGIC, number)


def inject(testbed: Testbed, packets: Sequence[Packet]) -> list[Fate]:
    """Sends the packets, which are in the order of their times. Returns the fate of each."""
    topology = testbed.topology
    with contextlib.ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        wires = {}
        for link in (each for each in topology.links if not each.joins_switches):
            name = link.a.node
            wire = stack.enter_context(testbed.wire(name))
            if link.host_interface:
                interface = f"eth{link.host_interface}"
                wire.bind((interface, _ALL_PROTOCOLS))
                name += f"-{interface}"
            wires[link.b] = wire
            selector.register(wire, selectors.EVENT_READ, (name, wire))
        receiver = _Receiver(selector)
        began = time.monotonic()
        for number, packet in enumerate(packets):
            frame = tagged(packet.frame, number, topology.mtu)
            due = began + packet.time_s
            receiver.receive_until(due)
            now = time.monotonic()
            receiver.fates.append(Fate(now, now - due))
            try:
                wires[packet.entry].send(frame)
            except OSError as error:
                if error.errno != errno.ENOBUFS:  # a full link drops the packet, which is a loss
                    cause = f"cannot send packet {number + 1}: {error.strerror}"
                    raise RunError(f"{packet.host} {cause}") from None
        receiver.receive_the_rest()
    return receiver.fates


class _Receiver:
    """Adds the frames that reach the hosts to the fates of their packets."""

    def __init__(self, selector: selectors.BaseSelector) -> None:
        self.fates: list[Fate] = []
        self._selector = selector
        self._delivered = 0

    def receive_until(self, deadline: float) -> None:
        """Receives until a time of the monotonic clock, and at least what is waiting."""
        self._receive(0)
        while (remaining_s := deadline - time.monotonic()) > 0:
            self._receive(remaining_s)

    def receive_the_rest(self) -> None:
        """Receives until every packet has arrived, or no further one has for a while."""
        deadline = time.monotonic() + _PATIENCE_S
        while self._delivered < len(self.fates) and time.monotonic() < deadline:
            before = self._delivered
            self._receive(deadline - time.monotonic())
            if self._delivered > before:
                deadline = time.monotonic() + _PATIENCE_S
        self.receive_until(time.monotonic() + _LINGER_S)

    def _receive(self, timeout_s: float) -> None:
        for key, _ in self._selector.select(timeout_s):
            host, wire = key.data
            for captured in waiting_frames(wire):
                self._note(host, captured.frame)

    def _note(self, host: str, frame: bytes) -> None:
        magic, number = _TAG.unpack(frame[-_TAG.size :])
        if magic == _MAGIC and number < len(self.fates):
            fate = self.fates[number]
            self._delivered += not fate.arrivals
            fate.arrivals.append(Arrival(host, time.monotonic() - fate.sent_at, hash(frame)))
