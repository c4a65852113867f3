"""Reads a switch's tables, counters, meters and registers, as its application sees them."""

from collections.abc import Iterator
from typing import Any

from finsy.proto import p4i, p4r

from p4delegate.errors import InputError, RunError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.application import Client
from p4delegate.p4runtime.notation import format_action, format_match
from p4delegate.p4runtime.schema import TableSchema
from p4delegate_testbed.testbed import Testbed

Json = dict[str, Any]
_KINDS = "tables", "counters", "meters", "registers"


def read(testbed: Testbed, switch: str, name: str | None, index: int | None) -> Json:
    """By kind and name. Without an index, the cells that are still 0 or unset are left out."""
    found: Json = {kind: {} for kind in _KINDS}
    with testbed.client(switch, None) as client:
        for kind, info in _chosen(client.p4info, switch, name):
            if index is not None and (kind == "tables" or not 0 <= index < info.size):
                cause = (
                    "is a table, and has no index" if kind == "tables" else f"has {info.size} cells"
                )
                raise InputError(f"{info.preamble.name} {cause}")
            if kind == "tables":
                found[kind][info.preamble.name] = _table(client, client.tables[info.preamble.alias])
                continue
            try:
                cells = _cells(testbed, client, switch, kind, info)
            except RunError as error:
                if name:
                    raise
                found[kind][info.preamble.name] = {"size": info.size, "error": str(error)}
            else:
                shown = {
                    n: c
                    for n, c in enumerate(cells)
                    if (n == index if index is not None else _is_set(c))
                }
                found[kind][info.preamble.name] = {"size": info.size, "cells": shown}
    return found


def in_words(found: Json) -> Iterator[str]:
    for name, table in found["tables"].items():
        yield f"Table {name}: {len(table['entries'])} entries; by default {table['default']}"
        for entry in table["entries"]:
            priority = f"priority {entry['priority']}, " * bool(entry["priority"])
            extras = "".join(
                f"; {_cell_in_words(entry[key])}" for key in ("counter", "meter") if entry.get(key)
            )
            yield f"  {priority}{entry['match']}: {entry['action']}{extras}"
    for kind in _KINDS[1:]:
        for name, array in found[kind].items():
            yield f"{kind[:-1].capitalize()} {name}: {array['size']} cells"
            yield from (
                f"  [{n}] {_cell_in_words(cell)}" for n, cell in array.get("cells", {}).items()
            )
            if not array.get("cells"):
                untouched = "none is set" if kind == "meters" else "all are 0"
                yield f"  {array.get('error') or untouched}"


def _chosen(p4info: p4i.P4Info, switch: str, name: str | None) -> list[tuple[str, Any]]:
    """A direct counter or meter stands for its table."""
    everything = [(kind, info) for kind in _KINDS for info in getattr(p4info, kind)]
    direct: list[Any] = [*p4info.direct_counters, *p4info.direct_meters]
    tables = {each.direct_table_id for each in direct if _is_called(each, name)}
    chosen = [(kind, i) for kind, i in everything if _is_called(i, name) or i.preamble.id in tables]
    if name and not chosen:
        known = ", ".join(info.preamble.alias for _, info in everything) or "none"
        raise InputError(
            f"{switch} has no table, counter, meter or register {name}; it has {known}"
        )
    return chosen


def _is_called(info: Any, name: str | None) -> bool:
    return name is None or f".{info.preamble.name}".endswith(f".{name}")


def _table(client: Client, table: TableSchema) -> Json:
    query = messages.all_entries(table.id, with_counters=table.has_counter)
    if table.has_meter:
        query.table_entry.meter_config.SetInParent()
    entries = []
    for entry in (each.table_entry for each in client.read(query)):
        match, priority = table.parse_key(entry)
        facts: Json = {"match": format_match(table.layout, match), "priority": priority}
        facts["action"] = format_action(table, entry.action)
        facts |= {"counter": _count(entry.counter_data)} if table.has_counter else {}
        entries.append(facts | ({"meter": _rates(entry.meter_config)} if table.has_meter else {}))
    defaults = client.read(messages.default_entry(table.id))
    default = format_action(table, defaults[0].table_entry.action) if defaults else "nothing"
    return {"entries": entries, "default": default}


def _cells(testbed: Testbed, client: Client, switch: str, kind: str, info: Any) -> list[Any]:
    if kind == "registers":
        return testbed.read_register(switch, info.preamble.name)
    if kind == "counters":
        query = p4r.Entity(counter_entry=p4r.CounterEntry(counter_id=info.preamble.id))
        return [_count(each.counter_entry.data) for each in client.read(query)]
    query = p4r.Entity(meter_entry=p4r.MeterEntry(meter_id=info.preamble.id))
    return [_rates(each.meter_entry.config) for each in client.read(query)]


def _count(data: p4r.CounterData) -> Json:
    return {"packets": data.packet_count, "bytes": data.byte_count}


def _rates(config: p4r.MeterConfig) -> Json | None:
    names = "cir", "cburst", "pir", "pburst"
    return {name: getattr(config, name) for name in names} if config.ByteSize() else None


def _is_set(cell: Any) -> bool:
    return any(cell.values()) if isinstance(cell, dict) else bool(cell)


def _cell_in_words(cell: Any) -> str:
    if isinstance(cell, dict):
        return ", ".join(f"{name} {value}" for name, value in cell.items())
    return "not set" if cell is None else str(cell)
