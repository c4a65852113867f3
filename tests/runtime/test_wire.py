"""Our shortcuts through the wire format, against the protobuf library."""

import pytest
from finsy.proto import p4r
from google.protobuf.message import DecodeError

from p4delegate.p4runtime import wire

ENTRIES = [
    p4r.TableEntry(table_id=number, metadata=bytes(size))
    for number, size in [(1, 0), (0x02FFFFFF, 110), (2**32 - 1, 120), (300, 20_000), (0, 0)]
]
ENTITIES = [p4r.Entity(table_entry=each) for each in ENTRIES]


def test_joined_parts_are_the_messages_that_the_library_would_make():
    encoded = [each.SerializeToString() for each in ENTRIES]
    updates = [p4r.Update(type="DELETE", entity=each) for each in ENTITIES]
    request = p4r.WriteRequest(updates=updates).SerializeToString()

    assert b"".join(wire.update(p4r.Update.DELETE, each) for each in encoded) == request
    assert b"".join(map(wire.any_update, updates)) == request
    assert p4r.ReadRequest.FromString(b"".join(map(wire.query, encoded))).entities == ENTITIES


def test_an_answer_is_split_into_its_table_entries():
    others = [p4r.Entity(), p4r.Entity(counter_entry={"counter_id": 7})]
    response = p4r.ReadResponse(entities=[*others, *ENTITIES]).SerializeToString()

    found = [*wire.entries_in(response)]

    assert [*map(wire.parsed, found)] == ENTRIES
    assert [*map(wire.table_id, found)] == [each.table_id for each in ENTRIES]
    with pytest.raises(DecodeError):
        [*wire.entries_in(response[:-10])]
