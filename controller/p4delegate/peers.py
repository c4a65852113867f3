"""Tells which account is at the other end of a TCP connection on this machine.

Linux knows who made each socket. Its sock_diag interface finds the peer's socket by the
connection's two addresses, in one hash lookup. No answer is kept, since another account may get
the same port as soon as a connection has closed.
"""

import functools
import socket
import struct
import threading

LOOPBACK = "127.0.0.1"
_ROOT = 0

# These are from linux/netlink.h, linux/sock_diag.h and linux/inet_diag.h.
_NETLINK_SOCK_DIAG = 4
_SOCK_DIAG_BY_FAMILY = 20
_NLM_F_REQUEST = 1
_TCP_LISTEN = 10
_REQUEST_BYTES = 72
_NLMSGHDR = struct.pack("=IHH8x", _REQUEST_BYTES, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST)
_ANY_TCP_STATE = struct.pack("=BB2xi", socket.AF_INET, socket.IPPROTO_TCP, -1)
_PORTS_AND_ADDRESSES = struct.Struct("!HH16s16s")
_ANY_INTERFACE_AND_COOKIE = struct.pack("=Iii", 0, -1, -1)
_REPLY_TYPE = struct.Struct("=4xH")
_STATE_UID_AND_INODE = struct.Struct("=17xB62xII")
_LONGEST_REPLY = 4096

_one_query_at_a_time = threading.Lock()


def is_owner_or_root(owner_uid: int, peer: tuple[str, int], port: int) -> bool:
    """Returns whether the client at `peer`, connected to 127.0.0.1:`port`, may be served.

    A client that cannot be found may not.
    """
    return _uid_of(peer, port) in (owner_uid, _ROOT)


def refusal(owner_uid: int, port: int) -> str:
    """Returns what another account is told."""
    return (
        f"port {port} serves only its owner (uid {owner_uid}) and root;"
        " use the ports that your own `p4delegate up` has printed"
    )


def _uid_of(peer: tuple[str, int], port: int) -> int | None:
    """Returns the uid of the client's socket, or None if no process holds it any more."""
    peer_host, peer_port = peer
    connection = _PORTS_AND_ADDRESSES.pack(
        peer_port, port, socket.inet_aton(peer_host), socket.inet_aton(LOOPBACK)
    )
    with _one_query_at_a_time:
        kernel = _netlink_socket()
        kernel.send(_NLMSGHDR + _ANY_TCP_STATE + connection + _ANY_INTERFACE_AND_COOKIE)
        reply = kernel.recv(_LONGEST_REPLY)
    if _REPLY_TYPE.unpack_from(reply)[0] != _SOCK_DIAG_BY_FAMILY:
        return None
    state, uid, inode = _STATE_UID_AND_INODE.unpack_from(reply)
    # A closed socket lingers with no inode, and reads as root's. Once it has gone, the kernel
    # answers with any listener on its port instead.
    if inode == 0 or state == _TCP_LISTEN:
        return None
    return int(uid)


@functools.cache
def _netlink_socket() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG)
