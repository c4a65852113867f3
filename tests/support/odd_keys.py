"""Entries and frames for tests/odd_keys, spelled byte by byte."""

import struct

from finsy.proto import p4r

from tests.switch.programs import load

CONFIG = load("odd_keys")
TABLES = {table.preamble.alias: table.preamble.id for table in CONFIG.p4info.tables}
_ACTIONS = {action.preamble.alias: action.preamble.id for action in CONFIG.p4info.actions}


def by_kind(table, kind, value, ports=None):
    """For `ports` or `leave`. `ports` is a range in hex; without it, that field is left out."""
    entry = _entry(table, value, 1 + kind, ternary={"value": bytes([kind]), "mask": b"\xff"})
    if ports:
        entry.match.add(field_id=2, range=_range(ports))
    return entry


def service(bounds, value, priority=1):
    return _entry("services", value, priority, range=_range(bounds))


def vlan(prefix, length, value):
    return _entry("vlans", value, 0, lpm={"value": prefix.to_bytes(2, "big"), "prefix_len": length})


def frame(vlan=0, service=0, kind=0, serial=0):
    start = bytes.fromhex("020000000002 020000000001 9000")
    return start + struct.pack("!HHB44xQ", vlan, service, kind, serial)


def notes(arrived):
    """Of `leave`, `ports`, `services` and `vlans`."""
    return tuple(arrived[19:23])


def _range(bounds):
    return dict(zip(("low", "high"), map(bytes.fromhex, bounds.split("..")), strict=True))


def _entry(table, value, priority, **first_field):
    """With None for the value, it denies."""
    action = {"action_id": _ACTIONS["deny"]}
    if value is not None:
        action = {"action_id": _ACTIONS["stamp" if table == "leave" else "note"]}
        action["params"] = [{"param_id": 1, "value": bytes([value])}]
    return p4r.TableEntry(
        table_id=TABLES[table],
        match=[{"field_id": 1, **first_field}],
        priority=priority,
        action={"action": action},
    )
