"""Reads a file of rules. Its format is told from its content."""

from collections.abc import Sequence
from pathlib import Path

from p4delegate.config import ProgramConfig
from p4delegate.errors import InputError
from p4delegate.files import read_json, read_text, validate
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.built_in_frames import is_built_in
from p4delegate.pipeline.program import Program
from p4delegate_testbed.rules.classbench import read_classbench
from p4delegate_testbed.rules.model import (
    FileRule,
    OtherProgramError,
    RuleFile,
    find_action,
    make_entry,
)
from p4delegate_testbed.rules.runtime_json import read_runtime_json
from p4delegate_testbed.rules.sheet import read_rule_sheet
from p4delegate_testbed.topology.model import Topology


def read_rules(path: Path, tables: Sequence[TableSchema], action: str = "drop") -> RuleFile:
    """`action`, such as `forward 2`, is for ClassBench filters, which have none of their own."""
    text = read_text(path)
    if text.lstrip().startswith(("{", "[")):
        return read_runtime_json(read_json(path), path, tables)
    if text.lstrip().startswith("@"):
        for table in (each for each in tables if is_built_in(each.layout)):
            return _read_filters(text, path, table, action)
        raise InputError(f"{path}: ClassBench filters need the built-in program's table")
    return read_rule_sheet(path, tables)


def read_rule_files(topology: Topology, program: object) -> tuple[dict[str, RuleFile], list[str]]:
    """Those that a topology names, by switch, and warnings. `program` is the config's setting."""
    paths = {name: each.rule_file for name, each in topology.switches.items() if each.rule_file}
    if not paths:
        return {}, []
    loaded = Program.load(validate(ProgramConfig, program, "program") if program else None)
    files, warnings = {}, []
    for switch, path in paths.items():
        try:
            files[switch] = read_rules(path, [*loaded.schemas.values()])
            warnings += files[switch].warnings
        except OtherProgramError as error:
            warnings.append(f"{error}; {switch} starts empty")
    return files, warnings


def _read_filters(text: str, path: Path, table: TableSchema, action: str) -> RuleFile:
    name, *values = action.split() or [""]
    try:
        chosen = find_action(table, name)
        names = [parameter.name for parameter in chosen.parameters]
        if len(names) != len(values):
            raise ValueError(f"{name} takes {', '.join(names) or 'nothing'}")
        arguments = dict(zip(names, values, strict=True))
        filters = list(read_classbench(text, path))
        rules = [
            FileRule(
                f"filter {filters[0][1] + 1 - priority}",
                make_entry(table, match, priority, chosen, arguments),
            )
            for match, priority in filters
        ]
    except ValueError as error:
        raise InputError(f"{path}: with the action {action!r}: {error}") from None
    return RuleFile(path, rules)
