"""The tables and arrays that a delegated table gets beside it, in the JSON and in the P4Info."""

import copy
from typing import Any, NamedTuple

from finsy.proto import p4i

from p4delegate.model.sharing import CLASS_BITS
from p4delegate.model.writes import DIRECTORY_SIZE
from p4delegate.pipeline.answers import CHOICE_BITS, RANK_FIELD_BITS
from p4delegate.pipeline.marker import ASKED_BITS
from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.model import FieldName
from p4delegate.pipeline.weaving.editor import Editor
from p4delegate.pipeline.weaving.statements import Bits

DEFAULT = "default"
DIRECTORY = "directory"
CLASSES = "classes"
COUNTERS = "counters"
METERS = "meters"
_LEAST_CHOICES = 1024


def helper_name(prefix: str, kind: str, table: str) -> str:
    """Returns the name of one of a table's helpers."""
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

    def add_key(self, name: str, field: FieldName, width: int, kind: str) -> None:
        number = 1 + max((each.id for each in self.info.match_fields), default=0)
        key = {"match_type": kind, "name": name, "target": list(field), "mask": None}
        self.spec["key"].append(key)
        self.info.match_fields.add(id=number, name=name, bitwidth=width, match_type=kind.upper())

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
    return table.name_of(DEFAULT)


def add_directory(table: EditedTable, key: Bits, asked: FieldName, rank: FieldName) -> EditedTable:
    """Adds the table of aggregation rules, without its actions.

    An entry's region is a match on `key`, and its ceiling is the end of a range of `rank`.
    """
    helper = _add_empty(table, DIRECTORY, "range", DIRECTORY_SIZE, None)
    helper.add_key("key", key.field, key.width, "ternary")
    helper.add_key("asked", asked, ASKED_BITS, "ternary")
    helper.add_key("rank", rank, RANK_FIELD_BITS, "range")
    return helper


def add_classes(table: EditedTable, key: FieldName) -> EditedTable:
    """Adds the table that maps a shared table's classes to this switch's actions, without those."""
    helper = _add_empty(table, CLASSES, "exact", 1, None)
    helper.add_key("class", key, CLASS_BITS, "exact")
    return helper


def replace_the_counter(table: EditedTable) -> Json:
    """Replaces a table's direct counter by an array of counters, and returns the array."""
    editor = table.editor
    arrays = editor.json["counter_arrays"]
    arrays[:] = [each for each in arrays if each.get("binding") != table.spec["name"]]
    _remove_direct_resource(table, editor.p4info.direct_counters)
    name = table.name_of(COUNTERS)
    editor.add(editor.json, "counter_arrays", {"name": name, "size": 1, "is_direct": False})
    counter = editor.p4info.counters.add(preamble=editor.preamble(p4i.P4Ids.COUNTER, name), size=1)
    counter.spec.unit = p4i.CounterSpec.BOTH
    table.spec.update(with_counters=False, support_timeout=False)
    table.info.ClearField("idle_timeout_behavior")
    return {"type": "counter_array", "value": name}


def replace_the_meter(table: EditedTable) -> tuple[Json, FieldName]:
    """Does the same for its direct meter. Also returns the field that gets the colour."""
    editor = table.editor
    meter = next(m for m in editor.json["meter_arrays"] if m["name"] == table.spec["direct_meters"])
    header, field = meter.pop("result_target")
    del meter["binding"]
    meter.update(name=table.name_of(METERS), size=1, is_direct=False)
    table.spec["direct_meters"] = None
    _remove_direct_resource(table, editor.p4info.direct_meters)
    array = editor.p4info.meters.add(
        preamble=editor.preamble(p4i.P4Ids.METER, meter["name"]), size=1
    )
    array.spec.unit = p4i.MeterSpec.PACKETS if meter["type"] == "packets" else p4i.MeterSpec.BYTES
    return {"type": "meter_array", "value": meter["name"]}, (header, field)


def _remove_direct_resource(table: EditedTable, declared: Any) -> None:
    for resource in [each for each in declared if each.direct_table_id == table.info.preamble.id]:
        if resource.preamble.id in table.info.direct_resource_ids:
            table.info.direct_resource_ids.remove(resource.preamble.id)
        declared.remove(resource)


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
