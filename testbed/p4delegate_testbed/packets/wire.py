"""Raw Ethernet sockets."""

import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

_ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_AUXDATA = 8
_PACKET_IGNORE_OUTGOING = 23
_SO_RCVBUFFORCE = 33
_TP_STATUS_VLAN_VALID = 1 << 4
_AUXDATA = struct.Struct("I12xHH")  # status, then the VLAN tag's control word and EtherType
_BUFFER_BYTES = 16 << 20
_LARGEST_FRAME = 11_000  # the largest MTU, and a marker


class Captured(NamedTuple):
    frame: bytes
    interface: str
    is_outgoing: bool


def open_wire(interface: str | None) -> socket.socket:
    """A socket for the frames that arrive at one interface, or for all that pass any."""
    # With protocol 0 nothing is received before the socket is bound.
    protocol = socket.htons(_ETH_P_ALL) if interface is None else 0
    wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, protocol)
    wire.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
    try:
        wire.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    except PermissionError:
        wire.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    if interface is not None:
        wire.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        wire.bind((interface, _ETH_P_ALL))
    return wire


def waiting_frames(wire: socket.socket) -> Iterator[Captured]:
    """What has arrived so far, with any VLAN tag that the kernel took off put back."""
    space = socket.CMSG_SPACE(_AUXDATA.size)
    while True:
        try:
            frame, extras, _, address = wire.recvmsg(_LARGEST_FRAME, space, socket.MSG_DONTWAIT)
        except OSError:  # nothing is waiting, or the link is down
            return
        status, control, ether_type = _AUXDATA.unpack_from(extras[0][2])
        if status & _TP_STATUS_VLAN_VALID:
            frame = frame[:12] + struct.pack("!HH", ether_type, control) + frame[12:]
        yield Captured(frame, address[0], address[2] == socket.PACKET_OUTGOING)
