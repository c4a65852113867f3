"""The tag in the `metadata` of a real entry, which says whose it is."""

import struct
from typing import NamedTuple

from p4delegate.p4runtime import wire

_TAG = struct.Struct("!4sQII")
_MAGICS = b"p4dg", b"p4ds"  # of a rule's own entry, and of a shortcut
_FIELDS = [wire.METADATA + wire.varint(_TAG.size) + magic for magic in _MAGICS]
_FIELD = struct.Struct("!6sQII")
FIELD_BYTES = _FIELD.size


class Tag(NamedTuple):
    """With the priority, the switches alone are enough to recover the rules from."""

    rule_id: int
    priority: int
    serial: int
    """Sets an entry apart from the rule's earlier ones, whose counters were others."""
    is_shortcut: bool = False


def tag_field(rule_id: int, priority: int, serial: int, is_shortcut: bool) -> bytes:
    """The last part of a serialised entry."""
    return _FIELD.pack(_FIELDS[is_shortcut], rule_id, priority, serial)


def trailing_tag(entry: bytes) -> tuple[int, int]:
    """The rule id and the serial, if a serialised entry ends in a rule's own tag. Else zeros."""
    if len(entry) < FIELD_BYTES:
        return 0, 0
    start, rule_id, _, serial = _FIELD.unpack_from(entry, -FIELD_BYTES)
    return (rule_id, serial) if start == _FIELDS[False] else (0, 0)


def read_tag(metadata: bytes) -> Tag | None:
    if len(metadata) != _TAG.size or not metadata.startswith(_MAGICS):
        return None
    magic, rule_id, priority, serial = _TAG.unpack(metadata)
    tag = Tag(rule_id, priority, serial, magic == _MAGICS[True])
    return tag if tag.is_shortcut or (0 < rule_id < 2**62 and 0 < priority < 2**31) else None
