"""The controller's status in Prometheus' text format."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

_Sample = tuple[Mapping[str, str], float]
_KINDS = "own", "aggregation", "hosted", "shortcuts"
_BY_SWITCH = {
    "capacity": ("table_capacity", "gauge", "Slots in the real table."),
    "rules": ("rules", "gauge", "The application's rules, wherever they are."),
    "degraded": ("degraded_rules", "gauge", "Rules that are in no table."),
    "refused": ("refused_rules_total", "counter", "Rules refused for lack of room."),
}
_TRAFFIC = {
    "lookups": ("lookups_total", "counter", "Packets of its own switch that met the table."),
    "detours": ("detours_total", "counter", "The detours that they took."),
    "detours_per_packet": ("detours_per_packet", "gauge", "Over the last ten periods."),
}


def to_prometheus(status: Mapping[str, Any]) -> str:
    switches, lines = status["switches"].items(), list[str]()
    for key, family in _BY_SWITCH.items():
        lines += _family(*family, (({"switch": name}, each[key]) for name, each in switches))
    running = (({"switch": name}, int(each["state"] != "down")) for name, each in switches)
    lines += _family("switch_up", "gauge", "1 if the switch answers.", running)
    entries = (
        ({"switch": name, "kind": kind}, each[kind]) for name, each in switches for kind in _KINDS
    )
    lines += _family("table_entries", "gauge", "Entries in the real table.", entries)
    tables = [
        ({"switch": n, "table": t}, use) for n, s in switches for t, use in s["tables"].items()
    ]
    for key in "capacity", "rules", "degraded":
        name, kind, meaning = _BY_SWITCH[key]
        lines += _family(
            f"per_table_{name.removeprefix('table_')}",
            kind,
            meaning,
            ((at, use[key]) for at, use in tables),
        )
    kinds = ((at | {"kind": kind}, use[kind]) for at, use in tables for kind in _KINDS)
    lines += _family("per_table_entries", "gauge", "Entries in the real table.", kinds)
    for key, family in _TRAFFIC.items():
        lines += _family(*family, ((at, use[key]) for at, use in tables))
    traffic: dict[tuple[str, str], float] = {}
    for each in status["delegations"]:
        ends = each["owner"], each["remote"]
        traffic[ends] = traffic.get(ends, 0) + each["bits_per_s"]
    detours = (({"owner": a, "remote": b}, bits) for (a, b), bits in traffic.items())
    lines += _family("detour_bits_per_second", "gauge", "Delegated rules' traffic.", detours)
    return "\n".join(lines) + "\n"


def _family(name: str, kind: str, meaning: str, samples: Iterable[_Sample]) -> Iterator[str]:
    yield f"# HELP p4delegate_{name} {meaning}"
    yield f"# TYPE p4delegate_{name} {kind}"
    for labels, value in samples:
        pairs = ",".join(f"{label}={json.dumps(text)}" for label, text in labels.items())
        yield f"p4delegate_{name}{{{pairs}}} {value}"
