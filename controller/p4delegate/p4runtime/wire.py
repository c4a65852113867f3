"""Protobuf's wire format, for table entries that are written by the thousand.

A message is its fields one after another, in any order. So it can be joined from parts that were
serialised before, which is several times quicker than setting its fields one by one.
"""

from collections.abc import Sequence

from finsy.proto import p4r

_NUMBER, _BYTES = 0, 2
_SHORT = [bytes([number]) for number in range(128)]


def varint(number: int) -> bytes:
    if number < 128:
        return _SHORT[number]
    if number < 128 * 128:
        return bytes((number & 127 | 128, number >> 7))
    return bytes([number & 127 | 128]) + varint(number >> 7)


def _tag(field: int, kind: int) -> bytes:
    return varint(field << 3 | kind)


PRIORITY = _tag(p4r.TableEntry.PRIORITY_FIELD_NUMBER, _NUMBER)
METADATA = _tag(p4r.TableEntry.METADATA_FIELD_NUMBER, _BYTES)
_TABLE_ENTRY = _tag(p4r.Entity.TABLE_ENTRY_FIELD_NUMBER, _BYTES)
_ENTITY = _tag(p4r.Update.ENTITY_FIELD_NUMBER, _BYTES)
_TYPE = _tag(p4r.Update.TYPE_FIELD_NUMBER, _NUMBER)
_UPDATES = _tag(p4r.WriteRequest.UPDATES_FIELD_NUMBER, _BYTES)


def entity(entry: bytes) -> bytes:
    return _TABLE_ENTRY + varint(len(entry)) + entry


def update(kind: int, entry: bytes) -> bytes:
    """Of a table entry."""
    entry = entity(entry)
    return _TYPE + _SHORT[kind] + _ENTITY + varint(len(entry)) + entry


def write_request(header: bytes, updates: Sequence[bytes]) -> bytes:
    return header + b"".join([_UPDATES + varint(len(each)) + each for each in updates])
