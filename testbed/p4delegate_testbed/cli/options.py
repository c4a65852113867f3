"""Arguments and options that several commands take."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from string import digits
from typing import TYPE_CHECKING, Annotated, Any

import typer

from p4delegate.cli.options import parse_capacity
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
        metavar="[NAME=]N",
        help="Entries in delegated tables. NAME is SWITCH, TABLE or SWITCH.TABLE; repeatable.",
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


def with_capacities(lab: "Topology", given: list[str] | None) -> "Topology":
    """Applies `--capacity`, in place of the lab's own figures for the same switches and tables.

    `SWITCH.TABLE=N` counts most, then `TABLE=N`, then `SWITCH=N`, and `N` least.
    """
    switches = dict(lab.switches)
    parsed = [(*_switch_and_table(name, lab), n) for name, n in map(parse_capacity, given or ())]
    for switch, table, size in sorted(parsed, key=lambda each: (bool(each[1]), bool(each[0]))):
        for name in [switch] if switch else lab.resizable:
            old = switches[name]
            if table:
                others = {key: n for key, n in old.table_capacities.items() if key != table}
                switches[name] = replace(old, table_capacities=others | {table: size})
            else:
                switches[name] = replace(old, capacity=size, table_capacities={})
    return replace(lab, switches=switches)


def unchecked_capacities(lab: "Topology") -> list[str]:
    """Returns a warning for each named table that only a pushed program could have."""
    from p4delegate.pipeline.program import Program

    if any(each.program for each in lab.switches.values()):
        return []
    names = {name for each in lab.switches.values() for name in each.table_capacities}
    return [
        f"capacity: {name} is no switch and no table yet; it counts once a pushed program has it"
        for name in sorted(names)
        if not Program.built_in().tables_named(name)
    ]


def _switch_and_table(name: str, lab: "Topology") -> tuple[str, str]:
    """Splits what a capacity names. Both kinds of name may have dots, and either may be empty."""
    owners = (switch for switch in lab.switches if f"{name}.".startswith(f"{switch}."))
    if switch := max(owners, key=len, default=""):
        return switch, name[len(switch) + 1 :]
    # A table's name cannot be checked while its program is still to be pushed, but this slip can.
    first = name.partition(".")[0]
    stems = {each.rstrip(digits).lower() for each in lab.switches}
    has_programs = all(each.program for each in lab.switches.values())
    if name and not has_programs and first.rstrip(digits).lower() in stems:
        raise InputError(f"capacity: {first} is none of the switches {', '.join(lab.switches)}")
    return "", name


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
    return with_capacities(lab, capacities)
