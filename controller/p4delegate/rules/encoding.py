"""Serialises a file's rules as table entries, by the hundred thousand."""

from typing import Any, NamedTuple

from finsy.proto import p4r

from p4delegate.model.match import Field, Match
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.schema import TableSchema, to_bytes
from p4delegate.rules.model import FileRule

_MOST_TEMPLATES = 4096  # real files have far fewer masks, and each template takes a kilobyte or two


class _Template(NamedTuple):
    """A key that has all but its values."""

    entry: p4r.TableEntry
    blanks: list[tuple[Any, int, int]]
    """For each field that is tested: the message that takes its value, its shift and its mask."""


class EntryEncoder:
    """Builds one message for all rules with the same mask, and only changes the values in it."""

    def __init__(self) -> None:
        self._templates: dict[tuple[TableSchema, int], _Template] = {}

    def encode(self, rule: FileRule) -> bytes:
        """Returns what `rule.entry` would be serialised as."""
        match = rule.match
        if match is None or match.ranges or rule.idle_timeout_ns:
            return rule.entry.SerializeToString()
        value, mask = match
        entry, blanks = self._templates.get((rule.table, mask)) or self._add(rule.table, mask)
        for message, shift, full_mask in blanks:
            message.value = to_bytes(value >> shift & full_mask)
        key = entry.SerializeToString()
        priority = wire.PRIORITY + wire.varint(rule.priority) if rule.priority else b""
        return key + rule.action + priority

    def _add(self, table: TableSchema, mask: int) -> _Template:
        if len(self._templates) >= _MOST_TEMPLATES:
            self._templates.clear()
        entry = p4r.TableEntry()
        table.fill_key(entry, Match(0, mask), 0)
        blanks = [_blank(item, *table.fields[item.field_id]) for item in entry.match]
        template = self._templates[table, mask] = _Template(entry, blanks)
        return template


def _blank(item: p4r.FieldMatch, field: Field, kind: str) -> tuple[Any, int, int]:
    return getattr(item, kind), field.shift, field.full_mask
