"""Commands that read users' files, and that route a testbed."""

import sys
from typing import Annotated

import typer

from p4delegate.cli.options import (
    DEFAULT_DIRECTORY,
    Action,
    AsJson,
    Delegate,
    Directory,
    NextHops,
    PrefixField,
    Share,
    table_names,
)
from p4delegate.output import print_json, printing, progress, warn
from p4delegate_testbed.cli import options
from p4delegate_testbed.testbed import Testbed


def check(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Several are rule files, each as [SWITCH=]FILE."),
    ],
    as_json: AsJson = False,
    program: options.Program = None,
    topology: options.TopologyFile = None,
    delegate: Delegate = None,
    share: Share = None,
    action: Action = None,
    field: PrefixField = None,
    next_hops: NextHops = None,
) -> None:
    """Read a lab's folder, a topology, a P4 program, a rule file, a scenario or a config.

    Print what was understood; for a program, which tables can be delegated, and at what cost.

    Example: p4delegate check topology.json --json
    """
    from p4delegate.rules.model import Filling
    from p4delegate_testbed.cli.file_check import Choices, check_files

    filling = Filling(action, field, next_hops)
    choices = Choices(table_names(delegate), table_names(share))
    with progress("Reading", total=None):
        understood = check_files(files, program, topology, choices, filling)
    warn(understood.warnings)
    with printing():
        if as_json:
            print_json(understood.data)
        else:
            print(understood.text)
            understood.write_listing(sys.stdout)


def route(directory: Directory = DEFAULT_DIRECTORY) -> None:
    """Install shortest paths between all hosts.

    Example: p4delegate route
    """
    testbed = Testbed(directory)
    with progress("Writing rules", total=None):
        count = testbed.route()
    print(f"Installed {count} rules.")
