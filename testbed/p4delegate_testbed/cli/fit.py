"""The command `fit`."""

import gc
import json
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from p4delegate.cli.options import (
    Action,
    AsJson,
    Delegate,
    NextHops,
    PrefixField,
    Share,
    table_names,
)
from p4delegate.errors import InputError, RunError
from p4delegate.output import progress, warn
from p4delegate_testbed.cli import options

if TYPE_CHECKING:
    from p4delegate.config import ProgramConfig
    from p4delegate.rules.model import Filling
    from p4delegate_testbed.fitting.demand import Demand
    from p4delegate_testbed.fitting.workload import Workload
    from p4delegate_testbed.packets.traffic_files import Traffic
    from p4delegate_testbed.topology.model import Topology

Json = dict[str, Any]

_ZIPF_MBPS = 100  # a tenth of a usual link, so that no link is full unless the user asks for it
_STEEPEST_ZIPF = 10  # the first rule then has all but a thousandth of the packets


def fit(
    network: Annotated[str, typer.Argument(metavar="NETWORK", help="A lab, topology or config.")],
    files: Annotated[
        list[str] | None,
        typer.Argument(metavar="RULES...", help="Each is FILE, SWITCH[,SWITCH]=FILE or all=FILE."),
    ] = None,
    switch: Annotated[str | None, typer.Option(help="For the rules that name none.")] = None,
    program: options.Program = None,
    capacity: options.Capacities = None,
    traffic: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[HOST=|SWITCH=]FILE", help="A pcap, a pcapng or a CSV of flows; repeatable."
        ),
    ] = None,
    zipf: Annotated[
        float | None,
        typer.Option(metavar="EXPONENT", help="Traffic by Zipf's law, over each table's rules."),
    ] = None,
    rate: Annotated[
        str | None, typer.Option(metavar="MBIT/S", help="Of all the Zipf traffic; 100 by default.")
    ] = None,
    survive: Annotated[
        bool,
        typer.Option("--survive", help="Also find the sizes that survive any one switch or link."),
    ] = False,
    software: options.Software = False,
    action: Action = None,
    field: PrefixField = None,
    next_hops: NextHops = None,
    delegate: Delegate = None,
    share: Share = None,
    planner: options.Planner = None,
    max_hops: options.MaxHops = None,
    assignments: options.Settings = None,
    topology: options.TopologyFile = None,
    as_json: AsJson = False,
) -> None:
    """Say whether rules fit a network, with no switch running.

    A lab's own rule files count too. It fails if any rule would be refused.

    Example: p4delegate fit star:5 routes.txt --switch s1 --capacity 500
    """
    from p4delegate.rules.model import Filling
    from p4delegate.rules.transfer import switch_for
    from p4delegate_testbed.fitting.answer import answer
    from p4delegate_testbed.fitting.demand import zipf_demand
    from p4delegate_testbed.fitting.workload import Workload
    from p4delegate_testbed.labs.preparing import prepare
    from p4delegate_testbed.topology.configuring import offline_config

    mbps = _zipf_mbps(traffic, zipf, rate)
    given, settings, compiled = _network(network)
    settings |= options.parse_settings(assignments)
    settings |= options.given(planner=planner, max_hops=max_hops, delegate=table_names(delegate))
    shared = table_names(share)
    lab = options.load_lab(given, topology, program, capacity, software=software, share=shared)
    home = switch and switch_for(lab.switches, switch, "--switch")
    flows = [_read_traffic(argument, lab) for argument in traffic or ()]
    with tempfile.TemporaryDirectory() as scratch:
        prepared = prepare(lab, Path(scratch), compiled=compiled)
        workload = Workload.without_rules(offline_config(lab, settings, prepared.programs))
    warn(prepared.warnings)
    for name, file in prepared.rule_files:
        workload.add(file, name)
    # Sizes do not depend on actions, so the lack of one is worth a word only if packets go by them.
    filling = Filling(action or (None if next_hops or traffic else "drop"), field, next_hops)
    for argument in files or ():
        _add_file(workload, argument, home, filling)
    if not (files or prepared.rule_files):
        raise InputError(f"{network} has no rule files of its own; name one after it")
    demand = _demand_of(flows, workload, lab) if flows else None
    workload.files.clear()  # they take much memory, and nothing further reads them
    if zipf is not None:
        demand = zipf_demand(workload, zipf, mbps)
    with progress("Placing rules") as report:
        found = answer(workload, demand, report, survive=survive)
    print(json.dumps(found, indent=2) if as_json else "\n".join(_in_words(found)))
    if found["refused"]:
        first = "{place}: {cause}".format(**found["refusals"][0])
        raise RunError(f"{found['refused']:,} rules would be refused, first {first}")
    if found["cut_off"]:
        raise RunError(
            f"packets would be dropped on {', '.join(found['cut_off'])}: the members of a shared"
            " table must all reach each other; add links, or raise --max-hops"
        )


