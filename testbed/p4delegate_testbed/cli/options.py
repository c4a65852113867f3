"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from p4delegate_testbed.network.targets import Target

TopologyName = Annotated[
    str, typer.Argument(metavar="TOPOLOGY", help="A file, or line, star, triangle or fat-tree.")
]
Directory = Annotated[
    Path, typer.Option("--dir", envvar="P4DELEGATE_DIR", help="The testbed's folder.")
]
TargetChoice = Annotated[Target, typer.Option(help="auto takes BMv2 if it is installed.")]
Capacity = Annotated[
    int | None, typer.Option(min=2, help="Entries in every table, whatever the topology says.")
]
Planner = Annotated[str | None, typer.Option(metavar="NAME", help="The planner: paper.")]
MaxHops = Annotated[int | None, typer.Option(help="How far away a remote switch may be.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]


def given(**settings: object) -> dict[str, object]:
    """The settings that the user chose."""
    return {name: value for name, value in settings.items() if value is not None}
