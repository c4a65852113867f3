"""The tag in the `metadata` of a real entry, which says whose it is."""

import functools
import struct
from typing import NamedTuple

from p4delegate.p4runtime import wire

_TAG = struct.Struct("!4sQIH")
_MAGIC = b"p4dr"
_FIELD_START = wire.METADATA + wire.varint(_TAG.size) + _MAGIC
_FIELD = struct.Struct("!6sQIH")
FIELD_BYTES = _FIELD.size
_HIGHEST_ID = 2**62  # SQLite has 63 bits for an id, and later rules need some


class Tag(NamedTuple):
    """With the priority, the switches alone are enough to recover the rules from."""

    rule_id: int
    priority: int
    scope: int


pack_tag = functools.partial(_FIELD.pack, _FIELD_START)
"""Takes the fields of a `Tag`, and returns the last part of a serialised entry."""


def tag_of(entry: bytes) -> Tag | None:
    """Returns the tag of a serialised entry. It is usually at the end, which is quick to see."""
    if entry.startswith(_FIELD_START, -FIELD_BYTES):
        tag = Tag(*_FIELD.unpack_from(entry, -FIELD_BYTES)[1:])
    else:
        metadata = wire.parsed(entry).metadata
        if len(metadata) != _TAG.size or not metadata.startswith(_MAGIC):
            return None
        tag = Tag(*_TAG.unpack(metadata)[1:])
    return tag if tag.rule_id < _HIGHEST_ID and tag.priority < 2**31 else None


def priority_in(metadata: bytes) -> int:
    """Returns the rule's priority from an entry's `metadata`, or 0 if that is no tag."""
    return int(_TAG.unpack(metadata)[2]) if len(metadata) == _TAG.size else 0
