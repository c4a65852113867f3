"""Arguments and options that several commands take."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from p4delegate.errors import InputError
from p4delegate_testbed.network.targets import Target

TopologyName = Annotated[
    str,
    typer.Argument(
        metavar="FOLDER|TOPOLOGY",
        help="A lab's folder; a file; line, star, triangle, fat-tree; or a shape, as star:5.",
    ),
]
TopologyFile = Annotated[
    Path | None, typer.Option("--topology", help="Which of a folder's topologies to take.")
]
TargetChoice = Annotated[Target, typer.Option(help="auto takes BMv2 if it is installed.")]
Capacity = Annotated[
    int | None,
    typer.Option(min=2, help="Entries in every delegated table, whatever the topology says."),
]
Capacities = Annotated[
    list[str] | None,
    typer.Option(
        "--capacity",
        metavar="[SWITCH=]N",
        help="Entries in every delegated table, whatever the topology says; repeatable.",
    ),
]
Planner = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="joint (the default), paper, paper-opt, greedy, none, or FILE.py:NAME."
    ),
]
MaxHops = Annotated[int | None, typer.Option(help="How far away a remote switch may be.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Any setting of the controller; repeatable."),
]
Program = Annotated[
    Path | None,
    typer.Option(help="A v1model program: its .p4 source, or a folder with p4c's output."),
]


def given(**settings: object) -> dict[str, object]:
    """The settings that the user chose."""
    return {name: value for name, value in settings.items() if value is not None}


def parse_capacities(given: list[str] | None, switches: Iterable[str]) -> dict[str, int]:
    """One for a switch counts more than one for all."""
    from p4delegate.files import whole_number

    everywhere, single = dict[str, int](), {}
    for text in given or ():
        name, _, number = text.rpartition("=")

        if (whole_number(number) or 0) < 2:
            raise InputError(f"--capacity {text}: it must be a whole number, and 2 at least")
        if name:
            single[name] = int(number)
        else:
            everywhere = dict.fromkeys(switches, int(number))
    return everywhere | single


def parse_settings(assignments: list[str] | None) -> dict[str, object]:
    settings: dict[str, object] = {}
    for assignment in assignments or ():
        name, has_value, value = assignment.partition("=")
        if not has_value:
            raise InputError(f"--set {assignment}: write it as NAME=VALUE")
        try:
            settings[name] = json.loads(value)
        except ValueError:
            settings[name] = value
    return settings
