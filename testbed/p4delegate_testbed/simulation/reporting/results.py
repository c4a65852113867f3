"""A sweep's CSV, and the paper's headline figures from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from p4delegate.errors import InputError
from p4delegate.spreadsheet import from_cell, read_sheet
from p4delegate_testbed.simulation.scenarios.scenario import Floats
from p4delegate_testbed.simulation.sweep import KEY_COLUMNS, NUMERIC_COLUMNS

WINDOW_PCT = 4
"""A percentile at one reduction takes in the runs within this many points of it."""
_RESAMPLES, _INTERVAL = 400, (2.5, 97.5)


@dataclass(frozen=True, slots=True)
class Series:
    """The runs of one planner, with one set of settings."""

    planner: str
    forecast: str
    accounting: str
    settings: str
    scenarios: Sequence[str]
    columns: Mapping[str, Floats]

    @property
    def label(self) -> str:
        details = [self.forecast, self.accounting, self.settings.strip("{}").replace('"', "")]
        return f"{Path(self.planner).name} ({', '.join(filter(None, details))})"

    def curve(self, percentile: float, column: str = "failure_rate_pct") -> tuple[Floats, Floats]:
        """For each reduction that was run, a percentile of the failure rates near it.

        Smaller tables cannot help, so a dip is chance, and the curve keeps its height there.
        """
        reductions, rates = self.columns["reduction_pct"], self.columns[column]
        points = np.unique(reductions)
        near = (rates[abs(reductions - point) <= WINDOW_PCT] for point in points)
        return points, np.maximum.accumulate([np.percentile(each, percentile) for each in near])

    def last_clean_reduction(self, percentile: float, column: str = "failure_rate_pct") -> int:
        """The largest reduction up to which that percentile stays at 0."""
        points, rates = self.curve(percentile, column)
        return int(points[rates == 0].max(initial=0))

    def median(self, column: str) -> float:
        return float(np.median(self.columns[column]))

    def band(self, percentile: float) -> Floats:
        """The interval of each point of the curve."""
        points = np.unique(self.columns["reduction_pct"])
        return self.interval(lambda sample: np.interp(points, *sample.curve(percentile)))

    def interval(self, figure: Callable[["Series"], float | Floats]) -> Floats:
        """The bounds of a figure at 95 % confidence, from the runs drawn anew with replacement."""
        runs = len(self.columns["reduction_pct"])
        samples = (
            replace(self, columns={name: values[picks] for name, values in self.columns.items()})
            for picks in np.random.default_rng(0).integers(runs, size=(_RESAMPLES, runs))
        )
        return np.percentile(np.array([*map(figure, samples)]), _INTERVAL, axis=0)


def read_results(paths: Sequence[Path]) -> list[Series]:
    """Returns the runs in sweeps' files, as one series for each method."""
    groups: dict[tuple[str, ...], list[tuple[str, Floats]]] = {}
    for path in paths:
        sheet = read_sheet(path, (*KEY_COLUMNS, *NUMERIC_COLUMNS))
        if not sheet.rows:
            raise InputError(f"{path}: there are no runs in it")
        for record, numbers in zip(
            sheet.records(), np.array(sheet.numbers(*NUMERIC_COLUMNS)).T, strict=True
        ):
            scenario, *method, _ = (from_cell(record[name]) for name in KEY_COLUMNS)
            groups.setdefault(tuple(method), []).append((scenario, numbers))
    return [
        Series(
            planner,
            forecast,
            accounting,
            settings,
            scenarios=[scenario for scenario, _ in runs],
            columns=dict(
                zip(NUMERIC_COLUMNS, np.array([numbers for _, numbers in runs]).T, strict=True)
            ),
        )
        for (planner, forecast, accounting, settings), runs in groups.items()
    ]
