"""Commands for scenarios: generating, simulating and replaying them, and reporting on it."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from p4delegate.cli.options import DEFAULT_DIRECTORY, AsJson, Directory
from p4delegate.errors import InputError, RunError
from p4delegate.output import progress, warn, writing
from p4delegate_testbed.cli import options
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.targets import Target
from p4delegate_testbed.simulation.choices import Accounting, Forecast
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.topology.loading import load_topology
from p4delegate_testbed.topology.model import Topology

if TYPE_CHECKING:
    from p4delegate_testbed.simulation.scenarios.scenario import Scenario
    from p4delegate_testbed.simulation.simulator import Method

ForecastChoice = Annotated[Forecast, typer.Option(help="oracle is the true future.")]
AccountingChoice = Annotated[
    Accounting, typer.Option(help="paper counts at slot ends only, and has a backup switch.")
]
_DEFAULT_REDUCTIONS = 10, 20, 30, 40, 50


def generate(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER")],
    seed: Annotated[int | None, typer.Option(min=0)] = None,
    flows: int | None = None,
    switches: int | None = None,
    hosts: int | None = None,
    topology: Annotated[
        str | None, typer.Option(help="A network of your own, in place of a drawn one.")
    ] = None,
    random: Annotated[
        bool, typer.Option("--random", help="Draw the parameters, with the paper's filters.")
    ] = False,
    draw: Annotated[
        int | None, typer.Option(help="Take the parameters of this scenario number of fdeval's.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Any other parameter; repeatable."),
    ] = None,
) -> None:
    """Write a scenario, by the paper's Algorithm 2.

    Example: p4delegate generate mine --switches 8 --hosts 80 --set inter_switch_ratio=50
    """
    from p4delegate.files import validate
    from p4delegate_testbed.simulation.scenarios import generator, parameters, sampling
    from p4delegate_testbed.simulation.scenarios.demand import Demand
    from p4delegate_testbed.simulation.scenarios.scenario import write_scenario

    if folder.is_dir() and any(folder.iterdir()) and not (folder / "parameters.json").exists():
        raise InputError(f"{folder}: has other files in it; name a new folder")
    chosen = options.parse_settings(assignments) | options.given(
        flows=flows, switches=switches, hosts=hosts
    )
    if random:
        chosen = sampling.random_scenario(seed or 0).parameters.model_dump() | chosen
    else:
        drawn = parameters.draw(draw)[0].model_dump() if draw is not None else {}
        chosen = drawn | chosen | options.given(seed=seed)
    network = options.load_lab(topology, None, None, None).bare() if topology else None
    if network:
        if switches or hosts:
            raise InputError("--topology has its own switches and hosts; leave those options out")
        if len(network.hosts) < 2:
            raise InputError(f"{topology}: flows need two hosts at least")
        chosen |= {"switches": len(network.switches), "hosts": len(network.hosts), "attachment": 1}
    checked = validate(parameters.Parameters, chosen, "the generator's parameters")
    scenario = generator.generate(checked, network)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "parameters.json").write_text(checked.model_dump_json(indent=1) + "\n")
        write_scenario(scenario, folder)
    size = f"{len(scenario)} flows over {checked.switches} switches"
    print(f"{folder}: {size}; the busiest needs {Demand(scenario).peak_rules} rules.")


def simulate(
    scenario: options.ScenarioName,
    capacity: Annotated[int, typer.Option(min=2, help="For each switch that has none of its own.")],
    planner: options.Planner = None,
    max_hops: options.MaxHops = None,
    forecast: ForecastChoice = Forecast.TREND,
    accounting: AccountingChoice = Accounting.STRICT,
    writes: Annotated[Path | None, typer.Option(help="A CSV to log every table write to.")] = None,
    assignments: options.Settings = None,
    as_json: AsJson = False,
) -> None:
    """Run a scenario through the controller's core.

    Example: p4delegate simulate random:1 --capacity 1500 --planner paper
    """
    from p4delegate_testbed.simulation.simulator import Simulation
    from p4delegate_testbed.simulation.sweep import load

    method = method_of(planner, max_hops, assignments, forecast, accounting)
    demand = load(scenario)[0]
    _warn_of_sharing(demand.scenario.topology)
    with contextlib.ExitStack() as stack:
        stack.enter_context(writing(writes))
        log = stack.enter_context(writes.open("w")) if writes else None
        advance = stack.enter_context(progress("simulating"))
        metrics = Simulation(demand, capacity, method, log).run(advance).metrics()
    facts = {
        "planner": method.settings.planner,
        "forecast": forecast.value,
        "accounting": accounting.value,
    }
    _print(facts | dataclasses.asdict(metrics), as_json)


def sweep(
    scenarios: Annotated[list[str] | None, typer.Argument(metavar="[SCENARIO]...")] = None,
    out: Annotated[Path, typer.Option(help="The CSV to write, or to go on with.")] = Path(
        "sweep.csv"
    ),
    random: Annotated[int, typer.Option(min=0, help="How many random scenarios to add.")] = 0,
    seed: Annotated[int, typer.Option(min=0, help="That of the first random scenario.")] = 0,
    planner: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Repeatable.")] = None,
    reduction: Annotated[
        list[int] | None, typer.Option(min=0, max=99, help="In % of the peak; repeatable.")
    ] = None,
    capacity: Annotated[list[int] | None, typer.Option(min=2, help="Repeatable.")] = None,
    max_hops: options.MaxHops = None,
    forecast: ForecastChoice = Forecast.TREND,
    accounting: AccountingChoice = Accounting.STRICT,
    assignments: options.Settings = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="By default, one for each core.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster.")
    ] = None,
) -> None:
    """Simulate many scenarios, capacities and planners, into one CSV.

    With no reduction or capacity, a random scenario runs at the reduction that it was drawn with,
    and a folder at 10 to 50 %. Run the same command again to go on after an interruption.

    Example: p4delegate sweep --random 20 --planner paper --planner greedy
    """
    from p4delegate_testbed.simulation import sweep as sweeping
    from p4delegate_testbed.simulation.fingerprint import RANDOM_PREFIX

    names = [*(scenarios or ()), *(f"{RANDOM_PREFIX}{seed + n}" for n in range(random))]
    if not names:
        raise InputError("name some scenarios, or ask for random ones with --random N")
    methods = [
        method_of(p or None, max_hops, assignments, forecast, accounting) for p in planner or [""]
    ]
    sizes = [*(f"{each}%" for each in reduction or ()), *map(str, capacity or ())]
    runs = []
    for name in names:
        is_random = name.startswith(RANDOM_PREFIX)
        if (network := Path(name, "topology.json")).is_file():
            _warn_of_sharing(load_topology(network))
        usual = [sweeping.DRAWN] if is_random else [f"{each}%" for each in _DEFAULT_REDUCTIONS]
        location = name if is_random else str(Path(name).absolute())
        runs += [sweeping.Run(location, m, size) for size in sizes or usual for m in methods]
    with (
        sweeping.executor_for(jobs, scheduler) as executor,
        progress("sweeping", len(runs)) as advance,
        writing(out),
    ):
        outdated = sweeping.sweep(runs, out, executor, advance)
    if outdated:
        print(
            f"{outdated} earlier runs were of another version of their scenario or planner,"
            f" and have moved to {sweeping.outdated_file(out)}."
        )
    print(f"{out} has all {len(runs)} runs; `p4delegate report {out}` draws them.")


def report(
    results: Annotated[list[Path], typer.Argument(metavar="SWEEP.csv...")],
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("report"),
    case: Annotated[
        tuple[str, int] | None,
        typer.Option(metavar="SCENARIO CAPACITY", help="Whose tables to draw over time."),
    ] = None,
) -> None:
    """Draw the paper's figures from sweeps, as PNG files and one HTML page.

    Example: p4delegate report sweep.csv --out report
    """
    from p4delegate.cli.tables import plain_table
    from p4delegate_testbed.simulation.reporting.report import summary, write_report
    from p4delegate_testbed.simulation.reporting.results import read_results

    series = read_results(results)
    headings, *rows = summary(series)
    print(plain_table(headings, rows))
    with writing(out), progress("drawing", None):
        out.mkdir(parents=True, exist_ok=True)
        page = write_report(series, out, case)
    print(f"The figures are in {page}, and beside it.")


def replay(
    scenario: options.ScenarioName,
    capacity: options.Capacity = None,
    first: options.FirstSecond = 0,
    last: options.LastSecond = float("inf"),
    speed: Annotated[float, typer.Option(min=0.01, max=100, help="Below 1 is slower.")] = 1,
    sample: Annotated[float, typer.Option(min=0.1, help="Seconds between rounds of packets.")] = 1,
    directory: Directory = DEFAULT_DIRECTORY,
    target: options.TargetChoice = Target.AUTO,
    planner: options.Planner = None,
    max_hops: options.MaxHops = None,
    assignments: options.Settings = None,
    as_json: AsJson = False,
) -> None:
    """Play a scenario against a live testbed, with sampled packets.

    It uses the testbed in --dir as it is. If there is none, it starts one for the purpose.

    Example: p4delegate replay mine --capacity 200 --from 100 --to 130
    """
    from p4delegate_testbed.simulation.replay import Replay
    from p4delegate_testbed.simulation.scenarios.demand import Demand

    window = window_of(scenario, first, last)
    settings = method_of(planner, max_hops, assignments).effective_settings
    chosen = settings.model_dump(mode="json") | {"period_s": settings.period_s / speed}
    with contextlib.ExitStack() as stack:
        if not Folder(directory).exists():
            network = window.topology.with_default_capacity(capacity)
            started = Testbed.up(network, directory, target=target, settings=chosen)
            testbed = stack.enter_context(started)
        elif capacity or planner or max_hops or assignments:
            raise InputError(
                f"a testbed is up in {directory}, with its own settings; use another --dir"
            )
        else:
            testbed = Testbed(directory)
        advance = stack.enter_context(progress("replaying"))
        outcome = Replay(testbed, Demand(window)).run(speed, sample, advance)
    _print({"target": testbed.target.value} | dataclasses.asdict(outcome), as_json)
    if outcome.packets_unchanged < outcome.packets_sent:
        raise RunError(f"{outcome.packets_sent - outcome.packets_unchanged} packets went astray")


def window_of(scenario: str, first: float, last: float) -> "Scenario":
    from p4delegate_testbed.simulation.sweep import load

    window = load(scenario)[0].scenario.window(first, last)
    if first >= last or len(window) == 0:
        raise InputError(f"{scenario}: no flow is alive from {first:g} s to {last:g} s")
    _warn_of_sharing(window.topology)
    return dataclasses.replace(window, topology=dataclasses.replace(window.topology, share=()))


def _warn_of_sharing(topology: Topology) -> None:
    if topology.share:
        cause = "a scenario's flows give each switch rules of its own"
        warn([f'the topology\'s "share" does not apply here, since {cause}'])


def method_of(
    planner: str | None,
    max_hops: int | None,
    assignments: list[str] | None,
    forecast: Forecast = Forecast.TREND,
    accounting: Accounting = Accounting.STRICT,
) -> "Method":
    from p4delegate.files import validate
    from p4delegate.settings import PlanningSettings
    from p4delegate_testbed.simulation.simulator import Method

    chosen = options.parse_settings(assignments) | options.given(planner=planner, max_hops=max_hops)
    return Method(validate(PlanningSettings, chosen, "the settings"), forecast, accounting)


def _print(facts: Mapping[str, object], as_json: bool) -> None:
    width = max(map(len, facts))
    lines = (f"{name:{width}}  {value}" for name, value in facts.items())
    print(json.dumps(facts, indent=2) if as_json else "\n".join(lines))
