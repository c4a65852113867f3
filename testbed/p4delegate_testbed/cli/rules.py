"""Commands that read files, and that fill and list the applications' tables."""

import json
import sys
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from p4delegate.cli.options import DEFAULT_DIRECTORY, AsJson, Delegate, Directory, table_names
from p4delegate.cli.output import progress, warn
from p4delegate.errors import InputError, RunError
from p4delegate_testbed.cli import options
from p4delegate_testbed.testbed import Testbed


class Format(str, Enum):
    CSV = "csv"
    JSON = "json"


def check(
    file: Annotated[str, typer.Argument(metavar="FILE")],
    as_json: AsJson = False,
    program: options.Program = None,
    topology: options.TopologyFile = None,
    delegate: Delegate = None,
) -> None:
    """Read a lab's folder, a topology, a P4 program, a rule file, a scenario or a config.

    Print what was understood; for a program, which tables can be delegated, and at what cost.

    Example: p4delegate check topology.json --json
    """
    from p4delegate_testbed.cli.file_check import check_file

    understood = check_file(file, program, topology, table_names(delegate))
    warn(understood.warnings)
    print(json.dumps(understood.data, indent=2) if as_json else understood.text)


def load(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    switch: Annotated[str | None, typer.Option(help="For the rules that name none.")] = None,
    action: Annotated[str, typer.Option(help="For ClassBench filters: 'forward 2', say.")] = "drop",
    directory: Directory = DEFAULT_DIRECTORY,
) -> None:
    """Write a file of rules: CSV, the tutorials' JSON, simple_switch_CLI commands or ClassBench.

    Example: p4delegate rules load s1-runtime.json --switch s1
    """
    from p4delegate_testbed.rules import reading, transfer

    testbed = _with_its_controller(directory)
    rules = reading.read_rules(file, testbed.p4info(switch), action)
    warn(rules.warnings)
    with progress("Writing rules") as report:
        refusals = transfer.load(testbed.client, testbed.topology.switches, rules, switch, report)
    total = len(rules.rules) + len(rules.groups) + len(rules.sessions) + len(rules.others)
    print(f"Loaded {total - len(refusals)} of {total}.")
    if refusals:
        raise RunError(f"{len(refusals)} were refused, first {refusals[0]}")


def dump(
    switch: Annotated[str | None, typer.Option(help="Only this one.")] = None,
    form: Annotated[
        Format, typer.Option("--format", help="JSON has groups and clone sessions too.")
    ] = Format.CSV,
    directory: Directory = DEFAULT_DIRECTORY,
) -> None:
    """Print the rules as applications see them, in a form that `load` reads.

    Example: p4delegate rules dump --switch s1 --format json
    """
    from p4delegate_testbed.rules import runtime_json, sheet, transfer

    if form is Format.JSON and not switch:
        raise InputError("a JSON rule file is for one switch; choose it with --switch")
    testbed = _with_its_controller(directory)
    names = [switch] if switch else list(testbed.topology.switches)
    rules = transfer.dump(testbed.client, names)
    tables = [*{table.id: table for name in names for table in testbed.tables(name)}.values()]
    warn(rules.warnings)
    if form is Format.JSON:
        print(json.dumps(runtime_json.to_runtime_json(rules, tables), indent=2))
    else:
        sheet.write_rule_sheet(rules, tables, sys.stdout)


def route(directory: Directory = DEFAULT_DIRECTORY) -> None:
    """Install shortest paths between all hosts.

    Example: p4delegate route
    """
    with progress("Writing rules", total=None):
        count = _with_its_controller(directory).route()
    print(f"Installed {count} rules.")


def _with_its_controller(directory: Path) -> Testbed:
    """A client would wait for a dead one, and then name only a port."""
    testbed = Testbed(directory)
    testbed.status()
    return testbed