def _zipf_mbps(traffic: list[str] | None, zipf: float | None, rate: str | None) -> float:
    """Checks the options about traffic, and returns the rate for Zipf's law."""
    from p4delegate_testbed.topology.quantities import mbps

    if traffic and zipf is not None:
        raise InputError("--traffic and --zipf both say what the traffic is; give one of them")
    if zipf is not None and not 0 <= zipf <= _STEEPEST_ZIPF:
        raise InputError(f"--zipf {zipf:g}: the exponent must be from 0 to {_STEEPEST_ZIPF}")
    if rate and zipf is None:
        raise InputError("--rate is for --zipf; a file of traffic has its own rates")
    try:
        return mbps(rate) or _ZIPF_MBPS
    except ValueError as error:
        raise InputError(f"--rate: {error}") from None


def _read_traffic(argument: str, lab: "Topology") -> "Traffic":
    from p4delegate_testbed.cli.rule_arguments import split_argument
    from p4delegate_testbed.packets.traffic_files import read_traffic

    names, path = split_argument(argument)
    with progress("Reading", total=None):
        traffic = read_traffic(path, lab, ",".join(names) or None)
    warn(traffic.warnings)
    return traffic


def _demand_of(flows: "list[Traffic]", workload: "Workload", lab: "Topology") -> "Demand":
    from p4delegate_testbed.fitting.forwarding import Network

    with progress("Following packets") as report:
        network = Network(workload, lab)
        demand = network.demand_of(flows, report)
    warn(network.warnings)
    return demand


def _add_file(workload: "Workload", argument: str, home: str | None, filling: "Filling") -> None:
    """Adds a file's rules. Those that name no switch go to the switches that its argument means."""
    from p4delegate_testbed.cli.rule_arguments import (
        read_for_switches,
        split_argument,
        switch_in_name,
        switches_named,
    )

    switches = list(workload.programs)
    names, path = split_argument(argument)
    chosen = home or switch_in_name(path, switches)
    homes = switches_named(names, switches, argument) or [chosen or switches[0]]
    with progress("Reading", total=None):
        read = list(read_for_switches(path, workload.programs[homes[0]], filling, homes))
    first = read[0][1]
    is_a_guess = not (names or chosen) and len(switches) > 1
    if is_a_guess and not all(rule.switch for rule in first.rules):
        first.warnings.append(f"{path}: its rules go to {homes[0]}; --switch chooses another")
    warn(first.warnings)
    gc.freeze()  # or each collection would walk through the file's rules
    with progress("Preparing", total=None):
        for group, file in read:
            for name in group:
                workload.add(file, name)


def _network(name: str) -> "tuple[str | Topology, Json, list[ProgramConfig]]":
    """A config becomes a topology, settings, and the programs that it names."""
    from p4delegate.config import load_config
    from p4delegate.files import as_path
    from p4delegate.settings import PlanningSettings
    from p4delegate_testbed.cli.file_check import kind_of
    from p4delegate_testbed.topology.configuring import topology_of

    if not (as_path(name).is_file() and kind_of(Path(name)) == "config"):
        return name, {}, []
    if (config := load_config(Path(name))).discovers_links:
        way_out = "add the links that `p4delegate status --json` shows"
        raise InputError(f"{name}: its links are to be discovered, which needs switches; {way_out}")
    programs = filter(None, (config.program, *(each.program for each in config.switches.values())))
    settings = config.model_dump(include={*PlanningSettings.model_fields, "classes"})
    return topology_of(config), settings, list(programs)


