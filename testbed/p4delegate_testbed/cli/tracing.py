"""Sends one real packet, and tells its way hop by hop."""

import os
from collections.abc import Iterator, Mapping

from p4delegate.errors import InputError
from p4delegate.model.match import Match
from p4delegate.p4runtime.notation import parse_match
from p4delegate.pipeline import built_in_frames as frames
from p4delegate.pipeline.marker import looks_marked, read_marker
from p4delegate_testbed.network.keeper_client import Json
from p4delegate_testbed.packets.capture import TAG_BYTES, Hop
from p4delegate_testbed.testbed import Testbed

_UNLESS_GIVEN = {"ether_type": 0x0800, "ip_proto": 17, "l4_src": 40000, "l4_dst": 9}


def trace(testbed: Testbed, source: str, destination: str, fields: Mapping[str, str]) -> Json:
    """Hops and markers are captured. The rules are the controller's answer for those frames."""
    layout = testbed.program.visible_table.layout
    if not frames.is_built_in(layout):
        raise InputError("trace knows only the built-in P4 program; use `up --pcap`")
    if "in_port" in fields:
        raise InputError("in_port: it is the port that the sending host is on")
    sender, receiver = testbed.host(source), testbed.host(destination)
    addresses = {"eth_src": sender.mac, "eth_dst": receiver.mac}
    addresses |= {"ipv4_src": sender.address, "ipv4_dst": receiver.address}
    try:
        match = parse_match(layout, {**_UNLESS_GIVEN, **addresses, **fields})
    except ValueError as error:
        raise InputError(str(error)) from None
    key = {field.name: field.of(Match(match.value)).value for field in layout}
    journey = testbed.send(frames.frame_for(key, b"p4delegate" + os.urandom(TAG_BYTES)), source)
    return {
        "hops": [_describe(testbed, hop) for hop in journey.hops],
        "delivered_to": [host for host, _ in journey.arrivals],
    }


def _describe(testbed: Testbed, hop: Hop) -> Json:
    facts: Json = {"from": str(hop.source), "to": str(hop.destination), "bytes": len(hop.frame)}
    if looks_marked(hop.frame):
        return facts | {"marker": read_marker(hop.frame)._asdict()}
    if hop.destination.port is None:
        return facts
    key = frames.key_of(hop.frame) | {"in_port": hop.destination.port}
    return facts | {"lookup": testbed.explain(hop.destination.node, key, is_packet=True)}


def in_words(traced: Json) -> Iterator[str]:
    for hop in traced["hops"]:
        line = f"{hop['from']} → {hop['to']}, {hop['bytes']} bytes"
        if marker := hop.get("marker"):
            line += f", marked: delegation {marker['delegation']}, {marker['phase']}"
            if marker["phase"] == "hit":
                group, port = marker["group"], marker["port"]
                line += f", to group {group}" if group else f", to port {port}"
        yield line
        if lookup := hop.get("lookup"):
            place = f"on {lookup['switch']}" if lookup["switch"] else lookup["state"]
            yield (
                f"    rule {place}: {lookup['rule']}"
                if lookup["rule"]
                else "    no rule: the default action"
            )
    hosts = ", ".join(traced["delivered_to"])
    yield f"Delivered to {hosts}." if hosts else "It reached no host."
