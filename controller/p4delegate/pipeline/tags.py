"""The tag in the `metadata` of a real entry, which says whose it is."""

import struct
from typing import NamedTuple

_TAG = struct.Struct("!4sQII")
_TAG_MAGIC = b"p4dg"


class Tag(NamedTuple):
    """With the priority, the switches alone are enough to recover the rules from."""

    rule_id: int
    priority: int
    serial: int

    def pack(self) -> bytes:
        return _TAG.pack(_TAG_MAGIC, *self)


def read_tag(metadata: bytes) -> Tag | None:
    if len(metadata) != _TAG.size or not metadata.startswith(_TAG_MAGIC):
        return None
    tag = Tag(*_TAG.unpack(metadata)[1:])
    return tag if 0 < tag.rule_id < 2**62 and 0 < tag.priority < 2**31 else None
