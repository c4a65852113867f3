"""Makes the tables, counters, meters and registers that a program declares."""

from collections.abc import Callable

from p4delegate.model.match import Field, KeyLayout, Match, Range, RangeMatch
from p4delegate.model.rule import MAX_PRIORITY
from p4delegate_testbed.switch.dataplane.actions import NO_CALL, ActionProfile, Call
from p4delegate_testbed.switch.dataplane.counters import CounterArray
from p4delegate_testbed.switch.dataplane.hashes import CustomCrc
from p4delegate_testbed.switch.dataplane.layout import Layout
from p4delegate_testbed.switch.dataplane.meters import MeterArray
from p4delegate_testbed.switch.dataplane.state import Json
from p4delegate_testbed.switch.dataplane.tables import Entry, Table
from p4delegate_testbed.switch.errors import UnsupportedError

_MATCH_KINDS = ("exact", "lpm", "ternary", "range", "valid")


class Resources:
    """Each kind by name."""

    def __init__(self, program: Json, layout: Layout, port_is_up: Callable[[int], bool]) -> None:
        self.port_is_up = port_is_up
        self.counters = {
            each["name"]: CounterArray(each["size"])
            for each in program.get("counter_arrays", ())
            if not each.get("is_direct")
        }
        self.meters = {
            each["name"]: MeterArray(each.get("size", 0), each["type"] == "bytes")
            for each in program.get("meter_arrays", ())
        }
        registers = program.get("register_arrays", ())
        self.registers: dict[str, list[int]] = {r["name"]: [0] * r["size"] for r in registers}
        self.register_widths: dict[str, int] = {r["name"]: int(r["bitwidth"]) for r in registers}
        self.custom_crcs: dict[str, CustomCrc] = {}
        self.action_names: dict[int, str] = {a["id"]: a["name"] for a in program["actions"]}
        self.profiles = {
            each["name"]: ActionProfile()
            for control in program["pipelines"]
            for each in control.get("action_profiles", ())
        }
        self.tables: dict[str, Table] = {}
        for spec in (each for control in program["pipelines"] for each in control["tables"]):
            table = self.tables[spec["name"]] = _table(spec, layout)
            table.action_ids = {self.action_names[i]: i for i in spec["action_ids"]}
            if spec["type"] != "simple":
                self.profiles[spec["action_profile"]].action_ids |= table.action_ids


def key_field(key: Json) -> list[str]:
    """The header and the field that one part of a table's key reads."""
    return [key["target"], "$valid$"] if key["match_type"] == "valid" else list(key["target"])


def _table(spec: Json, layout: Layout) -> Table:
    keys = spec["key"]
    for key in keys:
        if key["match_type"] not in _MATCH_KINDS:
            raise UnsupportedError(f"the {key['match_type']} match in {spec['name']}")
    fields = KeyLayout((str(i), layout.slot(key_field(key)).width) for i, key in enumerate(keys))
    key_mask = sum(
        field.matching(int(key.get("mask") or "-1", 16)).value
        for field, key in zip(fields, keys, strict=True)
    )
    default = _call(spec["default_entry"]) if "default_entry" in spec else NO_CALL
    table = Table(fields, key_mask, spec.get("max_size", 0), default)
    table.has_fixed_entries = "entries" in spec
    has_priorities = spec["match_type"] in ("ternary", "range")
    for entry in spec.get("entries", ()):
        priority = MAX_PRIORITY - entry["priority"] if has_priorities else 0
        table.add(Entry(_match(entry["match_key"], table), priority, _call(entry["action_entry"])))
    return table


def _call(spec: Json) -> Call:
    return Call(int(spec["action_id"]), tuple(int(text, 16) for text in spec["action_data"]))


def _match(keys: list[Json], table: Table) -> Match:
    parts, ranges = [], []
    for field, key in zip(table.layout, keys, strict=True):
        if key["match_type"] != "range":
            parts.append(_field_match(key, field))
        elif (bounds := (int(key["start"], 16), int(key["end"], 16))) != (0, field.full_mask):
            ranges.append(Range(field, *bounds))
    value, mask = sum(part.value for part in parts), sum(part.mask for part in parts)
    return RangeMatch.narrowing(Match(value & table.key_mask, mask), ranges)


def _field_match(key: Json, field: Field) -> Match:
    mask = int(key["mask"], 16) & field.full_mask if "mask" in key else field.full_mask
    if "prefix_length" in key:
        padding = -field.width % 8  # BMv2 counts from the top of the field's bytes
        mask &= ~(mask >> max(0, key["prefix_length"] - padding))
    value = int(key["key"]) if key["match_type"] == "valid" else int(key["key"], 16)
    return field.matching(value, mask)
