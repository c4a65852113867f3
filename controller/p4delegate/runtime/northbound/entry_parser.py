"""Turns an application's entries into the core's updates.

The entries of one table differ in their keys' values, and otherwise repeat a few forms. So the
parser cuts the values out of an entry's bytes, and has the schema judge each remaining piece only
the first time that it comes. An entry with anything unusual or wrong in it is parsed in full.
"""

import functools
from typing import NamedTuple

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from p4delegate.core.events import Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op
from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.schema import has_extras, parse_field
from p4delegate.p4runtime.status import P4Error, invalid
from p4delegate.pipeline.woven_table import WovenTable

_OPS: dict[int, Op] = {
    messages.INSERT: Op.INSERT,
    messages.MODIFY: Op.MODIFY,
    messages.DELETE: Op.DELETE,
}
_CACHE_SIZE = 8192
_MATCH_TAG = wire.MATCH[0]
_BEFORE_A_VALUE = 8
"""In a field's match, the tags and sizes around its value take these bytes, with the field's id."""
_new = tuple.__new__  # makes a named tuple in half the time that its class takes


class Request(NamedTuple):
    """An update that is valid in itself."""

    update: Update
    encoded: bytes
    """Its entry, as the application wrote it."""
    entry: p4r.TableEntry | None
    """The same, parsed. It is None if the update says all that there is to know of the entry."""


class EntryParser:
    """Parses the entries of one table."""

    def __init__(self, table: WovenTable) -> None:
        self._table = table
        self._schema = table.visible
        self._first_field = len(p4r.TableEntry(table_id=table.visible.id).SerializeToString())
        self._known_field = functools.lru_cache(_CACHE_SIZE)(self._learn_field)
        self._known_rest = functools.lru_cache(_CACHE_SIZE)(self._learn_rest)
        is_rewritten = table.masked_out or table.visible.padding.shifts_prefixes
        self._is_plain = not (is_rewritten or table.visible.profile_id)

    def parse(self, kind: int, encoded: bytes) -> Request | P4Error:
        """Takes an update's type, and its entry as protobuf has serialised it."""
        try:
            request = self._parse_by_pieces(kind, encoded) if self._is_plain else None
        except (IndexError, DecodeError, P4Error):
            request = None  # the full parse finds the first fault, as a switch would
        return request or self.parse_in_full(kind, encoded)

    def parse_in_full(self, kind: int, encoded: bytes) -> Request | P4Error:
        """Does the same for any entry, in several times the time."""
        entry = p4r.TableEntry.FromString(encoded)
        try:
            if (op := _OPS.get(kind)) is None:
                raise invalid("the update has no type")
            match, priority = self._table.parse_request(entry)
            if op is Op.DELETE:
                return Request(Update(op, match, priority), encoded, None)
            if has_extras(entry):
                self._schema.check_extras(entry)
            keeps_action = op is Op.MODIFY and not entry.HasField("action")
            action = None if keeps_action else self._table.parse_action(entry)
        except P4Error as error:
            return error
        return Request(Update(op, match, priority, action), encoded, entry)

    def _parse_by_pieces(self, kind: int, encoded: bytes) -> Request | None:
        value = mask = 0
        start = self._first_field
        while start < len(encoded) and encoded[start] == _MATCH_TAG:
            end = start + 2 + encoded[start + 1]
            value_start = start + _BEFORE_A_VALUE
            value_end = value_start + encoded[value_start - 1]
            field = self._known_field(encoded[start:value_start], encoded[value_end:end])
            if field is None:
                return None
            shift, its_mask, all_its_bits = field
            its_value = int.from_bytes(encoded[value_start:value_end], "big") << shift
            if its_value & its_mask != its_value or mask & all_its_bits:
                return None
            value |= its_value
            mask |= its_mask
            start = end
        if (rest := self._known_rest(kind, encoded[start:])) is None:
            return None
        op, priority, action = rest
        match = _new(Match, (value, self._schema.checked_mask(mask)))
        update = _new(Update, (op, match, priority or mask.bit_count() + 1, action, None))
        return _new(Request, (update, encoded, None))

    def _learn_field(self, before: bytes, after: bytes) -> tuple[int, int, int] | None:
        """Takes what surrounds a value. Returns its shift, its mask, and all bits of its field."""
        size = before[-1]
        samples = [p4r.TableEntry.FromString(before + b * size + after) for b in (b"\0", b"\xff")]
        if any(len(each.match) != 1 for each in samples):
            return None
        zeros, ones = (each.match[0] for each in samples)
        field, kind = self._schema.fields.get(zeros.field_id, (None, "other"))
        if (
            field is None
            or kind in ("range", "other")
            or getattr(ones, kind).value != b"\xff" * size
        ):
            return None
        _, mask = parse_field(zeros, field, kind)
        return field.shift, mask << field.shift, field.full_mask << field.shift

    def _learn_rest(self, kind: int, rest: bytes) -> tuple[Op, int, Action | None] | None:
        """Takes what follows an entry's key."""
        entry = p4r.TableEntry.FromString(rest)
        if kind not in _OPS or entry.match or has_extras(entry):
            return None
        op = _OPS[kind]
        action = None if op is Op.DELETE else self._table.parse_action(entry)
        return op, self._schema.checked_priority(entry.priority), action
