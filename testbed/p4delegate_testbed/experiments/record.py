"""What one run of an experiment leaves behind, and the measurements that all runs share."""

import math
import statistics
import time
import urllib.request
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from p4delegate_testbed.experiments.variants import Variant
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.topology.model import Topology

SAMPLE_S = 0.5  # between two looks at the tables, each of which costs the controller a little
_FEWEST_TICKS = 20  # fewer say nothing about how busy the processors are


@dataclass(slots=True)
class Run:
    """The measurements of one variant on one fresh testbed."""

    variant: Variant
    topology: Topology
    seed: int
    """Runs of different variants with one seed had the same traffic."""
    figures: dict[str, float] = field(default_factory=dict)
    """The run's results, by their columns' names."""
    latencies_ms: list[float] = field(default_factory=list)
    details: list[dict[str, object]] = field(default_factory=list)
    """A row for each flow of a scenario, or for each packet of the user's traffic."""
    outcomes: list[int] = field(default_factory=list)
    """For each packet of the user's traffic, a hash of where it arrived and with which bytes."""
    lags_s: list[float] = field(default_factory=list)
    """How far the senders fell behind their schedule."""
    fill: list[tuple[float, dict[str, int]]] = field(default_factory=list)
    """The entries on each switch, over time."""
    busy: list[float] = field(default_factory=list)
    """The share of the machine's processors that was in use, over time."""
    warnings: list[str] = field(default_factory=list)

    def latency_figures(self) -> dict[str, float]:
        """Returns the mean and two percentiles of the latencies, or NaN if nothing arrived."""
        latencies = self.latencies_ms
        return {
            "latency_ms_mean": statistics.fmean(latencies) if latencies else math.nan,
            "latency_ms_p50": percentile(latencies, 50),
            "latency_ms_p99": percentile(latencies, 99),
        }

    def peak_entries(self) -> int:
        """Returns the most entries that a switch was seen to hold."""
        return max((count for _, used in self.fill for count in used.values()), default=0)


class Sampler:
    """Notes in a run, over time, how full the tables and how busy the processors are."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._began = time.monotonic()
        self._ticks = _processor_ticks()

    def note(self, used: Mapping[str, int]) -> float:
        """Notes each switch's entries. Returns the seconds since the sampler was made."""
        now = time.monotonic() - self._began
        self._run.fill.append((now, dict(used)))
        idle_before, all_before = self._ticks
        self._ticks = _processor_ticks()
        idle_now, all_now = self._ticks
        if all_now - all_before >= _FEWEST_TICKS:
            self._run.busy.append(1 - (idle_now - idle_before) / (all_now - all_before))
        return now


def entries_in_use(testbed: Testbed) -> dict[str, int]:
    """Returns the entries in each switch's delegated tables, as the controller counts them."""
    return {name: each["used"] for name, each in testbed.status()["switches"].items()}


def controller_count(testbed: Testbed, name: str) -> int:
    """Returns the sum of one of the controller's Prometheus counters, over all its labels."""
    address = testbed.description["controller"]["page"] + "/metrics"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as answer:
        families = text_string_to_metric_families(answer.read().decode())
        samples = (sample for family in families for sample in family.samples)
        return int(sum(each.value for each in samples if each.name == f"p4delegate_{name}_total"))


def planner_warnings(testbed: Testbed, variant: Variant) -> list[str]:
    """Returns a warning if plans were missing, since the figures are then not the planner's."""
    if controller_count(testbed, "planning_failures"):
        return [f"{variant.label}: the planner failed or was late in some periods"]
    return []


def percentile(values: Sequence[float], percent: float) -> float:
    """Returns a percentile of the values, or NaN if there are none."""
    return float(np.percentile(values, percent)) if values else math.nan


def _processor_ticks() -> tuple[int, int]:
    """Returns the ticks that were idle or went to programs of a lower priority, and all ticks."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    _, nice, _, idle, waiting, *_ = ticks
    return nice + idle + waiting, sum(ticks)
