"""The tables of p4src/detour/ingress.p4 that make a switch drop what it cannot vouch for.

The *gate* holds back the switch's own packets until it has all its rules. A *permit* lets one
page's packets pass: its remote switch answers them, and its home switch takes the answer.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.marker import decode_way_back, encode_way_back
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import Json


class Guest(NamedTuple):
    """A page's permit on its remote switch."""

    table_number: int
    scope: int
    way_back: int
    hops: int

    @property
    def ports(self) -> list[int]:
        """From the remote switch to the home switch."""
        return decode_way_back(self.way_back, self.hops)


class Awaited(NamedTuple):
    """A page's permit on its home switch."""

    table_number: int
    scope: int
    port: int


Permit = Guest | Awaited


def permits_for(
    table_number: int, scope: int, first_port: int, way_back: Sequence[int]
) -> tuple[Awaited, Guest]:
    """Returns the two permits of a page."""
    guest = Guest(table_number, scope, encode_way_back(way_back), len(way_back))
    return Awaited(table_number, scope, first_port), guest


class Guards:
    """The entries of those tables, in one woven program."""

    def __init__(self, tables: Mapping[str, TableSchema], prefix: str) -> None:
        self._gate = tables[prefix + "gate"]
        self._tables = {Guest: tables[prefix + "guests"], Awaited: tables[prefix + "awaited"]}
        self._trust, self._hold = (self._gate.action(prefix + name) for name in ("trust", "hold"))
        self.queries = [messages.all_entries(table.id) for table in self._tables.values()]
        self.queries.append(messages.default_entry(self._gate.id))
        """They read what `permits_in` and `is_open` need."""

    def permit(self, permit: Permit) -> p4r.Entity:
        table, entry = self._tables[type(permit)], p4r.TableEntry()
        table.fill_key(entry, table.layout.match(**permit._asdict()), 0)
        table.fill_action(entry, Action(self._trust.id))
        return p4r.Entity(table_entry=entry)

    def permits_in(self, entities: Sequence[p4r.Entity]) -> set[Permit]:
        return {
            kind(*(field.of(table.parse_key(entry)[0]).value for field in table.layout))
            for kind, table in self._tables.items()
            for entry in (entity.table_entry for entity in entities)
            if entry.table_id == table.id
        }

    def gate(self, *, is_open: bool) -> p4r.Update:
        entity = messages.default_entry(self._gate.id)
        self._gate.fill_action(entity.table_entry, Action((self._hold, self._trust)[is_open].id))
        return messages.update(messages.MODIFY, entity)

    def is_open(self, entities: Sequence[p4r.Entity]) -> bool:
        gates = (e.table_entry for e in entities if e.table_entry.table_id == self._gate.id)
        return any(gate.action.action.action_id == self._trust.id for gate in gates)

    def close_in(self, program: Json) -> None:
        """So that no packet passes between the program's loading and our first write."""
        gate = bmv2_json.nodes_of(bmv2_json.control(program, "ingress"))[self._gate.name]
        hold = gate["action_ids"][gate["actions"].index(self._hold.name)]
        gate["default_entry"]["action_id"] = hold
