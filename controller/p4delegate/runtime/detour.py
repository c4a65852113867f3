"""The controller's side of p4src/detour: the core's entries as table entries, and probes."""

from __future__ import annotations

import struct

from finsy.proto import p4r

from p4delegate.core.script import AggregationEntry, Entry
from p4delegate.model.fabric import Route
from p4delegate.model.rule import Action
from p4delegate.p4runtime.schema import to_bytes
from p4delegate.runtime.fit import AGGREGATE_ACTION, FRESH_FIELD, SCOPE_FIELD
from p4delegate.runtime.program import Program

MARKER_ETHER_TYPE = b"\x88\xb5"
_MARKER = struct.Struct("!12x2sB3x8x6xQQ")  # all that a probe leaves at 0 is padding here
MARKER_BYTES = _MARKER.size
_IS_PROBE = 0x80
_EMPTY_ROUTE = 1
_PORT_BITS = 9
_PROBE_FRAME = bytes(64)  # room for a packet-in header to be cut from


def encode_route(route: Route) -> int:
    stack = _EMPTY_ROUTE
    for port in reversed(route.ports):
        stack = stack << _PORT_BITS | port
    return stack


def probe_packet(route: Route, token: bytes) -> bytes:
    """Takes the detour, and comes back as a packet-in that ends with `token`."""
    marker = _MARKER.pack(MARKER_ETHER_TYPE, _IS_PROBE, encode_route(route), _EMPTY_ROUTE)
    return marker + _PROBE_FRAME + token


def looks_marked(frame: bytes) -> bool:
    return frame[12:14] == MARKER_ETHER_TYPE


class EntryEncoder:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._aggregate = program.table.action(AGGREGATE_ACTION)
        fields = {field.name: (id_, field) for id_, (field, _) in program.table.fields.items()}
        self._scope_id, scope = fields[SCOPE_FIELD]
        self._scope_mask = to_bytes(scope.full_mask)
        self._fresh_id, _ = fields[FRESH_FIELD]

    def fill_key(self, target: p4r.TableEntry, entry: Entry) -> None:
        self._program.visible_table.fill_key(target, entry.match, entry.priority)
        scope = target.match.add(field_id=self._scope_id).ternary
        scope.mask = self._scope_mask
        if isinstance(entry, AggregationEntry):
            scope.value = to_bytes(0)
            fresh = target.match.add(field_id=self._fresh_id).ternary
            fresh.value = fresh.mask = to_bytes(1 << entry.layer)
        else:
            scope.value = to_bytes(entry.delegation)

    def fill_action(self, target: p4r.TableEntry, entry: Entry) -> None:
        if isinstance(entry, AggregationEntry):
            arguments = entry.delegation, 1 << entry.layer, encode_route(entry.route)
            self._aggregate.fill(target.action.action, arguments)
        else:
            self._program.table.fill_action(target, entry.rule.action)

    def trust_port(self, port: int) -> p4r.Update:
        """Lets marked packets in at a port that faces another switch."""
        links = self._program.links_table
        update = p4r.Update(type=p4r.Update.INSERT)
        links.fill_key(update.entity.table_entry, links.layout.match(port=port), 0)
        links.fill_action(update.entity.table_entry, Action(next(iter(links.actions))))
        return update
