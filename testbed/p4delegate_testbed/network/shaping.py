"""Gives an interface its link's bandwidth, delay and loss."""

import contextlib
import struct

from pyroute2 import IPRoute, NetlinkError

from p4delegate_testbed.topology.model import Link

_ROOT, _BELOW_ROOT, _CHILD = 0x10000, 0x10001, 0x20000
_INTERFACE = 0xFFFFFFFF  # as a parent
_SMALLEST_BURST_BYTES = 4000  # two frames with their markers
_BURST_S = 0.01
_QUEUE_BYTES = 150_000


def shape(netlink: IPRoute, index: int, link: Link) -> set[str]:
    """Gives the qualities that this kernel cannot add."""
    lacking, place = set(), {"handle": _ROOT}
    if link.mbps:
        burst = max(_SMALLEST_BURST_BYTES, int(link.mbps * 1e6 / 8 * _BURST_S))
        try:
            rate = f"{max(1, round(link.mbps * 1000))}kbit"
            netlink.tc(
                "add", "tbf", index, _ROOT, rate=rate, burst=burst, limit=burst + _QUEUE_BYTES
            )
            place = {"handle": _CHILD, "parent": _BELOW_ROOT}
        except (NetlinkError, struct.error):
            lacking.add("bandwidth")
    if link.delay_ms or link.loss_pct:
        try:
            microseconds = round(link.delay_ms * 1000)
            netlink.tc("add", "netem", index, delay=microseconds, loss=link.loss_pct, **place)
        except NetlinkError:
            lacking.add("delay or loss")
    return lacking


def swallow_everything(netlink: IPRoute, index: int) -> None:
    """Taking the interface down instead would stall all of BMv2's ports."""
    clear(netlink, index)
    netlink.tc("add", "blackhole", index, _ROOT)


def clear(netlink: IPRoute, index: int) -> None:
    with contextlib.suppress(NetlinkError):  # it had none
        netlink.tc("del", index=index, parent=_INTERFACE)
