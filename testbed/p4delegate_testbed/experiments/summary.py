"""An experiment's figures: for each run, and for each variant with their intervals."""

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence

from p4delegate import __version__
from p4delegate_testbed.experiments.choices import Method
from p4delegate_testbed.experiments.record import Run, percentile

Row = dict[str, str | float]

HEADINGS = {
    "loss_pct": "loss (%)",
    "differing_pct": "packets unlike unbounded (%)",
    "refused_rules": "refused rules",
    "incomplete_flows_pct": "flows not completed (%)",
    "lateness_ms_p99": "completion after the last send, 99th percentile (ms)",
    "latency_ms_mean": "latency, mean (ms)",
    "latency_ms_p99": "latency, 99th percentile (ms)",
    "packet_ins": "packet-ins",
    "updates": "table updates",
}
"""The headings of the figures that a report shows, if its runs have them."""

_STUDENTS_T = 12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26  # at 95 %, from two runs on
_BUSY, _BUSY_SHARE = 0.95, 0.1  # the processors were the limit if so busy in this share of samples
_LAG_S = 0.1  # or if one flow in a hundred was sent so late


def figures_of(run: Run, runs: Sequence[Run]) -> dict[str, float]:
    """Returns a run's figures. Its packets are compared with the unbounded run of its seed."""
    if not run.outcomes:
        return run.figures
    differing_pct = math.nan
    for other in runs:
        if other.variant.method is Method.UNBOUNDED and other.seed == run.seed:
            pairs = zip(run.outcomes, other.outcomes, strict=True)
            differing_pct = 100 * sum(ours != theirs for ours, theirs in pairs) / len(run.outcomes)
    return run.figures | {"differing_pct": differing_pct}


def provenance(run: Run) -> Row:
    """Returns the columns that say what made a result."""
    return {**run.variant.identity(), "seed": run.seed, "version": __version__}


def machine_limit(run: Run) -> str | None:
    """Returns why the machine, and not the network, may have shaped the run's figures."""
    if (share := sum(each >= _BUSY for each in run.busy) / max(1, len(run.busy))) > _BUSY_SHARE:
        return f"the processors were all busy for {share:.0%} of the time"
    if (lag_s := percentile(run.lags_s, 99)) > _LAG_S:
        return f"the hosts sent up to {lag_s:.1f} s late"
    return None


def machine_warnings(runs: Sequence[Run]) -> Iterator[str]:
    """Yields a warning for each variant of which the machine may have limited a run."""
    for label, its in by_variant(runs).items():
        if limits := list(filter(None, map(machine_limit, its))):
            yield (
                f"{label}: the machine, not the network, was the limit in {len(limits)} of"
                f" {len(its)} runs: {limits[0]}. Lower --scale, or take less traffic"
            )


def by_variant(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Groups the runs by their variants' labels, and keeps their order."""
    grouped: dict[str, list[Run]] = {}
    for run in runs:
        grouped.setdefault(run.variant.label, []).append(run)
    return grouped


def summary(runs: Sequence[Run]) -> Iterator[Row]:
    """Yields each variant's means over the repeats, with half of their 95 % intervals."""
    for label, its in by_variant(runs).items():
        row: Row = {"method": its[0].variant.method.value, "repeats": len(its)}
        figures = [figures_of(run, runs) for run in its]
        for name in figures[0]:
            values = [each[name] for each in figures if not math.isnan(each[name])]
            row[name] = statistics.fmean(values) if values else math.nan
            row[f"{name}_ci"] = _half_interval(values)
        row["machine_limited_runs"] = sum(bool(machine_limit(run)) for run in its)
        yield row | provenance(its[0]) | {"label": label}


def table_of(rows: Sequence[Row], headings: Mapping[str, str]) -> list[tuple[str, ...]]:
    """Returns the summary as text, below a row of headings, for the figures that it has."""
    names = [name for name in headings if name in rows[0]]
    table = [("method", *(headings[name] for name in names))]
    for row in rows:
        table.append((str(row["label"]), *(_with_interval(row, name) for name in names)))
    return table


def _with_interval(row: Row, name: str) -> str:
    mean, margin = float(row[name]), float(row[f"{name}_ci"])
    digits = 0 if mean >= 100 else 1 if mean >= 10 else 2
    text = "-" if math.isnan(mean) else f"{mean:.{digits}f}"
    return text if math.isnan(margin) else f"{text} ± {margin:.{digits}f}"


def _half_interval(values: Sequence[float]) -> float:
    if (freedom := len(values) - 1) < 1:
        return math.nan
    factor = _STUDENTS_T[freedom - 1] if freedom <= len(_STUDENTS_T) else 1.96 + 2.7 / freedom
    return factor * statistics.stdev(values) / math.sqrt(len(values))
