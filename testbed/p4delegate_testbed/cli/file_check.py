"""Reads any of our kinds of file, and tells what it understood."""

import io
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from p4delegate.config import ProgramConfig, load_config
from p4delegate.files import read_bytes, read_json, read_text, with_plain_keys
from p4delegate_testbed.topology.loading import is_graph, load_topology

_FLOWS_HEADER = re.compile(r"start[ _-]s\b", re.IGNORECASE)


class Understood(NamedTuple):
    text: str
    data: dict[str, Any]
    warnings: Sequence[str] = ()


def check_file(name: str, program: ProgramConfig | None = None) -> Understood:
    from p4delegate_testbed.spreadsheet import GZIP_MAGIC

    path = Path(name)
    if not path.exists():
        return _topology(name, program)
    if path.is_dir() and not any(path.glob("flows.csv*")):
        return _program(ProgramConfig.in_folder(path))
    if path.is_dir() or read_bytes(path).startswith(GZIP_MAGIC):
        return _scenario(path)
    if is_graph(text := read_text(path)):
        return _topology(name, program)
    if not text.lstrip().startswith(("{", "[")):
        return _scenario(path) if _FLOWS_HEADER.search(text, 0, 10_000) else _rules(path, program)
    data = read_json(path)
    parts = with_plain_keys(data) if isinstance(data, dict) else {}
    if parts.keys() & {"table_entries", "multicast_group_entries", "clone_session_entries"}:
        return _rules(path, program)
    is_config = re.search(r'address\s*"\s*:', json.dumps(parts.get("switches")), re.IGNORECASE)
    return _config(path) if is_config else _topology(name, program)


def _topology(name: str, program: ProgramConfig | None) -> Understood:
    topology = load_topology(name)
    counts = len(topology.switches), len(topology.hosts), len(topology.links)
    lines = ["A topology. Switches: {}, hosts: {}, links: {}.".format(*counts)]
    lines += [f"  {name}: {host.ip}, {host.mac}" for name, host in topology.hosts.items()]
    for link in topology.links:
        quality = (link.mbps, "Mbit/s"), (link.delay_ms, "ms"), (link.loss_pct, "% loss")
        facts = (f"{number:g} {unit}" for number, unit in quality if number)
        lines.append(", ".join([f"  {link.a} to {link.b}", *facts]))
    warnings = list(topology.warnings)
    if any(switch.rule_file for switch in topology.switches.values()):
        from p4delegate_testbed.rules.reading import read_rule_files

        warnings += read_rule_files(topology, program)[1]
    return Understood("\n".join(lines), topology.to_json(), warnings)


def _program(files: ProgramConfig) -> Understood:
    from p4delegate.pipeline.program import Program

    program, tables, lines = Program.load(files), list[dict[str, Any]](), []
    for info in program.for_applications({}).tables:
        name, number = info.preamble.name, info.preamble.id
        facts = {"name": name, "delegable": number in program.tables, "size": info.size}
        if table := program.tables.get(number):
            tables.append(facts | {"added_bytes": table.added_bytes})
            lines.append(f"  {name}: delegable; its detour adds {table.added_bytes} bytes")
        else:
            tables.append(facts | {"reason": program.reasons[name]})
            lines.append(f"  {name}: passed through, since {program.reasons[name]}")
    added = max((table.added_bytes for table in program.tables.values()), default=0)
    lines.insert(0, f"A P4 program. Tables: {len(tables)}, delegable: {len(program.tables)}.")
    lines.append(
        f"Links between switches need an MTU {added} bytes above what they carry otherwise."
    )
    return Understood("\n".join(lines), {"tables": tables, "added_bytes": added})


def _rules(path: Path, files: ProgramConfig | None) -> Understood:
    from p4delegate.pipeline.program import Program
    from p4delegate_testbed.rules.reading import read_rules
    from p4delegate_testbed.rules.runtime_json import to_runtime_json
    from p4delegate_testbed.rules.sheet import write_rule_sheet

    tables, listing = [*Program.load(files).schemas.values()], io.StringIO()
    file = read_rules(path, tables)
    write_rule_sheet(file, tables, listing)
    data = to_runtime_json(file, tables)
    for rule, item in zip(file.rules, data["table_entries"], strict=True):
        item |= {"switch": rule.switch} if rule.switch else {}
    heading = f"Rules: {len(file.rules)}, multicast groups: {len(file.groups)}."
    return Understood(f"{heading}\n{listing.getvalue().rstrip()}", data, file.warnings)


def _config(path: Path) -> Understood:
    from p4delegate.config_check import check_against_program

    config = load_config(path)
    check_against_program(config)
    lines = [f"A controller's config. Planner: {config.planner}, links: {len(config.links)}."]
    lines += [
        f"  {name}: {s.capacity or 'its declared'} entries at {s.switch_address},"
        f" served at {s.address}"
        for name, s in config.switches.items()
    ]
    return Understood("\n".join(lines), config.model_dump(mode="json"))


def _scenario(path: Path) -> Understood:
    from p4delegate_testbed.simulation.scenarios.scenario import read_scenario

    scenario = read_scenario(path)
    facts = {
        "flows": len(scenario),
        "switches": len(scenario.topology.switches),
        "first_start_s": float(scenario.start.min()),
        "last_end_s": float(scenario.end.max()),
        "gigabits": round(float(scenario.bits_per_s @ (scenario.end - scenario.start)) / 1e9, 9),
    }
    text = "\n".join(["A scenario.", *(f"  {name}: {value}" for name, value in facts.items())])
    return Understood(text, facts, scenario.topology.warnings)
