"""Writes an experiment's CSV files, its plots, and a page that has them all inside it."""

import csv
import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from p4delegate_testbed.experiments.running import Run
from p4delegate_testbed.experiments.summary import (
    HEADINGS,
    Row,
    by_method,
    figures_of,
    machine_limit,
    summary,
    with_interval,
)
from p4delegate_testbed.simulation.reporting.figures import STYLE
from p4delegate_testbed.simulation.reporting.page import Section, write_page

_COMPARED = "loss_pct", "latency_ms_mean", "latency_ms_p99", "packet_ins", "updates"


def write_sheets(runs: Sequence[Run], folder: Path) -> None:
    numbered = [
        ({"method": method.value, "repeat": number}, run)
        for method, its in by_method(runs).items()
        for number, run in enumerate(its, 1)
    ]
    sheets: dict[str, Iterable[Mapping[str, object]]] = {
        "summary": summary(runs),
        "runs": (
            {**key, **figures_of(r), "machine_limit": machine_limit(r)} for key, r in numbered
        ),
        "flows": ({**key, **row} for key, run in numbered for row in _flow_rows(run)),
        "fill": (
            {**key, "time_s": now, "switch": name, "entries": count}
            for key, run in numbered
            for now, used in run.fill
            for name, count in used.items()
        ),
    }
    for name, rows in sheets.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            for number, row in enumerate(rows):
                writer.writerows([row] * (number == 0))
                writer.writerow(map(_cell, row.values()))


def write_report(runs: Sequence[Run], folder: Path, setting: Sequence[str]) -> Path:
    """`setting` are the paragraphs that say how it was run."""
    rows = list(summary(runs))
    table = [("method", *HEADINGS.values())]
    table += [
        (str(row["method"]), *(with_interval(row, name) for name in HEADINGS)) for row in rows
    ]
    with matplotlib.style.context(STYLE):
        sections = [
            Section("comparison", "Comparison", "Means, with 95 % intervals.", _comparison(rows)),
            Section("latency", "Latency", "Of all messages that arrived.", _latencies(runs)),
            Section("fill", "Table fill", "In each method's first run.", _fill(runs)),
        ]
        return write_page(folder, "Delegation and its rivals", table, sections, setting)


def _flow_rows(run: Run) -> Iterator[Mapping[str, object]]:
    for result in sorted(run.results, key=lambda each: each.flow):
        flow, latencies = run.load.flows[result.flow], result.latencies_s
        yield {
            "flow": result.flow,
            "src": flow.source,
            "dst": flow.destination,
            "start_s": flow.start_s,
            "sent": flow.messages,
            "delivered": len(latencies),
            "loss_pct": 100 * (1 - len(latencies) / flow.messages),
            "completion_ms": result.completion_s and result.completion_s * 1000,
            "first_latency_ms": latencies[0] * 1000 if latencies else None,
            "median_latency_ms": statistics.median(latencies) * 1000 if latencies else None,
        }


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else round(value, 3)
    return value


def _comparison(rows: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(12, 1.2 + 0.4 * len(rows)), layout="constrained")
    names, colours = [str(row["method"]) for row in rows], [f"C{n}" for n in range(len(rows))]
    for column, axes in zip(
        _COMPARED, figure.subplots(1, len(_COMPARED), sharey=True), strict=True
    ):
        means, margins = ([float(row[key]) for row in rows] for key in (column, f"{column}_ci"))
        axes.barh(names, means, xerr=margins, color=colours, capsize=3)
        axes.set(xlabel=HEADINGS[column], xlim=(0, None))
        axes.grid(axis="y", visible=False)
    figure.axes[0].invert_yaxis()
    return figure


def _latencies(runs: Sequence[Run]) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for number, (method, its) in enumerate(by_method(runs).items()):
        if values := [ms * 1000 for run in its for each in run.results for ms in each.latencies_s]:
            axes.ecdf(values, label=method.value, color=f"C{number}")
    axes.set(xscale="log", xlabel="one-way latency (ms)", ylabel="share of messages")
    if axes.lines:
        axes.legend()
    return figure


def _fill(runs: Sequence[Run]) -> Figure:
    firsts = [its[0] for its in by_method(runs).values()]
    figure = Figure(figsize=(1.5 + 2.3 * len(firsts), 3.2), layout="constrained")
    panels = figure.subplots(1, len(firsts), sharey=True, squeeze=False)[0]
    for run, axes in zip(firsts, panels, strict=True):
        times, switches = [now for now, _ in run.fill], run.load.topology.switches
        for name in run.fill[0][1] if run.fill else ():
            is_software = name not in switches or switches[name].is_software
            colour = "C3" if is_software else "0.4"
            axes.plot(times, [used[name] for _, used in run.fill], color=colour, linewidth=1)
        for capacity in {each.capacity or 0 for each in switches.values() if not each.is_software}:
            axes.axhline(capacity, color="C0", linestyle="--", linewidth=1)
        axes.set(title=run.method.value, xlabel="time (s)")
    panels[0].set_ylabel("entries")
    figure.suptitle(
        "A line for each switch; a software switch is red, and the capacity dashed", size="medium"
    )
    return figure
