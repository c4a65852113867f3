"""The updates of a Write, as columns.

Looking into a parsed update costs Python a microsecond, which is a quarter of what a switch needs
for all its work on it. So protobuf itself takes a request apart. It parses the request again, as a
type in which `updates` is not repeated and the fields inside are. That merges all updates into one,
whose fields are the columns.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Any

from finsy.proto import p4r
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_Field = descriptor_pb2.FieldDescriptorProto


@dataclass(frozen=True, slots=True)
class Batch:
    """Some updates. Each list has one item for each."""

    updates: Sequence[p4r.Update]
    kinds: list[int]
    """Their types, such as INSERT."""
    table_ids: list[int]
    """An update has 0 here if it is about a default entry, or about no table entry at all."""
    entries: list[bytes]
    """Their table entries, as protobuf serialises them."""

    @staticmethod
    def of(request: p4r.WriteRequest) -> Batch:
        """Takes a request apart."""
        # In protobuf's own spelling no update has a field twice, so full columns are in step.
        encoded = request.SerializeToString()
        merged = _WithEntries.FromString(encoded).updates
        inside = _WithTableIds.FromString(encoded).updates.entity.table_entry
        columns = merged.type, inside.table_id, merged.entity.table_entry
        if inside.is_default_action or any(len(each) != len(request.updates) for each in columns):
            return Batch.of_updates(request.updates)
        return Batch(request.updates, *(each[:] for each in columns))

    @staticmethod
    def of_updates(updates: Sequence[p4r.Update]) -> Batch:
        """Does the same for updates of any kind, one by one."""
        entries = [update.entity.table_entry for update in updates]
        return Batch(
            updates,
            [update.type for update in updates],
            [0 if entry.is_default_action else entry.table_id for entry in entries],
            [entry.SerializeToString() for entry in entries],
        )

    @staticmethod
    def joined(batches: Sequence[Batch]) -> Batch:
        """Returns the updates of several batches, in their order."""
        if len(batches) == 1:
            return batches[0]
        return Batch(
            list(chain.from_iterable(each.updates for each in batches)),
            list(chain.from_iterable(each.kinds for each in batches)),
            list(chain.from_iterable(each.table_ids for each in batches)),
            list(chain.from_iterable(each.entries for each in batches)),
        )

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, part: slice) -> Batch:
        kinds = self.kinds[part]
        if len(kinds) == len(self):
            return self
        return Batch(self.updates[part], kinds, self.table_ids[part], self.entries[part])

    def by_table(self) -> Iterator[tuple[int, Batch]]:
        """Yields each run of updates that have the same item in `table_ids`, with that item."""
        start = 0
        for table_id, run in groupby(self.table_ids):
            end = start + len(list(run))
            yield table_id, self[start:end]
            start = end


def _merging_type(*paths: str) -> Any:
    """Returns a type for a `WriteRequest` that collects the fields at the ends of these paths."""
    file = descriptor_pb2.FileDescriptorProto(name="columns.proto", syntax="proto3")
    types = {"WriteRequest": file.message_type.add(name="WriteRequest")}
    for path in paths:
        original: Any = p4r.WriteRequest.DESCRIPTOR
        *way, last = path.split(".")
        for name in way:
            field = original.fields_by_name[name]
            inner = field.message_type.name
            if inner not in types:
                types[inner] = file.message_type.add(name=inner)
                types[original.name].field.add(name=name, number=field.number, type_name=inner)
            original = field.message_type
        field = original.fields_by_name[last]
        types[original.name].field.add(
            name=last,
            number=field.number,
            label=_Field.LABEL_REPEATED,
            type=_Field.TYPE_BYTES if field.message_type else _Field.TYPE_UINT32,
        )
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("WriteRequest"))


_WithEntries = _merging_type("updates.type", "updates.entity.table_entry")
_WithTableIds = _merging_type(
    "updates.entity.table_entry.table_id", "updates.entity.table_entry.is_default_action"
)
