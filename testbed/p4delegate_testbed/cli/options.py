"""Arguments and options that several commands take."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from p4delegate.errors import InputError
from p4delegate.output import warn
from p4delegate_testbed.network.targets import Target

if TYPE_CHECKING:
    from p4delegate_testbed.topology.model import Topology

TopologyName = Annotated[
    str,
    typer.Argument(
        metavar="FOLDER|TOPOLOGY",
        help="A lab's folder; a file; line, star, triangle, fat-tree, abilene; or as star:5.",
    ),
]
TopologyFile = Annotated[
    Path | None, typer.Option("--topology", help="Which of a folder's topologies to take.")
]
TargetChoice = Annotated[Target, typer.Option(help="auto takes BMv2 if it is installed.")]
Capacity = Annotated[
    int | None,
    typer.Option(
        min=2, help="Entries in the table of each switch that has no capacity of its own."
    ),
]
ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario's folder, or random:SEED.")
]
FirstSecond = Annotated[float, typer.Option("--from", help="In the scenario's seconds.")]
LastSecond = Annotated[float, typer.Option("--to", help="In the scenario's seconds.")]
Software = Annotated[
    bool, typer.Option("--software", help="Attach a software switch, for what fits nowhere else.")
]
Delay = Annotated[str | None, typer.Option(metavar="MS", help="Of all links, each way.")]
Bandwidth = Annotated[str | None, typer.Option(metavar="MBIT/S", help="Of all links.")]
Loss = Annotated[str | None, typer.Option(metavar="PERCENT", help="Of all links, each way.")]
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
    """`NAME.PART=VALUE` sets one part of a setting."""
    settings: dict[str, Any] = {}
    for assignment in assignments or ():
        name, has_value, text = assignment.partition("=")
        if not has_value:
            raise InputError(f"--set {assignment}: write it as NAME=VALUE")
        try:
            value = json.loads(text)
        except ValueError:
            value = text
        name, _, part = name.partition(".")
        others = settings.get(name)
        settings[name] = (
            (others if isinstance(others, dict) else {}) | {part: value} if part else value
        )
    return settings


def link_qualities(
    delay: str | None, bandwidth: str | None, loss: str | None
) -> dict[str, float | None]:
    """For `Topology.with_links`."""
    from p4delegate_testbed.topology import quantities

    qualities = {}
    for flag, text, read in (
        ("--delay", delay, quantities.delay_ms),
        ("--bandwidth", bandwidth, quantities.mbps),
        ("--loss", loss, quantities.loss_pct),
    ):
        try:
            qualities[read.__name__] = None if text is None else read(text)
        except ValueError as error:
            raise InputError(f"{flag}: {error}") from None
    return qualities


def load_lab(
    name: "str | Topology",
    file: Path | None,
    program: Path | None,
    capacities: list[str] | None,
    *,
    software: bool = False,
    links: Mapping[str, float | None] | None = None,
    share: tuple[str, ...] | None = None,
) -> "Topology":
    """Finds a lab, and changes it as the command's options say."""
    from p4delegate_testbed.labs.finding import find_lab
    from p4delegate_testbed.topology.software import with_software_switch

    lab = find_lab(name, file, program).with_links(**links or {})
    warn(lab.warnings)
    lab = replace(lab, share=share or lab.share)
    lab = with_software_switch(lab) if software else lab
    return lab.with_capacity(parse_capacities(capacities, lab.resizable))
