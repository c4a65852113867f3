"""Protobuf's wire format, for table entries that are written and read by the thousand.

A message is its fields one after another, in any order. So it can be joined from parts that were
serialised before, which is several times quicker than setting its fields one by one.
"""

import functools
from collections.abc import Iterable, Iterator

from finsy.proto import p4r
from google.protobuf.message import DecodeError

_NUMBER, _BYTES = 0, 2
_SHORT = [bytes([number]) for number in range(128)]


def varint(number: int) -> bytes:
    if number < 128:
        return _SHORT[number]
    parts = bytearray()
    while number >= 128:
        parts.append(number & 127 | 128)
        number >>= 7
    return bytes(parts) + _SHORT[number]


def read_varint(data: bytes, start: int) -> tuple[int, int]:
    """The number, and where it ends."""
    number = shift = 0
    while (byte := data[start]) >= 128:
        number, shift, start = number | (byte & 127) << shift, shift + 7, start + 1
    return number | byte << shift, start + 1


def _tag(field: int, kind: int) -> bytes:
    return varint(field << 3 | kind)


TABLE_ID = _tag(p4r.TableEntry.TABLE_ID_FIELD_NUMBER, _NUMBER)
MATCH = _tag(p4r.TableEntry.MATCH_FIELD_NUMBER, _BYTES)
PRIORITY = _tag(p4r.TableEntry.PRIORITY_FIELD_NUMBER, _NUMBER)
METADATA = _tag(p4r.TableEntry.METADATA_FIELD_NUMBER, _BYTES)
ZERO_COUNTS = p4r.TableEntry(counter_data=p4r.CounterData()).SerializeToString()
"""In a query, this asks for the counts."""
_TABLE_ENTRY = _tag(p4r.Entity.TABLE_ENTRY_FIELD_NUMBER, _BYTES)
_ENTITY = _tag(p4r.Update.ENTITY_FIELD_NUMBER, _BYTES)
_TYPE = _tag(p4r.Update.TYPE_FIELD_NUMBER, _NUMBER)
_UPDATES = _tag(p4r.WriteRequest.UPDATES_FIELD_NUMBER, _BYTES)
_QUERIES = _tag(p4r.ReadRequest.ENTITIES_FIELD_NUMBER, _BYTES)
_ANSWERS = _tag(p4r.ReadResponse.ENTITIES_FIELD_NUMBER, _BYTES)


def update(kind: int, entry: bytes) -> bytes:
    """Of a table entry, as a part of a `WriteRequest`."""
    return _before_an_update(kind, len(entry)) + entry


def updates(kind: int, entries: Iterable[bytes]) -> list[bytes]:
    """Does the same for many entries."""
    return [_before_an_update(kind, len(entry)) + entry for entry in entries]


def any_update(message: p4r.Update) -> bytes:
    encoded = message.SerializeToString()
    return _UPDATES + varint(len(encoded)) + encoded


def query(entry: bytes) -> bytes:
    """For a table entry, as a part of a `ReadRequest`."""
    return _before_a_query(len(entry)) + entry


def entries_in(response: bytes) -> Iterator[bytes]:
    """The table entries of a `ReadResponse`."""
    start, end, answer, table_entry = 0, len(response), _ANSWERS[0], _TABLE_ENTRY[0]
    try:
        while start < end:
            is_an_answer, size, start = response[start] == answer, response[start + 1], start + 2
            if size >= 128:
                size, start = read_varint(response, start - 1)
            if not is_an_answer or start + size > end:
                raise DecodeError("the answer to a read makes no sense")
            if size and response[start] == table_entry:
                length, first = response[start + 1], start + 2
                if length >= 128:
                    length, first = read_varint(response, start + 1)
                yield response[first : first + length]
            start += size
    except IndexError:
        raise DecodeError("the answer to a read is cut short") from None


def parsed(entry: bytes) -> p4r.TableEntry:
    """Empty if it is malformed, and so of no table."""
    try:
        return p4r.TableEntry.FromString(entry)
    except DecodeError:
        return p4r.TableEntry()


def table_id(entry: bytes) -> int:
    """Serialisers write it first, so the rest is seldom parsed."""
    return _leading_id(entry[:6]) or parsed(entry).table_id


@functools.lru_cache(4096)
def _leading_id(start: bytes) -> int:
    return read_varint(start + b"\0", 1)[0] if start.startswith(TABLE_ID) else 0


@functools.lru_cache(4096)
def _before_an_update(kind: int, size: int) -> bytes:
    entity = _TABLE_ENTRY + varint(size)
    start = _TYPE + varint(kind) + _ENTITY + varint(len(entity) + size) + entity
    return _UPDATES + varint(len(start) + size) + start


@functools.lru_cache(4096)
def _before_a_query(size: int) -> bytes:
    entity = _TABLE_ENTRY + varint(size)
    return _QUERIES + varint(len(entity) + size) + entity
