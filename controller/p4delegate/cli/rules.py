"""Commands that fill and list the applications' tables."""

import sys
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from p4delegate.cli import options
from p4delegate.cli.running_controller import find_controller
from p4delegate.errors import InputError, RunError
from p4delegate.output import print_json, printing, progress, warn


class Format(str, Enum):
    CSV = "csv"
    JSON = "json"


def load(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    switch: Annotated[str | None, typer.Option(help="For the rules that name none.")] = None,
    action: options.Action = None,
    field: options.PrefixField = None,
    next_hops: options.NextHops = None,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    config: options.Config = None,
) -> None:
    """Write a file of rules: CSV, the tutorials' JSON, simple_switch_CLI commands or ClassBench.

    Lists of prefixes work too, and what ip route, bgpdump -m and ovs-ofctl dump-flows print.

    Example: p4delegate rules load s1-runtime.json --switch s1
    """
    from p4delegate.rules import reading
    from p4delegate.rules.model import Filling

    controller = find_controller(context, directory, config)
    names = controller.switch_names()  # it fails at once if none runs, where a client would wait
    with controller.client(switch or names[0], None) as client:
        program = client.pipeline()
    with progress("Reading", total=None):
        rules = reading.read_rules(file, program, Filling(action, field, next_hops, switch))
    warn(rules.warnings)
    with progress("Writing rules") as report:
        refusals = controller.load(rules, switch, report)
    total = len(rules.rules) + len(rules.groups) + len(rules.sessions) + len(rules.others)
    print(f"Loaded {total - len(refusals)} of {total}.")
    if refusals:
        raise RunError(f"{len(refusals)} were refused, first {refusals[0]}")


def dump(
    context: typer.Context,
    switch: Annotated[str | None, typer.Option(help="Only this one.")] = None,
    form: Annotated[
        Format, typer.Option("--format", help="JSON has groups and clone sessions too.")
    ] = Format.CSV,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    config: options.Config = None,
) -> None:
    """Print the rules as applications see them, in a form that `load` reads.

    Example: p4delegate rules dump --switch s1 --format json
    """
    from p4delegate.rules import runtime_json, sheet, transfer

    if form is Format.JSON and not switch:
        raise InputError("a JSON rule file is for one switch; choose it with --switch")
    controller = find_controller(context, directory, config)
    everywhere = controller.switch_names()
    names = [switch] if switch else everywhere
    with progress("Reading", total=None):
        rules = transfer.dump(controller.client, names)
    tables = [*{table.id: table for name in names for table in controller.tables(name)}.values()]
    warn(rules.warnings)
    with printing():
        if form is Format.JSON:
            print_json(runtime_json.to_runtime_json(rules))
        else:
            sheet.write_rule_sheet(rules, tables, sys.stdout)
