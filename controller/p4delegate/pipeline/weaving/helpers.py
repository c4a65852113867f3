"""The small tables that a delegated table gets beside it, in the JSON and in the P4Info."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

from finsy.proto import p4i

from p4delegate.model.order import DIRECTORY_SIZE
from p4delegate.pipeline.answers import CHOICE_BITS
from p4delegate.pipeline.marker import SCOPE_BITS
from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.model import FieldName
from p4delegate.pipeline.weaving.editor import Editor

DEFAULT, DIRECTORY, METERS, COUNTER = "default", "directory", "meters", "counter"
_LEAST_CHOICES = 1024
_METERS_PER_SLOT = 4  # a switch with three or four neighbours has about so many rules


def helper_name(prefix: str, kind: str, table: str) -> str:
    return f"{prefix}{kind}.{table}"


class EditedTable(NamedTuple):
    """A table's two descriptions, which have to change together."""

    editor: Editor
    spec: Json
    info: p4i.Table

    def offer(self, action: Json, then: str | None) -> None:
        self.spec["actions"].append(action["name"])
        self.spec["action_ids"].append(action["id"])
        self.spec["next_tables"][action["name"]] = then
        self.info.action_refs.append(self.editor.publish_action(action))

    def set_miss(self, then: str | None) -> None:
        self.offer(action := self.editor.action("miss", []), then)
        constant = {"action_const": True, "action_data": [], "action_entry_const": True}
        self.spec["default_entry"] = {"action_id": action["id"], **constant}
        self.info.action_refs[-1].scope = p4i.ActionRef.DEFAULT_ONLY
        self.info.const_default_action_id = self.info.action_refs[-1].id

    def add_key(self, name: str, field: FieldName, width: int, kind: str, number: int = 0) -> None:
        number = number or 1 + max((each.id for each in self.info.match_fields), default=0)
        key = {"match_type": kind, "name": name, "target": list(field), "mask": None}
        self.spec["key"].append(key)
        self.info.match_fields.add(id=number, name=name, bitwidth=width, match_type=kind.upper())

    def add_scope(self, field: FieldName, kind: str) -> None:
        self.add_key(self.editor.prefix + "scope", field, SCOPE_BITS, kind)

    def name_of(self, kind: str) -> str:
        return helper_name(self.editor.prefix, kind, self.spec["name"])


def add_default(table: EditedTable, choice: FieldName | None) -> str:
    """It takes over the default action; or the action profile, which a choice then leads to."""
    profiles = [
        p for p in table.editor.p4info.action_profiles if table.info.preamble.id in p.table_ids
    ]
    size = max([_LEAST_CHOICES, *(2 * each.size for each in profiles)]) if choice else 1
    spec = copy.deepcopy(table.spec) | {"key": [], "match_type": "exact", "max_size": size}
    helper = _add(table, DEFAULT, spec | {"direct_meters": None})
    moving = ["action_refs", "const_default_action_id", "implementation_id"]
    for name in moving + ["initial_default_action"] * table.info.HasField("initial_default_action"):
        helper.info.MergeFrom(p4i.Table(**{name: getattr(table.info, name)}))
        table.info.ClearField(name)  # type: ignore[arg-type]
    for ids in (each.table_ids for each in profiles):
        ids[list(ids).index(table.info.preamble.id)] = helper.info.preamble.id
    if choice:
        helper.add_key("choice", choice, CHOICE_BITS, "exact")
    elif not table.spec.get("direct_meters"):
        table.info.action_refs.extend(helper.info.action_refs)
    return table.name_of(DEFAULT)


def add_directory(
    table: EditedTable, key: Sequence[FieldName], passed: FieldName, aggregate: Json
) -> None:
    """It has the aggregation rules of a table that cannot hold them itself, and comes before it."""
    helper = _add_empty(table, DIRECTORY, "ternary", DIRECTORY_SIZE, table.spec["name"])
    for each, field in zip(table.info.match_fields, key, strict=True):
        helper.add_key(each.name, field, each.bitwidth, "ternary", each.id)
    helper.add_scope(passed, "ternary")
    helper.offer(aggregate, table.spec["name"])
    helper.set_miss(table.spec["name"])


def add_meters(table: EditedTable, choice: FieldName, then: str | None) -> tuple[str, FieldName]:
    """It takes over the direct meter, so that a rule's meter stays at home wherever the rule is.

    Gives its name, and the field that gets the colour.
    """
    editor, size = table.editor, max(_LEAST_CHOICES, _METERS_PER_SLOT * table.info.size)
    helper = _add_empty(table, METERS, "exact", size, then)
    helper.add_key("choice", choice, CHOICE_BITS, "exact")
    helper.offer(editor.action("metered", []), then)
    helper.set_miss(then)
    name = helper.spec["direct_meters"] = table.spec["direct_meters"]
    table.spec["direct_meters"] = None
    meter = next(each for each in editor.json["meter_arrays"] if each["name"] == name)
    meter |= {"binding": helper.spec["name"], "size": size}
    for declared in editor.p4info.direct_meters:
        if declared.direct_table_id == table.info.preamble.id:
            declared.direct_table_id = helper.info.preamble.id
            helper.info.direct_resource_ids.append(declared.preamble.id)
            table.info.direct_resource_ids.remove(declared.preamble.id)
    return helper.spec["name"], (meter["result_target"][0], meter["result_target"][1])


def add_counter(table: EditedTable) -> None:
    counter = {"name": table.name_of(COUNTER), "is_direct": True, "binding": table.spec["name"]}
    table.editor.add(table.editor.json, "counter_arrays", counter)
    table.editor.publish_counter(table.name_of(COUNTER), table.info)


def _add_empty(
    table: EditedTable, kind: str, match: str, size: int, then: str | None
) -> EditedTable:
    spec: Json = {"key": [], "match_type": match, "type": "simple", "max_size": size}
    spec |= {"actions": [], "action_ids": [], "next_tables": {}, "base_default_next": then}
    return _add(table, kind, spec)


def _add(table: EditedTable, kind: str, spec: Json) -> EditedTable:
    editor = table.editor
    spec |= {"name": table.name_of(kind), "with_counters": False, "support_timeout": False}
    alias = f"{editor.prefix}{kind}_{table.info.preamble.alias or table.spec['name']}"
    added = editor.add(editor.ingress, "tables", spec)
    return EditedTable(editor, added, editor.publish_table(added, alias))
