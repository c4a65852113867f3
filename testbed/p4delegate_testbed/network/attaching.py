"""Joins a link of the testbed to an interface that the machine already has.

The interface is neither moved nor set up. A raw socket on it passes frames to and from the host's
end of the link, so nothing is left to undo when the keeper ends. Each frame keeps the kernel's
offload header, and the kernel finishes its checksum and segments it on the way into the testbed.
"""

import contextlib
import socket
import struct
import threading

from p4delegate.errors import InputError

_ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_ADD_MEMBERSHIP = 1
_PACKET_MR_PROMISC = 1
_PACKET_AUXDATA = 8
_PACKET_VNET_HDR = 15
_PACKET_IGNORE_OUTGOING = 23
_TP_STATUS_VLAN_VALID = 1 << 4
_ARPHRD_ETHER = 1
_IFF_UP = 1
_RT_SCOPE_LINK = 253
_AUXDATA = struct.Struct("I12xHH")  # status, then the VLAN tag's control word and EtherType
_OFFLOAD = struct.Struct("BBHHHH")  # virtio_net_hdr, which ends in where the checksum is
_MAC_BYTES = 12  # a frame's two addresses, which a VLAN tag follows
_LARGEST_READ = 1 << 17  # more than the 64 KiB that the kernel leaves unsegmented
_BUFFER_BYTES = 4 << 20  # a burst of such frames


def check_attachable(host: str, name: str) -> None:
    """Raises `InputError` unless the machine has that interface, and no use of its own for it."""
    from pyroute2 import IPRoute

    place = f"hosts.{host}.attach"
    with IPRoute() as netlink:
        link = next((k for k in netlink.get_links() if k.get("IFLA_IFNAME") == name), None)
        if link is None:
            raise InputError(f"{place}: this machine has no interface {name}; `ip link` lists them")
        addresses = list(netlink.get_addr(index=link["index"]))
    if link["ifi_type"] != _ARPHRD_ETHER:
        raise InputError(f"{place}: {name} is not an Ethernet interface; name one that is")
    # Every interface gives itself a link-local IPv6 address.
    if link.get("IFLA_MASTER") or any(
        each["family"] == socket.AF_INET or each["scope"] != _RT_SCOPE_LINK for each in addresses
    ):
        raise InputError(
            f"{place}: this machine uses {name}, which has an address or is part of a bridge or"
            " bond; name a spare interface"
        )
    if not link["flags"] & _IFF_UP:
        raise InputError(f"{place}: {name} is down; run `sudo ip link set {name} up`")
    try:
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW).close()
    except PermissionError:
        raise InputError(f"{place}: only root can use {name}; run `up` with sudo") from None


def open_interface(name: str) -> socket.socket:
    """Returns a socket for all frames that arrive at an interface, whoever they are for."""
    wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    for option in _PACKET_AUXDATA, _PACKET_VNET_HDR, _PACKET_IGNORE_OUTGOING:
        wire.setsockopt(_SOL_PACKET, option, 1)
    wire.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    membership = struct.pack("iH10x", socket.if_nametoindex(name), _PACKET_MR_PROMISC)
    wire.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, membership)
    wire.bind((name, _ETH_P_ALL))
    return wire


def join(outside: socket.socket, inside: socket.socket) -> None:
    """Passes frames both ways between two sockets of `open_interface`, until the process ends."""
    for ends in (outside, inside), (inside, outside):
        threading.Thread(target=_pass_frames, args=ends, daemon=True).start()


def _pass_frames(source: socket.socket, destination: socket.socket) -> None:
    space = socket.CMSG_SPACE(_AUXDATA.size)
    while True:
        with contextlib.suppress(OSError):  # an interface is down, or the frame is too long for it
            data, extras, _, _ = source.recvmsg(_LARGEST_READ, space)
            status, control, ether_type = _AUXDATA.unpack_from(extras[0][2])
            if status & _TP_STATUS_VLAN_VALID:
                data = _with_tag(data, struct.pack("!HH", ether_type, control))
            destination.send(data)


def _with_tag(data: bytes, tag: bytes) -> bytes:
    """Puts back the VLAN tag that the kernel took off, and moves the checksum's start past it."""
    *before, checksum_start, checksum_offset = _OFFLOAD.unpack_from(data)
    header = _OFFLOAD.pack(*before, checksum_start + len(tag), checksum_offset)
    frame = data[_OFFLOAD.size :]
    return header + frame[:_MAC_BYTES] + tag + frame[_MAC_BYTES:]
