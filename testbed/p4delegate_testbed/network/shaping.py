"""Gives an interface its link's bandwidth, or cuts it off."""

import contextlib
import struct

from pyroute2 import IPRoute, NetlinkError

_ROOT = 0x10000
_INTERFACE = 0xFFFFFFFF  # as a parent
_BURST_S = 0.01
_QUEUE_BYTES = 150_000


def limit_bandwidth(netlink: IPRoute, index: int, mbps: float, mtu: int) -> bool:
    """False if this kernel cannot."""
    burst, rate = max(2 * mtu, int(mbps * 1e6 / 8 * _BURST_S)), f"{max(1, round(mbps * 1000))}kbit"
    try:
        netlink.tc("add", "tbf", index, _ROOT, rate=rate, burst=burst, limit=burst + _QUEUE_BYTES)
    except (NetlinkError, struct.error):
        return False
    return True


def swallow_everything(netlink: IPRoute, index: int) -> None:
    """Taking the interface down instead would stall all of BMv2's ports."""
    clear(netlink, index)
    netlink.tc("add", "blackhole", index, _ROOT)


def clear(netlink: IPRoute, index: int) -> None:
    with contextlib.suppress(NetlinkError):  # it had none
        netlink.tc("del", index=index, parent=_INTERFACE)
