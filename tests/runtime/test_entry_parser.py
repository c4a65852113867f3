"""The quick ways through a request must agree with protobuf, and with the full parse."""

import random

import pytest
from finsy.proto import p4r

from p4delegate.p4runtime.batch import Batch
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate.runtime.northbound.entry_parser import EntryParser
from tests.switch.programs import load


def drawn_entry(schema, rng):
    """Most of them are valid, in canonical or in padded form. The others have one fault or so."""

    def number(value, width):
        shortest = (value.bit_length() + 7) // 8
        size = rng.choice([shortest, shortest or 1, max(shortest, (width + 7) // 8), 17])
        return value.to_bytes(size, "big")

    def is_faulty():
        return rng.random() < 0.02

    entry = p4r.TableEntry(table_id=schema.id)
    entry.priority = (
        rng.randint(-1, 1) if is_faulty() else schema.needs_priority * rng.randint(1, 9)
    )
    fields = [each for each in schema.fields.items() if each[1][1] == "exact" or rng.random() < 0.6]
    for field_id, (field, kind) in rng.sample(fields, len(fields)) * (1 + is_faulty()):
        length = rng.randint(1, field.width)
        mask = {"lpm": field.full_mask >> length ^ field.full_mask, "ternary": length}.get(kind, -1)
        value = rng.getrandbits(field.width + is_faulty()) & (-1 if is_faulty() else mask)
        item = entry.match.add(field_id=field_id + is_faulty())
        if kind == "range":
            item.range.high = number(value, field.width)
            continue
        getattr(item, "optional" if is_faulty() else kind).value = number(value, field.width)
        if item.HasField("lpm"):
            item.lpm.prefix_len = length
        if item.HasField("ternary"):
            item.ternary.mask = number(mask, field.width)
    action = rng.choice(list(schema.actions.values()))
    if not is_faulty():
        action.fill(entry.action.action, [rng.getrandbits(1) for _ in action.parameters])
    if is_faulty():
        entry.metadata = b"note"
    return entry


def verdict(result):
    return (result.code, result.message) if isinstance(result, P4Error) else result.update


@pytest.mark.parametrize("name", [None, "v1model_entities"])
def test_parsing_by_pieces_agrees_with_the_full_parse(name):
    program = Program(load(name), ("prefixes", "ranges")) if name else Program.built_in()
    rng = random.Random(0)
    by_pieces = 0
    for table in program.tables.values():
        parser = EntryParser(table)
        for _ in range(600):
            kind = rng.choice([0, 1, 1, 1, 2, 3])
            encoded = drawn_entry(table.visible, rng).SerializeToString()
            result = parser.parse(kind, encoded)
            assert verdict(result) == verdict(parser.parse_in_full(kind, encoded))
            by_pieces += kind == 1 and not isinstance(result, P4Error) and result.entry is None
    assert by_pieces > 30


def test_columns_stay_in_step_whatever_the_updates_lack():
    rng = random.Random(0)
    usual = [{"type": n % 3 + 1, "entity": {"table_entry": {"table_id": n}}} for n in range(1, 9)]
    odd = [
        {},
        {"entity": {"table_entry": {"table_id": 1}}},
        {"type": 1, "entity": {"table_entry": {"priority": 1}}},
        {"type": 2, "entity": {"table_entry": {"table_id": 1, "is_default_action": True}}},
        {"type": 2, "entity": {"direct_counter_entry": {"table_entry": {"table_id": 1}}}},
    ]
    for _ in range(100):
        updates = rng.choices(usual, k=4) + rng.choices(odd, k=rng.randrange(3))
        request = p4r.WriteRequest(updates=rng.sample(updates, len(updates)))
        entries = [update.entity.table_entry for update in request.updates]

        batch = Batch.of(request)

        assert batch.kinds == [update.type for update in request.updates]
        assert list(map(p4r.TableEntry.FromString, batch.entries)) == entries
        assert batch.table_ids == [e.table_id * (not e.is_default_action) for e in entries]
