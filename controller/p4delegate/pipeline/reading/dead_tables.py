"""p4c writes the P4Info before it removes dead code, so it may list tables that the JSON lacks."""

from collections.abc import Callable, MutableSequence
from typing import TypeVar

from p4delegate.pipeline.reading.compiled import Compiled

Item = TypeVar("Item")


def drop_dead_tables(compiled: Compiled) -> list[str]:
    """From the P4Info, and gives their names. Files that look unrelated stay as they are."""
    p4info, program = compiled
    specs = [table for control in program["pipelines"] for table in control["tables"]]
    present = {each["name"] for each in (*specs, *program["actions"])}
    declared = {table.preamble.name for table in p4info.tables}
    if any(spec["key"] and spec["name"] not in declared for spec in specs):
        return []
    gone = {action.preamble.id for action in p4info.actions if action.preamble.name not in present}
    is_related = len(gone) < len(p4info.actions) - 1  # any two programs may share NoAction
    dead = {
        table.preamble.id: table.preamble.name
        for table in p4info.tables
        if table.preamble.name not in present
        and (not table.match_fields or (is_related and gone & {r.id for r in table.action_refs}))
    }
    _drop(p4info.tables, lambda each: each.preamble.id in dead)
    _drop(p4info.direct_counters, lambda each: each.direct_table_id in dead)
    _drop(p4info.direct_meters, lambda each: each.direct_table_id in dead)
    _drop(p4info.action_profiles, lambda each: set() < {*each.table_ids} <= dead.keys())
    return list(dead.values())


def _drop(items: MutableSequence[Item], is_dead: Callable[[Item], bool]) -> None:
    for item in list(filter(is_dead, items)):
        items.remove(item)
