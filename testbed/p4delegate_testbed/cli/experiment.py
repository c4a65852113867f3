"""The command `experiment`."""

import random
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from p4delegate.output import progress, warn, writing
from p4delegate_testbed.cli import evaluation, options
from p4delegate_testbed.experiments.choices import Method, Protocol
from p4delegate_testbed.network.targets import Target

_SHOWN = {"loss_pct": "loss, %", "latency_ms_mean": "latency, ms"}
_SHOWN |= {"packet_ins": "packet-ins", "updates": "table updates"}


def experiment(
    scenario: options.ScenarioName,
    capacity: Annotated[int, typer.Option(min=2, help="For each switch that has none of its own.")],
    method: Annotated[
        list[Method] | None, typer.Option(help="Repeatable; by default, all.")
    ] = None,
    target: options.TargetChoice = Target.AUTO,
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("experiment"),
    protocol: Annotated[Protocol, typer.Option(help="TCP needs rules both ways.")] = Protocol.UDP,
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
    planner: options.Planner = None,
    max_hops: options.MaxHops = None,
    assignments: options.Settings = None,
) -> None:
    """Run a scenario's flows as real traffic, under delegation and under its rivals.

    It writes CSV files, and a report with plots.

    Example: p4delegate experiment mine --capacity 100 --method delegate --method evict
    """
    from p4delegate.cli.tables import plain_table, say
    from p4delegate_testbed.experiments import report, running, summary
    from p4delegate_testbed.experiments.load import load_of, usual_scale

    window = evaluation.window_of(scenario, first, last)
    network = window.topology.with_links(**options.link_qualities(delay, bandwidth, loss))
    window = replace(window, topology=network.with_default_capacity(capacity))
    settings = evaluation.method_of(planner, max_hops, assignments).effective_settings
    setup = running.Setup(target.resolve(), settings.model_dump(mode="json"), software)
    scale = usual_scale(window) if scale is None else scale
    loads = [load_of(window, protocol, scale, seed + number) for number in range(repeats)]
    methods, rng = list(dict.fromkeys(method or Method)), random.Random(seed)
    # In a new order each time, so that a machine's slow spell does not fall on one method.
    schedule = [(each, load) for load in loads for each in rng.sample(methods, len(methods))]
    setting = (
        f"{scenario}: {len(window):,} {protocol.name} flows at {scale:g} times their rates,"
        f" with tables of {capacity}, on {setup.target.description}. Seed {seed};"
        f" {len(schedule)} runs of {loads[0].duration_s:.0f} s."
    )
    say(setting)
    runs: list[running.Run] = []
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    with progress("Running", len(schedule)) as advance:
        for each, load in schedule:
            runs.append(running.run(each, load, setup, lambda done: advance(len(runs) + done)))
            with writing(out):
                report.write_sheets(runs, out)  # an interruption then loses one run at most
    warnings = list(dict.fromkeys(note for run in runs for note in run.warnings))
    for each, its in summary.by_method(runs).items():
        if limits := list(filter(None, map(summary.machine_limit, its))):
            warnings.append(
                f"{each.value}: the machine, not the network, was the limit in {len(limits)} of"
                f" {len(its)} runs: {limits[0]}. Lower --scale, or take fewer flows"
            )
    with writing(out):
        page = report.write_report(runs, out, [setting, *(f"Warning: {w}." for w in warnings)])
    rows = [
        (str(row["method"]), *(summary.with_interval(row, name) for name in _SHOWN))
        for row in summary.summary(runs)
    ]
    print(plain_table(("method", *_SHOWN.values()), rows))
    print(f"The report is {page}; the CSV files are beside it.")
    warn(warnings)
