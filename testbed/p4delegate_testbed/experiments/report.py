"""Writes an experiment's CSV files, its plots, and a page that has them all inside it."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from p4delegate_testbed.experiments.record import Run
from p4delegate_testbed.experiments.summary import (
    HEADINGS,
    Row,
    by_variant,
    figures_of,
    machine_limit,
    provenance,
    summary,
    table_of,
)
from p4delegate_testbed.simulation.reporting.figures import STYLE
from p4delegate_testbed.simulation.reporting.page import Section, write_page

_COMPARED = (
    "loss_pct",
    "refused_rules",
    "latency_ms_mean",
    "latency_ms_p99",
    "packet_ins",
    "updates",
)
_VECTOR_FORMATS = "svg", "pdf"


def write_sheets(runs: Sequence[Run], folder: Path) -> None:
    """Writes the CSV files. The long ones name each row's run, whose settings are in runs.csv."""
    numbered = [
        (_key_of(run, number), run)
        for its in by_variant(runs).values()
        for number, run in enumerate(its, 1)
    ]
    details = "packets" if runs[0].outcomes else "flows"
    sheets: dict[str, Iterable[Mapping[str, object]]] = {
        "summary": summary(runs),
        "runs": (
            {**key, **figures_of(run, runs), "machine_limit": machine_limit(run), **provenance(run)}
            for key, run in numbered
        ),
        details: ({**key, **row} for key, run in numbered for row in run.details),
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
                if number == 0:
                    writer.writerow(row)
                writer.writerow(map(_cell, row.values()))


def write_report(runs: Sequence[Run], folder: Path, setting: Sequence[str]) -> Path:
    """Writes the plots, and returns the page. `setting` are paragraphs on how it was run."""
    rows = list(summary(runs))
    notes = [*setting]
    for row in rows:
        notes.append(f"{row['label']}: planner {row['planner']}; settings {row['settings']}.")
    made_by = f"p4delegate {rows[0]['version']}, seed {rows[0]['seed']}"
    with matplotlib.style.context(STYLE):
        sections = [
            Section("comparison", "Comparison", "Means, with 95 % intervals.", _comparison(rows)),
            Section("latency", "Latency", "Of all messages that arrived.", _latencies(runs)),
            Section("fill", "Table fill", "In each method's first run.", _fill(runs)),
        ]
        for section in sections:
            section.figure.supxlabel(made_by, size="x-small", x=0.99, ha="right")
            for ending in _VECTOR_FORMATS:
                section.figure.savefig(folder / f"{section.name}.{ending}")
        table = table_of(rows, HEADINGS)
        return write_page(folder, "Delegation and its rivals", table, sections, notes)


def _key_of(run: Run, repeat: int) -> dict[str, object]:
    """Returns the columns that tell one run from the others."""
    identity = run.variant.identity()
    return {"method": identity["method"], "repeat": repeat, "planner": identity["planner"]}


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else round(value, 3)
    return value


def _comparison(rows: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(12, 1.2 + 0.4 * len(rows)), layout="constrained")
    names = [str(row["label"]) for row in rows]
    colours = [f"C{n}" for n in range(len(rows))]
    columns = [column for column in _COMPARED if column in rows[0]]
    for column, axes in zip(columns, figure.subplots(1, len(columns), sharey=True), strict=True):
        means, margins = ([float(row[key]) for row in rows] for key in (column, f"{column}_ci"))
        axes.barh(names, means, xerr=margins, color=colours, capsize=3)
        axes.set(xlabel=HEADINGS[column], xlim=(0, None))
        axes.grid(axis="y", visible=False)
    figure.axes[0].invert_yaxis()
    return figure


def _latencies(runs: Sequence[Run]) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for number, (label, its) in enumerate(by_variant(runs).items()):
        if values := [each for run in its for each in run.latencies_ms]:
            axes.ecdf(values, label=label, color=f"C{number}")
    axes.set(xscale="log", xlabel="one-way latency (ms)", ylabel="share of messages")
    if axes.lines:
        axes.legend()
    return figure


def _fill(runs: Sequence[Run]) -> Figure:
    firsts = [its[0] for its in by_variant(runs).values()]
    figure = Figure(figsize=(1.5 + 2.3 * len(firsts), 3.2), layout="constrained")
    panels = figure.subplots(1, len(firsts), sharey=True, squeeze=False)[0]
    for run, axes in zip(firsts, panels, strict=True):
        times = [now for now, _ in run.fill]
        switches = run.topology.switches
        for name in run.fill[0][1] if run.fill else ():
            is_software = name not in switches or switches[name].is_software
            colour = "C3" if is_software else "0.4"
            axes.plot(times, [used[name] for _, used in run.fill], color=colour, linewidth=1)
        for capacity in {s.capacity for s in switches.values() if s.capacity and not s.is_software}:
            axes.axhline(capacity, color="C0", linestyle="--", linewidth=1)
        axes.set(title=run.variant.label, xlabel="time (s)")
    panels[0].set_ylabel("entries")
    figure.suptitle(
        "A line for each switch; a software switch is red, and the capacity dashed", size="medium"
    )
    return figure
