"""Figures as PNG files, and one HTML page that has them all inside it."""

import base64
import json
from collections.abc import Callable, Sequence
from html import escape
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
from p4delegate_testbed.simulation.reporting.results import WINDOW_PCT, Series
from p4delegate_testbed.simulation.simulator import Method, Simulation
from p4delegate_testbed.simulation.sweep import load

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>p4delegate report</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em; }}
img {{ max-width: 100%; }} th, td {{ padding: .2em .8em; text-align: right; }}
th {{ border-bottom: 1px solid; }} :is(th, td):first-child {{ text-align: left; }}
</style>
<h1>Flow delegation</h1>
<table>{table}</table>
{sections}
</html>
"""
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
        parts = {
            "failure-rate": ("Failure rate", near, figures.failure_rates(results)),
            "table-use": ("Table use", caption, tables),
            "overhead": ("Overhead", "One value for each run.", figures.overheads(results)),
            "runtime": ("Runtime", "Over periods with work to do.", figures.runtimes(results)),
        }
        sections = []
        for name, (heading, text, figure) in parts.items():
            figure.savefig(folder / f"{name}.png")
            data = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
            image = f'<img alt="{heading}" src="data:image/png;base64,{data}">'
            sections.append(f"<h2>{heading}</h2>\n<p>{escape(text)}</p>\n{image}")
    table = "".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for number, row in enumerate(summary(results))
        for tag in ["td" if number else "th"]
    )
    page = folder / "index.html"
    page.write_text(_PAGE.format(table=table, sections="\n".join(sections)), encoding="utf-8")
    return page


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
    return caption, figures.table_use(recorder.tables, capacity, recorder.demand.period_s)
