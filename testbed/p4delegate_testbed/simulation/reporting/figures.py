"""The paper's figures."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p4delegate_testbed.simulation.metrics import TableUse
from p4delegate_testbed.simulation.reporting.results import Series

STYLE = {
    "text.parse_math": False,  # names from users' files are text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "savefig.dpi": 130,
}
_MOST_PANELS = 16
_PERCENTILES = 50, 90


def table_use(tables: Mapping[str, TableUse], period_s: float) -> Figure:
    """The switches that delegate or host the most."""

    def involvement(name: str) -> int:
        use = tables[name]
        return int((use.demand - use.own + use.hosted).sum())

    ranked = sorted(tables, key=involvement, reverse=True)[:_MOST_PANELS]
    names = [name for name in ranked if involvement(name)] or ranked[:4]
    columns = min(4, len(names))
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(max(7, 3 * columns), 2.3 * rows + 0.8), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flatten()
    for name, axes in zip(names, panels, strict=False):
        use = tables[name]
        layers = {
            "own rules": ("#c9c9c9", use.own),
            "aggregation rules": ("#222222", use.aggregation),
            "hosted for others": ("#2a9d8f", use.hosted),
            "delegated or refused": ("#e76f51", use.demand - use.own),
        }
        colours, counts = zip(*layers.values(), strict=True)
        axes.stackplot(
            np.arange(len(use.own)) * period_s, *counts, colors=colours, labels=list(layers)
        )
        axes.axhline(use.capacity, color="#1d3557", linewidth=1, label="capacity")
        axes.set_title(name)
    for axes in panels[len(names) :]:
        axes.set_visible(False)
    figure.supxlabel("time (s)")
    figure.supylabel("rules")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def failure_rates(results: Sequence[Series]) -> Figure:
    figure = Figure(figsize=(11, 5), layout="constrained")
    largest = max(results, key=lambda series: len(series.scenarios))
    lines = [
        (series.label, series, "failure_rate_pct", f"C{n}") for n, series in enumerate(results)
    ]
    lines.append(("the limit: all tables as one", largest, "unavoidable_failure_pct", "0.35"))
    for percentile, axes in zip(_PERCENTILES, figure.subplots(1, 2, sharey=True), strict=True):
        for label, series, column, colour in lines:
            clean = series.last_clean_reduction(percentile, column)
            style = "--" if colour == "0.35" else "-"
            points, rates = series.curve(percentile, column)
            axes.plot(points, rates, style, color=colour, label=f"{clean} %  {label}")
            if column == "failure_rate_pct":
                low, high = series.band(percentile)
                axes.fill_between(points, low, high, color=colour, alpha=0.12, linewidth=0)
            axes.plot([clean], [0], "o", color=colour, clip_on=False)
        axes.set(
            xlabel="capacity reduction (%)", title=f"{percentile}th percentile", xlim=(0, None)
        )
        below = {"loc": "upper left", "bbox_to_anchor": (0, -0.18)}
        axes.legend(title="no failure up to", alignment="left", **below)
    figure.axes[0].set(ylabel="failure rate (%)", ylim=(0, 10))
    return figure


def overheads(results: Sequence[Series]) -> Figure:
    return _distributions(
        results,
        table_overhead="aggregation rules",
        link_overhead_mbps="detoured traffic (Mbit/s)",
        control_overhead="rules brought home a period",
        writes_per_rule="table writes a rule",
    )


def runtimes(results: Sequence[Series]) -> Figure:
    return _distributions(
        results,
        modelling_ms_p50="modelling, median period (ms)",
        solving_ms_p50="solving, median period (ms)",
        plan_ms_p99="whole period, 99th percentile (ms)",
    )


def _distributions(results: Sequence[Series], **columns: str) -> Figure:
    figure = Figure(figsize=(3.2 * len(columns), 3.8), layout="constrained")
    panels: list[Axes] = list(figure.subplots(1, len(columns), sharey=True))
    for (column, label), axes in zip(columns.items(), panels, strict=True):
        for series in results:
            axes.ecdf(series.columns[column], label=series.label)
        if max(series.columns[column].max() for series in results) > 100:
            axes.set_xscale("symlog", linthresh=1)
            axes.set_xlim(left=0)
            axes.xaxis.set_major_formatter("{x:g}")
        axes.set_xlabel(label)
    panels[0].set_ylabel("share of runs")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
