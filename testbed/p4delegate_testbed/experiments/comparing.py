"""Runs every variant of an experiment several times, and writes the results."""

import random
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

from p4delegate import __version__
from p4delegate.cli.tables import plain_table, say
from p4delegate.output import progress, warn, writing
from p4delegate_testbed.experiments import report, summary
from p4delegate_testbed.experiments.record import Run
from p4delegate_testbed.experiments.variants import Variant, applicable

_SHOWN = {
    "loss_pct": "loss, %",
    "differing_pct": "unlike unbounded, %",
    "latency_ms_mean": "latency, ms",
    "refused_rules": "refused rules",
    "packet_ins": "packet-ins",
    "updates": "table updates",
}


class Work(Protocol):
    """What is measured: a scenario, or the user's own program, rules and traffic."""

    def obstacle(self, variant: Variant) -> str | None:
        """Returns why a variant cannot apply, or None if it can."""

    def run(self, variant: Variant, seed: int, on_progress: Callable[[float], None]) -> Run:
        """Measures a variant once, on a fresh testbed."""


def compare(
    work: Work, wanted: Sequence[Variant], seeds: range, out: Path, description: str
) -> None:
    """Runs each variant that applies once for each seed. Prints a table, and fills `out`."""
    variants, left_out = applicable(wanted, work.obstacle)
    rng = random.Random(seeds[0])
    # In a new order each time, so that a machine's slow spell does not fall on one variant.
    schedule = [(each, seed) for seed in seeds for each in rng.sample(variants, len(variants))]
    setting = [f"{description} Version {__version__}, seed {seeds[0]}; {len(schedule)} runs."]
    setting += left_out
    for paragraph in setting:
        say(paragraph)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    runs: list[Run] = []
    with progress("Running", len(schedule)) as advance:
        for variant, seed in schedule:
            runs.append(work.run(variant, seed, lambda done: advance(len(runs) + done)))
            runs.sort(key=lambda run: variants.index(run.variant))
            with writing(out):
                report.write_sheets(runs, out)  # an interruption then loses one run at most
    warnings = list(dict.fromkeys(note for run in runs for note in run.warnings))
    warnings += summary.machine_warnings(runs)
    setting += [f"Warning: {warning.removesuffix('.')}." for warning in warnings]
    with writing(out):
        page = report.write_report(runs, out, setting)
    headings, *rows = summary.table_of(list(summary.summary(runs)), _SHOWN)
    print(plain_table(headings, rows))
    print(f"The report is {page}; the CSV files and the plots are beside it.")
    warn(warnings)
