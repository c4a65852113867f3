"""The tag in the `metadata` of a real entry, which says whose it is."""

import struct
from typing import NamedTuple

_TAG = struct.Struct("!4sQII")
TAG_BYTES = _TAG.size
_MAGICS = b"p4dg", b"p4ds"  # of a rule's own entry, and of a shortcut


class Tag(NamedTuple):
    """With the priority, the switches alone are enough to recover the rules from."""

    rule_id: int
    priority: int
    serial: int
    is_shortcut: bool = False


def make_tag(rule_id: int, priority: int, serial: int, is_shortcut: bool) -> bytes:
    return _TAG.pack(_MAGICS[is_shortcut], rule_id, priority, serial)


def read_tag(metadata: bytes) -> Tag | None:
    if len(metadata) != _TAG.size or not metadata.startswith(_MAGICS):
        return None
    magic, rule_id, priority, serial = _TAG.unpack(metadata)
    tag = Tag(rule_id, priority, serial, magic == _MAGICS[True])
    return tag if tag.is_shortcut or (0 < rule_id < 2**62 and 0 < priority < 2**31) else None
