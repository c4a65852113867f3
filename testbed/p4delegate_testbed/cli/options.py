"""Arguments and options that several commands take."""

import json
from pathlib import Path
from typing import Annotated

import typer

from p4delegate.errors import InputError
from p4delegate_testbed.network.targets import Target

TopologyName = Annotated[
    str,
    typer.Argument(
        metavar="TOPOLOGY",
        help="A file; line, star, triangle or fat-tree; or a shape: star:5, ba:20,2.",
    ),
]
TargetChoice = Annotated[Target, typer.Option(help="auto takes BMv2 if it is installed.")]
Capacity = Annotated[
    int | None,
    typer.Option(min=2, help="Entries in every delegated table, whatever the topology says."),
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
    Path | None, typer.Option(help="A folder with p4c's JSON and P4Info for any v1model program.")
]


def given(**settings: object) -> dict[str, object]:
    """The settings that the user chose."""
    return {name: value for name, value in settings.items() if value is not None}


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
