"""The report on a sweep."""

import json
from collections.abc import Callable, Sequence
from operator import methodcaller
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from p4delegate.errors import InputError
from p4delegate.files import validate
from p4delegate.settings import PlanningSettings
from p4delegate_testbed.simulation.choices import Accounting, Forecast
from p4delegate_testbed.simulation.reporting import figures
from p4delegate_testbed.simulation.reporting.page import Section, write_page
from p4delegate_testbed.simulation.reporting.results import WINDOW_PCT, Series
from p4delegate_testbed.simulation.simulator import Method, Simulation
from p4delegate_testbed.simulation.sweep import load

_HEADINGS = (
    *("planner", "runs", "no failure up to, in half of the runs", "in nine of ten"),
    *("median Mbit/s detoured", "median writes a rule"),
)


def summary(results: Sequence[Series]) -> list[tuple[str, ...]]:
    """Headings, and a row for each series."""
    rows = [
        (
            series.label,
            str(len(series.scenarios)),
            *(
                _with_interval(series, methodcaller("last_clean_reduction", percentile), 0, " %")
                for percentile in (50, 90)
            ),
            *(
                _with_interval(series, methodcaller("median", column), 2)
                for column in ("link_overhead_mbps", "writes_per_rule")
            ),
        )
        for series in results
    ]
    return [_HEADINGS, *rows]


def _with_interval(
    series: Series, figure: Callable[[Series], float], digits: int, unit: str = ""
) -> str:
    low, high = series.interval(figure)
    return f"{figure(series):.{digits}f}{unit} ({low:.{digits}f} to {high:.{digits}f})"


def write_report(results: Sequence[Series], folder: Path, case: tuple[str, int] | None) -> Path:
    """`case` is the scenario and the capacity whose tables are drawn, under the first planner."""
    with matplotlib.style.context(figures.STYLE):
        caption, tables = _case_study(results[0], *case or _hardest_clean_run(results[0]))
        near = f"Each point takes in the runs within {WINDOW_PCT} points of its reduction."
        near += " Bands, and the brackets in the table, are 95 % bootstrap intervals."
        sections = [
            Section("failure-rate", "Failure rate", near, figures.failure_rates(results)),
            Section("table-use", "Table use", caption, tables),
            Section("overhead", "Overhead", "One value for each run.", figures.overheads(results)),
            Section(
                "runtime", "Runtime", "Over periods with work to do.", figures.runtimes(results)
            ),
        ]
        return write_page(folder, "Flow delegation", summary(results), sections)


def _hardest_clean_run(series: Series) -> tuple[str, int]:
    columns = series.columns
    best = np.lexsort((-columns["reduction_pct"], columns["failure_rate_pct"]))[0]
    return series.scenarios[best], int(columns["capacity"][best])


def _case_study(series: Series, scenario: str, capacity: int) -> tuple[str, Figure]:
    try:
        chosen = json.loads(series.settings or "{}") | {"planner": series.planner}
        choices = Forecast(series.forecast), Accounting(series.accounting)
    except (ValueError, TypeError):
        raise InputError(f"{series.label}: not the settings of a sweep") from None
    if ":" in series.planner:  # a CSV from elsewhere must not be able to run code
        chosen["planner"] = "paper"
    method = Method(validate(PlanningSettings, chosen, series.label), *choices)
    recorder = Simulation(load(scenario)[0], capacity, method).run()
    caption = f"{scenario} with tables of {capacity}, under {method.settings.planner}."
    return caption, figures.table_use(recorder.tables, recorder.demand.period_s)
