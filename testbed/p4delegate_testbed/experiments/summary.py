"""An experiment's figures: for each run, and for each method with their intervals."""

import math
import statistics
from collections.abc import Iterator, Sequence

import numpy as np

from p4delegate_testbed.experiments.choices import Method
from p4delegate_testbed.experiments.running import Run

Row = dict[str, str | float]

HEADINGS = {
    "loss_pct": "loss (%)",
    "incomplete_flows_pct": "flows not completed (%)",
    "lateness_ms_p99": "completion after the last send, 99th percentile (ms)",
    "latency_ms_mean": "latency, mean (ms)",
    "latency_ms_p99": "latency, 99th percentile (ms)",
    "packet_ins": "packet-ins",
    "updates": "table updates",
}
"""Of the figures that a report draws."""

_STUDENTS_T = 12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26  # at 95 %, from two runs on
_BUSY, _BUSY_SHARE = 0.95, 0.1  # the processors were the limit if so busy in this share of samples
_LAG_S = 0.1  # or if one flow in a hundred was sent so late


def figures_of(run: Run) -> dict[str, float]:
    flows = run.load.flows
    latencies = [each * 1000 for result in run.results for each in result.latencies_s]
    completions = {r.flow: r.completion_s * 1000 for r in run.results if r.completion_s is not None}
    lateness = [
        ms - (flows[n].sending_times()[-1] - flows[n].start_s) * 1000
        for n, ms in completions.items()
    ]
    figures = {
        "loss_pct": 100 * (1 - len(latencies) / sum(flow.messages for flow in flows)),
        "incomplete_flows_pct": 100 * (1 - len(completions) / len(flows)),
        "completion_ms_p50": _percentile(list(completions.values()), 50),
        "lateness_ms_p99": _percentile(lateness, 99),
        "latency_ms_mean": statistics.fmean(latencies) if latencies else math.nan,
        "latency_ms_p50": _percentile(latencies, 50),
        "latency_ms_p99": _percentile(latencies, 99),
        "peak_entries": max((count for _, used in run.fill for count in used.values()), default=0),
    }
    return figures | {kind: run.messages[kind] for kind in ("packet_ins", "packet_outs", "updates")}


def machine_limit(run: Run) -> str | None:
    """Why the machine, and not the network, may have shaped the run's figures."""
    if (share := sum(each >= _BUSY for each in run.busy) / max(1, len(run.busy))) > _BUSY_SHARE:
        return f"the processors were all busy for {share:.0%} of the time"
    if (lag_s := _percentile([result.lag_s for result in run.results], 99)) > _LAG_S:
        return f"the hosts sent up to {lag_s:.1f} s late"
    return None


def by_method(runs: Sequence[Run]) -> dict[Method, list[Run]]:
    grouped = {method: [run for run in runs if run.method is method] for method in Method}
    return {method: its for method, its in grouped.items() if its}


def summary(runs: Sequence[Run]) -> Iterator[Row]:
    """Each figure's mean over the repeats, and half of its 95 % interval."""
    for method, its in by_method(runs).items():
        row: Row = {"method": method.value, "repeats": len(its)}
        figures = [figures_of(run) for run in its]
        for name in figures[0]:
            values = [each[name] for each in figures if not math.isnan(each[name])]
            row[name] = statistics.fmean(values) if values else math.nan
            row[f"{name}_ci"] = _half_interval(values)
        yield row | {"machine_limited_runs": sum(bool(machine_limit(run)) for run in its)}


def with_interval(row: Row, name: str) -> str:
    mean, margin = float(row[name]), float(row[f"{name}_ci"])
    digits = 0 if mean >= 100 else 1 if mean >= 10 else 2
    text = "-" if math.isnan(mean) else f"{mean:.{digits}f}"
    return text if math.isnan(margin) else f"{text} ± {margin:.{digits}f}"


def _half_interval(values: Sequence[float]) -> float:
    if (freedom := len(values) - 1) < 1:
        return math.nan
    factor = _STUDENTS_T[freedom - 1] if freedom <= len(_STUDENTS_T) else 1.96 + 2.7 / freedom
    return factor * statistics.stdev(values) / math.sqrt(len(values))


def _percentile(values: Sequence[float], percent: float) -> float:
    return float(np.percentile(values, percent)) if values else math.nan
