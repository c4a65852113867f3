"""Table entries in the plain form that the proof works on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.model.match import KeyLayout, Match
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.requirements import FRESH_FIELD, SCOPE_FIELD

Port = tuple[str, int]
_PORTS = 512


class Call(NamedTuple):
    action: str
    arguments: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.action}({', '.join(map(str, self.arguments))})"


class Row(NamedTuple):
    key: Match
    """Over the fields that applications see."""
    scope: Match
    fresh: Match
    call: Call


@dataclass(frozen=True, slots=True)
class Table:
    rows: list[Row]
    """In the order in which they win."""
    default: Call


@dataclass(frozen=True, slots=True)
class Network:
    tables: Mapping[str, Table]
    peers: Mapping[Port, Port]
    trusted: frozenset[Port]
    """The ports that accept a marked packet."""

    def end_of_route(self, switch: str, route: int) -> str | None:
        """None if a marked packet would not get there and back."""
        end = None
        while route >= _PORTS:
            route, port = divmod(route, _PORTS)
            peer = self.peers.get((switch, port))
            if peer is None or not self.trusted >= {peer, (switch, port)}:
                return None
            end = switch = peer[0]
        return end


def read_table(schema: TableSchema, visible: KeyLayout, entries: Iterable[p4r.TableEntry]) -> Table:
    """Of entries with equal priority, the one listed first wins. One entry is the default."""

    def call(entry: p4r.TableEntry) -> Call:
        action = schema.actions[entry.action.action.action_id]
        return Call(action.alias, action.parse(entry.action.action).arguments)

    def row(entry: p4r.TableEntry) -> Row:
        match, layout = schema.parse_key(entry)[0], schema.layout
        key = visible.match(**{field.name: layout[field.name].of(match) for field in visible})
        return Row(key, layout[SCOPE_FIELD].of(match), layout[FRESH_FIELD].of(match), call(entry))

    ranked = sorted(entries, key=lambda entry: -entry.priority)
    default = next(entry for entry in ranked if entry.is_default_action)
    return Table([row(entry) for entry in ranked if entry is not default], call(default))
