"""Reads any of our kinds of file, and tells what it understood."""

import functools
import json
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

from p4delegate.config import ProgramConfig, Sharing, is_p4info, load_config
from p4delegate.errors import InputError
from p4delegate.files import as_path, read_json, with_plain_keys
from p4delegate.formats import RULE_FILES, TOPOLOGIES, Format, format_of_file, unknown_format
from p4delegate_testbed.labs.compiling import Compiler, NoCompilerError
from p4delegate_testbed.labs.finding import find_lab, is_a_lab
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.p4utils.script import is_network_script

if TYPE_CHECKING:
    from p4delegate.pipeline.program import Program
    from p4delegate.rules.model import FileRule, Filling, RuleFile
    from p4delegate_testbed.fitting.suggestions import Suggestion


class Understood(NamedTuple):
    """What a file holds, in words and as JSON. Its rules are spelt out only as they are printed."""

    text: str
    data: dict[str, Any]
    """For `print_json`."""
    warnings: Sequence[str] = ()
    write_listing: Callable[[TextIO], None] = lambda _: None
    """Writes what follows the text."""


class Choices(NamedTuple):
    """The tables that `--delegate` and `--share` name."""

    delegate: tuple[str, ...] | None = None
    share: tuple[str, ...] | None = None

    def given(self) -> dict[str, Any]:
        """Returns those that are to take the place of a file's settings."""
        return {setting: names for setting, names in self._asdict().items() if names}


_NO_CHOICES = Choices()


def check_files(
    arguments: Sequence[str],
    program: Path | None,
    topology: Path | None,
    choices: Choices,
    filling: "Filling",
) -> Understood:
    """Reads one file of any kind, or several rule files, each of which is for some switches."""
    if len(arguments) == 1 and ("=" not in arguments[0] or as_path(arguments[0]).exists()):
        return check_file(arguments[0], program, topology, choices, filling)
    with tempfile.TemporaryDirectory() as scratch:
        compiler = Compiler(Path(scratch))
        loaded = _load(compiler.files_of(program) if program else None, choices)
    found = _rules(_joined(arguments, loaded, filling), loaded)
    return found._replace(warnings=[*compiler.warnings, *found.warnings])


def check_file(
    name: str,
    program: Path | None = None,
    topology: Path | None = None,
    choices: Choices = _NO_CHOICES,
    filling: "Filling | None" = None,
) -> Understood:
    """Reads a file or a folder of any kind. Raises `InputError`."""
    path = as_path(name)
    kind = "lab" if topology or not path.exists() else kind_of(path)
    with tempfile.TemporaryDirectory() as scratch:
        compiler = Compiler(Path(scratch))
        if kind == "lab":
            return _lab(
                replace(find_lab(name, topology, program), **choices.given()), Path(scratch)
            )
        if kind == "program":
            found = _program(compiler.files_of(path), choices)
        elif kind == "rules":
            from p4delegate.rules.reading import read_rules

            loaded = _load(compiler.files_of(program) if program else None, choices)
            found = _rules(read_rules(path, loaded.source, filling), loaded)
        elif kind == "config":
            found = _config(path, choices)
        elif choices.share:
            raise InputError(f"{path}: --share does not apply to a scenario, which has no tables")
        else:
            found = _scenario(path)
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
    if is_network_script(path):
        return "lab"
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
    for name, host in lab.hosts.items():
        for each in host.interfaces:
            outside = f", outside, behind {host.attach}" if host.attach else ""
            lines.append(
                f"  {name}: {', '.join(each.all_ips) or 'no address'}, {each.mac}{outside}"
            )
    for link in lab.links:
        quality = (link.mbps, "Mbit/s"), (link.delay_ms, "ms"), (link.loss_pct, "% loss")
        facts = (f"{number:g} {unit}" for number, unit in quality if number)
        lines.append(", ".join([f"  {link.a} to {link.b}", *facts]))
    files = {
        name: [*filter(None, (switch.program, switch.command_file, switch.rule_file))]
        for name, switch in lab.switches.items()
    }
    lines += [f"  {name} has {', '.join(map(str, its))}" for name, its in files.items() if its]
    lines += [f"  Its switches share the table {name}." for name in lab.share]
    found = Understood("\n".join(lines), lab.to_json(), lab.warnings)
    if not (any(files.values()) or lab.share):
        return found
    from p4delegate_testbed.labs.preparing import prepare

    try:
        prepared = prepare(lab, scratch)
    except NoCompilerError as error:
        warning = f"{error}. Without it, the rule files cannot be checked"
        return found._replace(warnings=[*lab.warnings, warning])
    found = found._replace(warnings=[*lab.warnings, *prepared.warnings])
    if not (lab.share or prepared.rule_files):
        return found
    from p4delegate.from_settings import check_sharing
    from p4delegate.pipeline.program import Program
    from p4delegate_testbed.fitting.suggestions import for_rule_files
    from p4delegate_testbed.topology.configuring import offline_config

    load = functools.cache(lambda files: Program.load(files, lab.delegate, Sharing(lab.share)))
    programs = {name: load(prepared.programs.get(name)) for name in lab.switches}
    if lab.share:
        offline_config(lab, {}, prepared.programs)  # it refuses too many members
        # Without a program of the lab's own, the names may be for one that is to be pushed.
        check_sharing(lab.share if prepared.programs else (), programs.values())
    return _with_suggestions(found, for_rule_files(programs, prepared.rule_files))


