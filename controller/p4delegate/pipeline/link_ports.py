"""The entries that tell a woven program which of its ports face another switch."""

from collections.abc import Iterable, Mapping
from collections.abc import Set as AbstractSet

from finsy.proto import p4r

from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.schema import TableSchema


class LinkPorts:
    """The tables `links` and `exits` of p4src/detour, in one woven program.

    A port that has been a link keeps its entry in `links`, which then drops markers. Without an
    entry, a marker that an unreachable switch still sends there would pass for a host's frame.
    """

    def __init__(self, tables: Mapping[str, TableSchema], prefix: str) -> None:
        self.links = tables[prefix + "links"]
        self._exits = tables[prefix + "exits"]
        self._trust = self.links.action(prefix + "trust").id
        self._distrust = self.links.action(prefix + "distrust").id
        self._escape = self._exits.action(prefix + "escape").id
        self.queries = [messages.all_entries(table.id) for table in (self.links, self._exits)]
        """They read what `updates` needs."""

    def trusted(self, entities: Iterable[p4r.Entity]) -> dict[int, p4r.TableEntry]:
        """Returns the entries that accept markers, by port."""
        entries = self._by_port(self.links, entities).items()
        return {port: e for port, e in entries if e.action.action.action_id == self._trust}

    def updates(self, present: list[p4r.Entity], wanted: AbstractSet[int]) -> list[p4r.Update]:
        """Returns the writes after which just the `wanted` ports count as links."""
        known = self._by_port(self.links, present).keys()
        trusted = self.trusted(present).keys()
        exits = self._by_port(self._exits, present).keys()
        changes = [
            (messages.INSERT, self.links, self._trust, wanted - known),
            (messages.MODIFY, self.links, self._trust, (wanted & known) - trusted),
            (messages.MODIFY, self.links, self._distrust, trusted - wanted),
            (messages.INSERT, self._exits, self._escape, wanted - exits),
            (messages.DELETE, self._exits, self._escape, exits - wanted),
        ]
        return [
            messages.update(kind, _entry(table, port, action_id))
            for kind, table, action_id, ports in changes
            for port in sorted(ports)
        ]

    @staticmethod
    def _by_port(table: TableSchema, entities: Iterable[p4r.Entity]) -> dict[int, p4r.TableEntry]:
        entries = (e.table_entry for e in entities if e.table_entry.table_id == table.id)
        return {table.parse_key(entry)[0].value: entry for entry in entries}


def _entry(table: TableSchema, port: int, action_id: int) -> p4r.Entity:
    entry = p4r.TableEntry()
    table.fill_key(entry, table.layout.match(port=port), 0)
    table.fill_action(entry, Action(action_id))
    return p4r.Entity(table_entry=entry)
