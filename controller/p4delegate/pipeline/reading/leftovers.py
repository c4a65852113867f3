"""p4c writes the P4Info before it removes what is unused, so that may list more than the JSON has.

Files that look unrelated stay as they are, and are then refused.
"""

from collections.abc import Callable, MutableSequence
from typing import TypeVar

from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.compiled import Compiled

Item = TypeVar("Item")
_SECTIONS = {"counters": "counter_arrays", "meters": "meter_arrays", "digests": "learn_lists"}


def drop_dead_objects(compiled: Compiled) -> list[str]:
    """From the P4Info, and gives their names.

    program   if (false) { u.apply(); digest(...); }  t.apply();
    P4Info    t, u and the digest; afterwards, t
    """
    p4info, program = compiled
    if not _are_related(compiled):
        return []
    present = {
        kind: {each["name"] for control in program["pipelines"] for each in control[kind]}
        for kind in ("tables", "action_profiles")
    }
    present |= {kind: {each["name"] for each in program[its]} for kind, its in _SECTIONS.items()}
    declared = (
        (e.preamble, names) for kind, names in present.items() for e in getattr(p4info, kind)
    )
    dead = {each.id: each.name for each, names in declared if each.name not in names}
    for kind in present:
        _drop(getattr(p4info, kind), lambda each: each.preamble.id in dead)
    _drop(p4info.direct_counters, lambda each: each.direct_table_id in dead)
    _drop(p4info.direct_meters, lambda each: each.direct_table_id in dead)
    for profile in p4info.action_profiles:
        _drop(profile.table_ids, dead.__contains__)
    return list(dead.values())


def restore_unused_parameters(compiled: Compiled) -> None:
    """In the JSON. Otherwise BMv2 would refuse every entry that P4Runtime can give such an action.

    before   P4Info: set(a, b)   JSON: set(b) { x = b; }
    after                        JSON: set(a, b) { x = b; }
    """
    p4info, program = compiled
    declared = {action.preamble.name: action.params for action in p4info.actions}
    tables = [table for control in program["pipelines"] for table in control["tables"]]
    calls = [each for each in bmv2_json.objects_in(tables) if "action_data" in each]
    for action in program["actions"]:
        wanted, kept = declared.get(action["name"], ()), [p["name"] for p in action["runtime_data"]]
        names = [each.name for each in wanted]
        if not set(kept) < set(names):
            continue
        for operand in bmv2_json.objects_in(action["primitives"]):
            if operand.get("type") in ("runtime_data", "local"):
                operand["value"] = names.index(kept[operand["value"]])
        data: dict[str, Json] = {each["name"]: each for each in action["runtime_data"]}
        action["runtime_data"] = [
            data.get(each.name, {"name": each.name, "bitwidth": each.bitwidth}) for each in wanted
        ]
        for call in (each for each in calls if each["action_id"] == action["id"]):
            arguments = dict(zip(kept, call["action_data"], strict=True))
            call["action_data"] = [arguments.get(name, "0x0") for name in names]


def _are_related(compiled: Compiled) -> bool:
    """Whether the P4Info has all of the JSON's tables, and its others could be of that program."""
    p4info, program = compiled
    specs = [table for control in program["pipelines"] for table in control["tables"]]
    keyed = {spec["name"] for spec in specs if spec["key"]}
    if not keyed <= {table.preamble.name for table in p4info.tables}:
        return False
    endings = tuple(field for _, field in bmv2_json.headers_of(program).widths)
    keys = (field.name for table in p4info.tables for field in table.match_fields)
    return bool(keyed) or all(name.endswith(endings) or "." not in name for name in keys)


def _drop(items: MutableSequence[Item], is_dead: Callable[[Item], bool]) -> None:
    for item in list(filter(is_dead, items)):
        items.remove(item)