def _with_suggestions(found: Understood, suggestions: "Iterable[Suggestion]") -> Understood:
    from p4delegate_testbed.fitting.suggestions import suggestion_in_words

    if not (items := [each.to_json() for each in suggestions]):
        return found
    text = "\n".join([found.text, *map(suggestion_in_words, items)])
    return found._replace(text=text, data=found.data | {"suggestions": items})


def _load(files: ProgramConfig | None, choices: Choices) -> "Program":
    from p4delegate.from_settings import check_names, check_sharing
    from p4delegate.pipeline.program import Program

    program = Program.load(files, choices.delegate, Sharing(choices.share or ()))
    check_names(choices.delegate, [program])
    check_sharing(choices.share or (), [program])
    return program


def _program(files: ProgramConfig, choices: Choices) -> Understood:
    from p4delegate_testbed.cli.program_report import in_words, report_on

    program = _load(files, choices)
    report = report_on(program)
    warnings = program.warnings() + program.unmet_choices(choices.delegate)
    return Understood(in_words(report), report, warnings)


def _joined(arguments: Sequence[str], program: "Program", filling: "Filling") -> "RuleFile":
    """Reads several rule files as one. A file's name stands for its switch, if none is given."""
    from p4delegate.rules.model import RuleFile
    from p4delegate_testbed.cli.rule_arguments import (
        names_for_files,
        read_for_switches,
        split_argument,
    )

    whole = RuleFile(", ".join(arguments))
    given = [split_argument(each) for each in arguments]
    own_names = names_for_files([path for _, path in given])
    for (names, path), own_name in zip(given, own_names, strict=True):
        for switches, file in read_for_switches(path, program, filling, names or [own_name]):
            for rule in file.rules:
                homes = [rule.switch] if rule.switch else switches
                whole.rules += [replace(rule, switch=name) for name in homes]
        whole.groups += file.groups
        whole.sessions += file.sessions
        whole.others += file.others
        whole.warnings += file.warnings
    return whole


def _rules(whole: "RuleFile", program: "Program") -> Understood:
    from google.protobuf import json_format, text_format

    from p4delegate.rules.model import decode_action
    from p4delegate.rules.runtime_json import to_runtime_json
    from p4delegate.rules.sheet import write_rule_sheet
    from p4delegate_testbed.fitting.suggestions import for_rule_files

    tables = [*program.schemas.values()]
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
    found = Understood(heading, data, file.warnings, write_listing)
    named = replace(whole, rules=[rule for rule in whole.rules if rule.switch])
    programs = {rule.switch: program for rule in named.rules if rule.switch}
    if len(programs) < 2:
        return found
    return _with_suggestions(found, for_rule_files(programs, [("", named)]))


def _with_remarks(
    rules: "list[FileRule]", items: Iterator[dict[str, Any]]
) -> Iterator[dict[str, Any]]:
    for rule, item in zip(rules, items, strict=True):
        if rule.switch:
            item["switch"] = rule.switch
        if rule.comment:
            item["comment"] = rule.comment
        yield item


def _config(path: Path, choices: Choices) -> Understood:
    from p4delegate.config_check import check_against_program

    config = load_config(path, choices.given())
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
    lines += [f"  Its switches share the table {name}." for name in config.share]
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
