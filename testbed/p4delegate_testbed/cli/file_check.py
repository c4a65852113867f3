"""Reads any of our kinds of file, and tells what it understood."""

import json
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

from p4delegate.config import ProgramConfig, is_p4info, load_config
from p4delegate.files import as_path, read_json, with_plain_keys
from p4delegate.formats import RULE_FILES, TOPOLOGIES, Format, format_of_file, unknown_format
from p4delegate_testbed.labs.compiling import Compiler, NoCompilerError
from p4delegate_testbed.labs.finding import find_lab, is_a_lab
from p4delegate_testbed.topology.model import Topology

if TYPE_CHECKING:
    from p4delegate.rules.model import FileRule, Filling


class Understood(NamedTuple):
    """What a file holds, in words and as JSON. Its rules are spelt out only as they are printed."""

    text: str
    data: dict[str, Any]
    """For `print_json`."""
    warnings: Sequence[str] = ()
    write_listing: Callable[[TextIO], None] = lambda _: None
    """Writes what follows the text."""


def check_file(
    name: str,
    program: Path | None = None,
    topology: Path | None = None,
    delegate: tuple[str, ...] | None = None,
    filling: "Filling | None" = None,
) -> Understood:
    path = as_path(name)
    kind = "lab" if topology or not path.exists() else kind_of(path)
    with tempfile.TemporaryDirectory() as scratch:
        compiler = Compiler(Path(scratch))
        if kind == "lab":
            return _lab(find_lab(name, topology, program), Path(scratch))
        if kind == "program":
            found = _program(compiler.files_of(path), delegate)
        elif kind == "rules":
            found = _rules(path, compiler.files_of(program) if program else None, filling)
        else:
            found = _config(path) if kind == "config" else _scenario(path)
    return found._replace(warnings=[*compiler.warnings, *found.warnings])


def kind_of(path: Path) -> str:
    if path.is_dir():
        if any(path.glob("flows.csv*")):
            return "scenario"
        is_compiled = sum(map(is_p4info, path.iterdir())) == 1
        is_program = any(each.suffix == ".p4" or is_p4info(each) for each in path.iterdir())
        return "program" if is_compiled or (is_program and not is_a_lab(path)) else "lab"
    if path.suffix == ".p4":
        return "program"
    form = format_of_file(path)
    if form is Format.UNKNOWN:
        others = "P4 source, a scenario's flows.csv, and the controller's config"
        raise unknown_format(path, f"{TOPOLOGIES}; {RULE_FILES}; {others}")
    if form is not Format.JSON:
        return "lab" if form.is_graph else "scenario" if form is Format.FLOWS else "rules"
    data = read_json(path)
    parts = with_plain_keys(data) if isinstance(data, dict) else {}
    if parts.keys() & {"table_entries", "multicast_group_entries", "clone_session_entries"}:
        return "rules"
    if "pipelines" in parts:
        return "program"
    is_config = re.search(r'address\s*"\s*:', json.dumps(parts.get("switches")), re.IGNORECASE)
    return "config" if is_config else "lab"


def _lab(lab: Topology, scratch: Path) -> Understood:
    counts = len(lab.switches), len(lab.hosts), len(lab.links)
    lines = ["A topology. Switches: {}, hosts: {}, links: {}.".format(*counts)]
    lines += [f"  {name}: {host.ip}, {host.mac}" for name, host in lab.hosts.items()]
    for link in lab.links:
        quality = (link.mbps, "Mbit/s"), (link.delay_ms, "ms"), (link.loss_pct, "% loss")
        facts = (f"{number:g} {unit}" for number, unit in quality if number)
        lines.append(", ".join([f"  {link.a} to {link.b}", *facts]))
    files = {
        name: [*filter(None, (switch.program, switch.command_file, switch.rule_file))]
        for name, switch in lab.switches.items()
    }
    lines += [f"  {name} has {', '.join(map(str, its))}" for name, its in files.items() if its]
    warnings = list(lab.warnings)
    if any(files.values()):
        from p4delegate_testbed.labs.preparing import prepare

        try:
            warnings += prepare(lab, scratch).warnings
        except NoCompilerError as error:
            warnings.append(f"{error}. Without it, the rule files cannot be checked")
    return Understood("\n".join(lines), lab.to_json(), warnings)


def _program(files: ProgramConfig, delegate: tuple[str, ...] | None) -> Understood:
    from p4delegate.from_settings import check_names
    from p4delegate.pipeline.program import Program
    from p4delegate_testbed.cli.program_report import in_words, report_on

    program = Program.load(files, delegate)
    check_names(delegate, [program])
    report = report_on(program)
    return Understood(
        in_words(report), report, program.warnings() + program.unmet_choices(delegate)
    )


def _rules(path: Path, files: ProgramConfig | None, filling: "Filling | None") -> Understood:
    from google.protobuf import json_format, text_format

    from p4delegate.pipeline.program import Program
    from p4delegate.rules.model import decode_action
    from p4delegate.rules.reading import read_rules
    from p4delegate.rules.runtime_json import to_runtime_json
    from p4delegate.rules.sheet import write_rule_sheet

    program = Program.load(files)
    tables = [*program.schemas.values()]
    whole = read_rules(path, program.source, filling)
    # Neither CSV nor the tutorials' JSON has a form for the rest, so that is shown as P4Runtime's.
    file = replace(whole, rules=[])
    rest: list[tuple[str, Any]] = []
    for rule in whole.rules:
        if decode_action(rule.action).HasField("action"):
            file.rules.append(rule)
        else:
            rest.append((rule.place, rule.entry))
    rest += whole.others

    def write_listing(output: TextIO) -> None:
        write_rule_sheet(file, tables, output)
        for place, message in rest:
            print(f"{place}: {text_format.MessageToString(message, as_one_line=True)}", file=output)

    data = to_runtime_json(file)
    data["table_entries"] = _with_remarks(file.rules, data["table_entries"])
    if rest:
        data["others"] = (json_format.MessageToDict(message) for _, message in rest)
    heading = f"Rules: {len(whole.rules)}, multicast groups: {len(file.groups)}."
    return Understood(heading, data, file.warnings, write_listing)


def _with_remarks(
    rules: "list[FileRule]", items: Iterator[dict[str, Any]]
) -> Iterator[dict[str, Any]]:
    for rule, item in zip(rules, items, strict=True):
        if rule.switch:
            item["switch"] = rule.switch
        if rule.comment:
            item["comment"] = rule.comment
        yield item


def _config(path: Path) -> Understood:
    from p4delegate.config_check import check_against_program

    config = load_config(path)
    check_against_program(config)
    links = "to be discovered" if config.discovers_links else len(config.links or ())
    if not config.may_delegate:
        links = 'not given, so nothing is delegated; list them, or set "links": "discover"'
    lines = [f"A controller's config. Planner: {config.planner}, links: {links}."]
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
