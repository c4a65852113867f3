"""The command `experiment`."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from p4delegate.cli.options import Action, Delegate, PrefixField, Share, parse_capacity, table_names
from p4delegate.errors import InputError
from p4delegate.output import warn
from p4delegate_testbed.cli import evaluation, options
from p4delegate_testbed.experiments.choices import Method, Protocol
from p4delegate_testbed.network.targets import Target

if TYPE_CHECKING:
    from p4delegate.pipeline.program import Program
    from p4delegate.rules.model import Filling, RuleFile
    from p4delegate.settings import PlanningSettings
    from p4delegate_testbed.packets.traffic_files import Flow
    from p4delegate_testbed.topology.model import Topology


def experiment(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO|NETWORK",
            help="A scenario's folder, or random:SEED. With --traffic, a lab or a topology.",
        ),
    ],
    capacity: options.Capacities = None,
    method: Annotated[
        list[Method] | None, typer.Option(help="Repeatable; by default, all that apply.")
    ] = None,
    planner: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="joint (the default), paper, paper-opt, greedy, none or FILE.py:NAME; repeatable.",
        ),
    ] = None,
    program: options.Program = None,
    rules: Annotated[
        list[str] | None,
        typer.Option(metavar="[SWITCH=]FILE", help="Rules to install first; repeatable."),
    ] = None,
    application: Annotated[
        str | None,
        typer.Option(metavar="COMMAND", help="Your controller; it finds $P4DELEGATE_ADDRESS."),
    ] = None,
    ready: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="What your controller prints when traffic may start."),
    ] = None,
    traffic: Annotated[
        list[str] | None,
        typer.Option(metavar="[HOST=]FILE", help="A pcap or a flow list to send; repeatable."),
    ] = None,
    target: options.TargetChoice = Target.AUTO,
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("experiment"),
    protocol: Annotated[
        Protocol | None, typer.Option(help="Of a scenario's flows; by default, udp.")
    ] = None,
    repeats: Annotated[int, typer.Option(min=1)] = 3,
    seed: Annotated[int, typer.Option(min=0, help="For packets' times, and the runs' order.")] = 0,
    scale: Annotated[
        float | None,
        typer.Option(min=0, max=1000, help="Of all rates; by default, what a machine carries."),
    ] = None,
    first: options.FirstSecond = 0,
    last: options.LastSecond = float("inf"),
    software: options.Software = False,
    delay: options.Delay = None,
    bandwidth: options.Bandwidth = None,
    loss: options.Loss = None,
    max_hops: options.MaxHops = None,
    assignments: options.Settings = None,
    topology: options.TopologyFile = None,
    tutorials: Annotated[
        bool, typer.Option("--tutorials", help="As for `up`: device ids from 0, ports from 50051.")
    ] = False,
    delegate: Delegate = None,
    share: Share = None,
    action: Action = None,
    field: PrefixField = None,
) -> None:
    """Send real traffic through a testbed, under delegation and under its rivals.

    It runs a scenario's flows, or your own program, rules, controller and traffic.

    It writes CSV files, and a report with plots.

    Example: p4delegate experiment star --capacity 100 --rules acl.csv --traffic day.pcap
    """
    from p4delegate.rules.model import Filling
    from p4delegate_testbed.experiments import own_work
    from p4delegate_testbed.experiments.comparing import compare
    from p4delegate_testbed.experiments.load import load_of, usual_scale
    from p4delegate_testbed.experiments.own_application import Command
    from p4delegate_testbed.experiments.pacing import Pacing, within
    from p4delegate_testbed.experiments.running import ScenarioWork
    from p4delegate_testbed.experiments.variants import variants_of

    methods = method or list(Method)
    seeds = range(seed, seed + repeats)
    links = options.link_qualities(delay, bandwidth, loss)
    target = target.resolve()
    tables = f"tables of {', '.join(capacity)}" if capacity else "the tables' own sizes"
    if not application:
        _refuse("needs --application", ready=ready)
    if not (traffic or program or rules or application):
        _refuse("needs --traffic", topology=topology, tutorials=tutorials, delegate=delegate)
        _refuse("needs --traffic", share=share, action=action, field=field)
        window = evaluation.window_of(scenario, first, last)
        window = replace(window, topology=_bounded(window.topology.with_links(**links), capacity))
        planners = _planners(planner, max_hops, assignments, is_scenario=True)
        protocol = protocol or Protocol.UDP
        scale = usual_scale(window) if scale is None else scale
        loads = {each: load_of(window, protocol, scale, each) for each in seeds}
        description = (
            f"{scenario}: {len(window):,} {protocol.name} flows in {loads[seed].duration_s:.0f} s"
            f" at {scale:g} times their rates, with {tables}, on {target.description}."
        )
        variants = variants_of(methods, planners, {})
        compare(ScenarioWork(loads, target, software), variants, seeds, out, description)
        return

    _refuse("is for a scenario; a flow list has a column 'protocol'", protocol=protocol)
    traffic = traffic or [_flow_list_in(scenario)]
    planners = _planners(planner, max_hops, assignments, is_scenario=False)
    shared = table_names(share)
    lab = options.load_lab(scenario, topology, program, capacity, links=links, share=shared)
    lab = replace(lab, delegate=table_names(delegate) or lab.delegate)
    pacing = Pacing.of(within(list(_flows_in(traffic, lab)), first, last), scale)
    with tempfile.TemporaryDirectory() as scratch:
        compiled = own_work.compile_lab(lab, Path(scratch), tutorials=tutorials)
        given = _rule_files(rules or (), compiled.programs, Filling(action, field))
        rule_files = [*compiled.rule_files, *given]
        if not (rule_files or application or compiled.files):
            raise InputError(f"{scenario} has no rules; give some with --rules or --application")
        work = own_work.OwnWork(
            compiled._replace(rule_files=rule_files),
            Command(application, ready) if application else None,
            pacing,
            target,
            software=software,
            tutorials=tutorials,
            logs=out / "application",
        )
        packets = pacing.packets(seed)
        inputs = {"program": program, "rules": ", ".join(rules or ()), "application": application}
        description = (
            f"{scenario}: {len(packets):,} packets of {', '.join(traffic)} in"
            f" {packets[-1].time_s:.1f} s at {pacing.scale:g} times their rates, with {tables},"
            f" on {target.description}."
        )
        description += "".join(f" The {name}: {its}." for name, its in inputs.items() if its)
        variants = variants_of(methods, planners, {"planner": "none"})
        compare(work, variants, seeds, out, description)


def _refuse(cause: str, **given: object) -> None:
    """Raises `InputError` if the user gave one of these options, which would have no effect."""
    for name, value in given.items():
        if value:
            raise InputError(f"--{name} {cause}")


def _bounded(network: "Topology", capacities: list[str] | None) -> "Topology":
    """Gives a scenario's switches their capacities. A plain number is for those that have none."""
    named = [text for text in capacities or () if "=" in text]
    plain = [parse_capacity(text)[1] for text in capacities or () if text not in named]
    network = network.bare().with_default_capacity(plain[-1] if plain else None)
    network = options.with_capacities(network, named)
    for switch in network.switches.values():
        for table in switch.table_capacities.keys() - {"flows"}:
            raise InputError(f"--capacity: {table} is neither a switch nor the table flows")
    network = network.bare()
    for name, switch in network.switches.items():
        if not switch.capacity:
            raise InputError(f"{name} has no capacity; give one with --capacity")
    return network


