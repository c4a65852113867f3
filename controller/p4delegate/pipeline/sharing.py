"""How a shared table's entries differ from its members' rules, and which member a switch is."""

import re

from finsy.proto import p4i

from p4delegate.model.sharing import MOST_MEMBERS
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import Json

MEMBERS = "$members"
"""The name of the key field that has a bit for each member. No P4 field has such a name."""
_ANNOTATION = re.compile(r"@member\((\d+)\)")


def why_not_shared(table: TableSchema) -> str | None:
    """Returns the reason if a delegated table cannot be shared."""
    has_prefixes = any(kind == "lpm" for _, kind in table.fields.values())
    if has_prefixes and table.counts_rules and not table.needs_priority:
        return (
            "it has prefixes and direct counters, meters or timeouts, and one shared entry may"
            " answer for a shorter prefix of each switch"
        )
    return None


def stored_schema(p4info: p4i.P4Info, table: TableSchema) -> TableSchema:
    """Returns the schema of a shared table's entries."""
    info = p4i.Table()
    info.CopyFrom(next(each for each in p4info.tables if each.preamble.id == table.id))
    if table.needs_priority:
        add_members_field(info)
    stored = TableSchema(p4info, info)
    stored.has_classes = True
    return stored


def add_members_field(table: p4i.Table) -> None:
    """Adds it as the first field, so that the others keep their bits in the key."""
    number = 1 + max(each.id for each in table.match_fields)
    kind = p4i.MatchField.TERNARY
    field = p4i.MatchField(id=number, name=MEMBERS, bitwidth=MOST_MEMBERS, match_type=kind)
    table.match_fields.insert(0, field)


def make_member(program: Json, p4info: p4i.P4Info, prefix: str, number: int) -> None:
    """Has a woven program give its packets one member's bit, and notes that in its P4Info."""
    for field in _members_fields(p4info):
        field.annotations.append(f"@member({number})")
    target = {"type": "field", "value": [prefix + "state", "member"]}
    for statement in bmv2_json.objects_in(program["actions"]):
        operands = statement.get("parameters") if statement.get("op") == "assign" else None
        if operands and operands[0] == target and operands[1]["type"] == "hexstr":
            operands[1]["value"] = hex(1 << number)


def member_number_in(p4info: p4i.P4Info) -> int | None:
    """Returns which member a switch's pipeline is for, if any of its tables cares."""
    annotations = (each for field in _members_fields(p4info) for each in field.annotations)
    found = next(filter(None, map(_ANNOTATION.fullmatch, annotations)), None)
    return int(found[1]) if found else None


def _members_fields(p4info: p4i.P4Info) -> list[p4i.MatchField]:
    return [each for table in p4info.tables for each in table.match_fields if each.name == MEMBERS]
