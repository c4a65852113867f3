"""Rules and frames for the programs in tests/small."""

import random

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.schema import table_schemas
from tests.support.entries import entry_of
from tests.switch.programs import load

_BOUNDLESS = 10**8
COLOURS = {
    "green": p4r.MeterConfig(cir=_BOUNDLESS, cburst=_BOUNDLESS, pir=_BOUNDLESS, pburst=_BOUNDLESS),
    "yellow": p4r.MeterConfig(cir=1000, cburst=1, pir=_BOUNDLESS, pburst=_BOUNDLESS),
    "red": p4r.MeterConfig(cir=1000, cburst=1, pir=1000, pburst=1),
}
"""No frame fits into a burst of one byte, so none of these depends on the clock."""


def program(name, edit=lambda program: None):
    return load(f"small/{name}", edit)


def table(config, alias="t"):
    return next(each for each in table_schemas(config.p4info).values() if each.alias == alias)


def rule(config, key, port):
    """With a direct meter, three rules in four have a setting."""
    schema = table(config)
    fields = iter(schema.layout)
    match = {next(fields).name: key} | {each.name: key % 4 + 1 for each in fields}
    action = next(each.alias for each in schema.actions.values() if each.parameters)
    entry = entry_of(schema, match, (action, port), int(schema.needs_priority))
    if schema.has_meter and key % 4:
        entry.meter_config.CopyFrom([*COLOURS.values()][key % 4 - 1])
    return entry


def inserts(entries):
    return [messages.update(messages.INSERT, p4r.Entity(table_entry=each)) for each in entries]


def frame(key, tags=0):
    start = bytes.fromhex("020000000002 020000000001 9000") + bytes([key, tags, 0, 0, 0, 0])
    return start + random.Random(key * 3 + tags).randbytes(540)
