"""Sends one real packet, and tells its way hop by hop."""

import os
from collections.abc import Iterator, Mapping, Sequence

from finsy.proto import p4r

from p4delegate.errors import InputError
from p4delegate.model.match import Match
from p4delegate.p4runtime.notation import format_action, parse_match
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline import built_in_frames as frames
from p4delegate.pipeline.answers import Answers, lookup_bytes
from p4delegate.pipeline.marker import (
    FIXED_BYTES,
    GUEST,
    PHASES,
    looks_marked,
    read_marker,
    table_numbers,
)
from p4delegate_testbed.network.keeper_client import Json
from p4delegate_testbed.packets.capture import TAG_BYTES
from p4delegate_testbed.testbed import Testbed

_UNLESS_GIVEN = {"ether_type": 0x0800, "ip_proto": 17, "l4_src": 40000, "l4_dst": 9}


def trace(testbed: Testbed, source: str, destination: str, fields: Mapping[str, str]) -> Json:
    """Hops and markers are captured. The rules are the controller's answer.

    For the built-in program it is asked about each frame; for any other, whose counters rose.
    """
    layout = frames.LAYOUT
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
    status = testbed.status()
    running = [name for name, each in status["switches"].items() if each["state"] != "down"]
    tables = {name: testbed.tables(name) for name in running}
    others = [
        name for name in running if not any(frames.is_built_in(t.layout) for t in tables[name])
    ]
    before = {name: testbed.hits(name) for name in others}
    journey = testbed.send(frames.frame_for(key, b"p4delegate" + os.urandom(TAG_BYTES)), source)
    met = {name: testbed.hits(name, before[name])["rules"] for name in others}
    hops, home = [], ""
    for hop in journey.hops:
        facts: Json = {"from": str(hop.source), "to": str(hop.destination), "bytes": len(hop.frame)}
        if looks_marked(hop.frame):
            facts["marker"] = _marker(hop.frame, tables.get(home, []))
        elif hop.destination.port is not None:
            home = hop.destination.node
            if home in others:
                facts["lookups"] = met.pop(home, [])
            elif home in running:
                seen = frames.key_of(hop.frame) | {"in_port": hop.destination.port}
                facts["lookup"] = testbed.explain(home, seen, is_packet=True)
        hops.append(facts)
    return {"hops": hops, "delivered_to": [host for host, _ in journey.arrivals]}


def _marker(frame: bytes, tables: Sequence[TableSchema]) -> Json:
    """`tables` are those of the packet's home switch."""
    fields = read_marker(frame)
    phase = "probe" if fields["is_probe"] else PHASES[fields["phase"]]
    facts: Json = {
        "phase": phase,
        "delegation": fields["scope"] % GUEST,
        "in_port": fields["in_port"],
        "port": 0,
        "group": 0,
    }
    numbers = table_numbers(table.id for table in tables)
    table = next((each for each in tables if numbers[each.id] == fields["table_number"]), None)
    if table is None:
        return facts
    carried, meant = frame[FIXED_BYTES : FIXED_BYTES + lookup_bytes(table)], p4r.TableEntry()
    answer = Answers(table).unpack(int.from_bytes(carried, "big"))
    if phase == "hit" and answer and not table.profile_id:
        names = [parameter.name for parameter in table.actions[answer.id].parameters]
        answer = answer._replace(arguments=answer.arguments[: len(names)])  # without its meter
        table.fill_action(meant, answer)
        facts |= {
            n: v for n, v in zip(names, answer.arguments, strict=True) if n in ("port", "group")
        }
        facts["answer"] = format_action(table, meant.action)
    return facts | {"table": table.alias}


def in_words(traced: Json) -> Iterator[str]:
    for hop in traced["hops"]:
        line = f"{hop['from']} → {hop['to']}, {hop['bytes']} bytes"
        if marker := hop.get("marker"):
            line += f", marked: delegation {marker['delegation']}"
            line += f" of {marker['table']}" if "table" in marker else ""
            line += f", {marker['phase']}" + (f": {marker['answer']}" if "answer" in marker else "")
        yield line
        for lookup in [hop["lookup"]] if "lookup" in hop else hop.get("lookups", ()):
            place = f"on {lookup['switch']}" if lookup["switch"] else lookup["state"]
            found = f"rule of {lookup['table']} {place}: {lookup['rule']}"
            yield f"    {found if lookup['rule'] else 'no rule: the default action'}"
    hosts = ", ".join(traced["delivered_to"])
    yield f"Delivered to {hosts}." if hosts else "It reached no host."