def _in_words(found: Json) -> Iterator[str]:
    from p4delegate.cli.tables import plain_table, shared_pages
    from p4delegate_testbed.fitting.suggestions import suggestion_in_words

    rules = found["rules"]
    refused = found["refused"]
    smallest = found["smallest_capacity"]
    yield f"{rules - refused:,} of {rules:,} rules fit." if refused else f"All {rules:,} rules fit."
    for cause, count in Counter(each["cause"] for each in found["refusals"]).items():
        yield f"  {count:,} are refused: {cause}."
    if found["degraded"]:
        yield f"But {found['degraded']:,} are degraded: their switches cannot reach their entries."
    kind = "this traffic, once it has settled" if found["traffic"] else "even traffic"
    yield f"A packet takes {found['detours_per_packet']:.2f} detours, under {kind}."
    if found["added_latency_ms"]:
        yield f"The delays of their links add {found['added_latency_ms']:g} ms to its journey."
    if "delivered_pct" in (found["traffic"] or ()):
        yield (
            "The rules deliver {delivered_pct:.4g} % of the packets, drop {dropped_pct:.4g} %,"
            " and keep {looping_pct:.4g} % going round."
        ).format(**found["traffic"])
    if smallest:
        yield f"The smallest capacity that takes them all is {smallest:,}."
    sizes = found["table_sizes"]
    if len(sizes) > 1 or any("surviving_capacity" in each for each in sizes):
        yield from map(_size_in_words, sizes)
    yield from map(suggestion_in_words, found["suggestions"])
    counts = ["rules", "own", "aggregation", "hosted"]
    if found["traffic"]:
        counts.append("shortcuts")
    for table in dict.fromkeys(use["table"] for use in found["tables"]):
        rows = [
            (use["switch"], *(use[count] for count in counts), f"{use['used']}/{use['capacity']}")
            for use in found["tables"]
            if use["table"] == table
        ]
        yield f"\nTable {table}:\n{plain_table(('switch', *counts, 'slots used'), rows)}"
        if shared := found["shared_tables"].get(table):
            yield f"\n{shared_pages(table, shared)}"
    if found["links"]:
        yield f"\n{_links_in_words(found['links'])}"
    yield f"\n{_losses_in_words(found['losses'], shares=bool(found['shared_tables']))}"


def _size_in_words(size: Json) -> str:
    if not size["smallest_capacity"]:
        return f"  {size['table']} fits at no size."
    words = f"  {size['table']} needs {size['smallest_capacity']:,}"
    if "surviving_capacity" not in size:
        return f"{words}."
    enough = (
        f"{size['surviving_capacity']:,}" if size["surviving_capacity"] else "no size is enough"
    )
    return f"{words}; to survive any one switch or link, {enough}."


def _links_in_words(links: list[Json]) -> str:
    from p4delegate.cli.tables import plain_table

    rows = [
        (
            each["from"],
            each["to"],
            f"{each['traffic_mbps']:,.3f}",
            f"{each['detour_mbps']:,.3f}",
            f"{each['load_pct']:.1f} %",
        )
        for each in sorted(links, key=lambda each: -each["load_pct"])
    ]
    return plain_table(("link from", "to", "traffic, Mbit/s", "detours, Mbit/s", "load"), rows)


def _losses_in_words(losses: Mapping[str, Json], *, shares: bool) -> str:
    from p4delegate.cli.tables import plain_table

    rows = [(name, *each.values()) for name, each in losses.items() if each["displaced"]]
    if shares and not rows:
        return (
            "If any one switch fails, the others go on serving all their rules, with none to move."
        )
    if not rows:
        return (
            "No rule is on another switch, so a switch that fails takes only its own rules along."
        )
    table = plain_table(("if this fails", "others' rules behind it", "left degraded"), rows)
    return f"{table}\nA degraded rule is kept, but its packets are dropped until there is room."