def _planners(
    names: list[str] | None,
    max_hops: int | None,
    assignments: list[str] | None,
    *,
    is_scenario: bool,
) -> "list[PlanningSettings]":
    """Returns each planner's settings. One that cannot be loaded is found before any run."""
    from p4delegate.from_settings import make_planner
    from p4delegate.settings import PLANNERS

    planners = {}
    for name in names or (None,):
        method = evaluation.method_of(name, max_hops, assignments)
        # The paper's templates need `in_port`, which only the built-in program is sure to have.
        settings = method.effective_settings if is_scenario else method.settings
        if settings.planner not in PLANNERS:
            make_planner(settings)
        planners[settings.planner] = settings
    return list(planners.values())


def _flow_list_in(scenario: str) -> str:
    """Returns a scenario's own flows, as the traffic for the user's program or rules."""
    for name in "flows.csv.gz", "flows.csv":
        if (path := Path(scenario, name)).is_file():
            return str(path)
    raise InputError(f"{scenario} has no flows.csv; name a pcap or a flow list with --traffic")


def _flows_in(arguments: Sequence[str], lab: "Topology") -> "Iterator[Flow]":
    """Yields the flows of all files, each of which begins at time 0."""
    from p4delegate_testbed.cli.rule_arguments import split_argument
    from p4delegate_testbed.experiments.injection import longest_frame
    from p4delegate_testbed.packets.traffic_files import read_traffic

    longest = longest_frame(lab.mtu)
    for argument in arguments:
        names, path = split_argument(argument)
        for enters in names or (None,):
            traffic = read_traffic(path, lab, enters)
            warn(traffic.warnings)
            if any(len(flow.frame) > longest for flow in traffic.flows):
                warn([f"{path}: frames of over {longest:,} bytes are cut to the hosts' MTU"])
            yield from traffic.flows


def _rule_files(
    arguments: Sequence[str], programs: "Mapping[str, Program]", filling: "Filling"
) -> "Iterator[tuple[str, RuleFile]]":
    """Yields each file, with each switch that is to get those of its rules that name none."""
    from p4delegate.rules.reading import read_rules
    from p4delegate_testbed.cli.rule_arguments import split_argument, switch_in_name, switches_named

    switches = list(programs)
    for argument in arguments:
        names, path = split_argument(argument)
        named = switch_in_name(path, switches)
        for home in switches_named(names, switches, argument) or [named or switches[0]]:
            file = read_rules(path, programs[home].source, filling)
            is_a_guess = not (names or named) and len(switches) > 1
            if is_a_guess and not all(rule.switch for rule in file.rules):
                file.warnings.append(f"{path}: its rules go to {home}; SWITCH=FILE chooses another")
            warn(file.warnings)
            yield home, file
