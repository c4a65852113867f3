"""Many simulations, side by side, into one CSV that an interrupted sweep goes on with.

A row is kept only while its scenario and its planner are as they were when it was simulated.
"""

import contextlib
import csv
import dataclasses
import fcntl
import functools
import json
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from p4delegate.errors import InputError, RunError
from p4delegate.spreadsheet import as_cell, from_cell, read_sheet
from p4delegate_testbed.simulation.fingerprint import RANDOM_PREFIX, planner_digest, scenario_digest
from p4delegate_testbed.simulation.metrics import Metrics
from p4delegate_testbed.simulation.scenarios.demand import Demand
from p4delegate_testbed.simulation.scenarios.sampling import random_scenario
from p4delegate_testbed.simulation.scenarios.scenario import read_scenario
from p4delegate_testbed.simulation.simulator import Method, Simulation

DRAWN = "drawn"
"""In place of a reduction: the one that a random scenario comes with."""

KEY_COLUMNS = "scenario", "planner", "forecast", "accounting", "settings", "size"
_METRICS = [field.name for field in dataclasses.fields(Metrics)]
NUMERIC_COLUMNS = "switches", "flows", "reduction_pct", *_METRICS
COLUMNS = *KEY_COLUMNS, *NUMERIC_COLUMNS, "fingerprint"
"""A row's fingerprint tells which scenario files and which code it came from."""

Row = dict[str, object]

_imported_planners: dict[tuple[str, str], str] = {}
"""The digest of each planner that is a module, from when this process first imported it."""


@dataclass(frozen=True, slots=True)
class Run:
    scenario: str
    """A folder, or `random:SEED`."""
    method: Method
    size: str
    """A capacity, a reduction such as `30%`, or `drawn`."""

    @property
    def settings(self) -> str:
        """Returns the settings that the user gave, but for the planner, as JSON or else empty."""
        given = self.method.settings.model_dump(
            mode="json", exclude_unset=True, exclude={"planner"}
        )
        return json.dumps(given, sort_keys=True) if given else ""

    @property
    def key(self) -> tuple[str, ...]:
        """Returns the values of `KEY_COLUMNS`, which tell this run from others."""
        method = self.method
        return (
            self.scenario,
            method.settings.planner,
            method.forecast.value,
            method.accounting.value,
            self.settings,
            self.size,
        )


def load(scenario: str) -> tuple[Demand, int | None]:
    """Returns a scenario's demand, and the reduction that it was drawn with, if any."""
    seed = scenario.removeprefix(RANDOM_PREFIX)
    if scenario.startswith(RANDOM_PREFIX) and seed.isdecimal():
        sample = random_scenario(int(seed))
        return sample.demand, sample.reduction_pct
    return Demand(read_scenario(Path(scenario))), None


@functools.lru_cache(maxsize=1)
def _load_once(scenario: str, _digest: str) -> tuple[Demand, int | None]:
    return load(scenario)


def simulate(run: Run) -> Row:
    """Does one run, in a worker, and returns its row."""
    row: Row = dict(zip(KEY_COLUMNS, map(as_cell, run.key), strict=True))
    planner = run.method.settings.planner
    of_the_scenario = scenario_digest(run.scenario)
    of_the_planner = planner_digest(planner, run.settings)
    if ":" in planner and ".py:" not in planner:
        of_the_planner = _imported_planners.setdefault((planner, run.settings), of_the_planner)
    demand, drawn = _load_once(run.scenario, of_the_scenario)
    if run.size.isdecimal():
        capacity = int(run.size)
        reduction = round(100 * (1 - capacity / max(1, demand.peak_rules)))
    else:
        reduction = drawn if run.size == DRAWN and drawn else int(run.size.removesuffix("%"))
        capacity = demand.capacity_at(reduction)
    metrics = Simulation(demand, capacity, run.method).run().metrics()
    numbers = len(demand.raw), len(demand.scenario), reduction, *dataclasses.astuple(metrics)
    row.update(zip(NUMERIC_COLUMNS, numbers, strict=True))
    row["fingerprint"] = f"{of_the_scenario}-{of_the_planner}"
    return row


def sweep(
    runs: Sequence[Run], output: Path, executor: Executor, on_progress: Callable[[int], None]
) -> int:
    """Adds the runs that `output` lacks. Returns how many outdated rows it has moved out first.

    `on_progress` is told how many runs are done, including those that the file already has.
    """
    fingerprints = _Fingerprints()
    expected = {run.key: fingerprints.of(run.key) for run in runs}
    with output.open("a", newline="", encoding="utf-8") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(f"{output}: another sweep is writing to it") from None
        current, outdated = fingerprints.sort_out(_read_rows(output))
        if outdated:
            with outdated_file(output).open("a", newline="", encoding="utf-8") as archive:
                _append(archive, outdated)
        if outdated or not _has_header(output, COLUMNS):
            file.truncate(0)
            _append(file, current)
        finished = set(map(_key_of, current))
        waiting = {run.key: run for run in runs if run.key not in finished}
        done = len(runs) - len(waiting)
        on_progress(done)
        futures = {executor.submit(simulate, run): run for run in waiting.values()}
        for future in as_completed(futures):
            run = futures[future]
            row = future.result()
            if row["fingerprint"] != expected[run.key]:
                raise RunError(
                    f"{run.scenario} or the planner {run.method.settings.planner} has changed"
                    " during the sweep, or a worker has another version; run the sweep again,"
                    " with fresh workers if they are a cluster's"
                )
            _append(file, [row])
            done += 1
            on_progress(done)
    return len(outdated)


def outdated_file(output: Path) -> Path:
    """Returns where a sweep into `output` keeps the rows that no longer hold."""
    return output.with_name(f"{output.stem}.outdated{output.suffix}")


@contextlib.contextmanager
def executor_for(jobs: int | None, scheduler: str | None) -> Iterator[Executor]:
    if scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise RunError(
                "--scheduler needs Dask: install p4delegate with the extra [dask]"
            ) from None
        try:
            client = Client(scheduler, timeout=15)
        except (OSError, ValueError):
            raise RunError(f"no Dask scheduler answers at {scheduler}") from None
        with client:
            yield client.get_executor()
        return
    # Only this process is to hear Ctrl-C.
    context, deaf = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    with ProcessPoolExecutor(jobs, context, signal.signal, deaf) as pool:
        try:
            yield pool
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.kill()
            raise


class _Fingerprints:
    """Tells what fingerprint a run would get now. It reads each scenario and planner once."""

    def __init__(self) -> None:
        self._scenario_digest = functools.cache(scenario_digest)
        self._planner_digest = functools.cache(planner_digest)

    def of(self, key: tuple[str, ...]) -> str:
        """Raises `InputError` if the run's scenario or planner is gone."""
        scenario, planner, _, _, settings, _ = key
        return f"{self._scenario_digest(scenario)}-{self._planner_digest(planner, settings)}"

    def sort_out(self, rows: Sequence[Row]) -> tuple[list[Row], list[Row]]:
        """Returns the rows that still hold, and the outdated ones."""
        current: list[Row] = []
        outdated: list[Row] = []
        for row in rows:
            try:
                holds = row.get("fingerprint") == self.of(_key_of(row))
            except (InputError, ValueError):
                holds = True  # its files have been moved away, which changes no result
            (current if holds else outdated).append(row)
        return current, outdated


def _key_of(row: Row) -> tuple[str, ...]:
    return tuple(from_cell(str(row[name])) for name in KEY_COLUMNS)


def _read_rows(output: Path) -> list[Row]:
    """Returns a sweep's rows. One that an interruption cut short is removed from the file."""
    data = output.read_bytes()
    if not data:
        return []
    without_fingerprints = COLUMNS[:-1]  # as earlier releases wrote it
    if not (_has_header(output, COLUMNS) or _has_header(output, without_fingerprints)):
        raise InputError(f"{output}: not as a sweep left it, so it cannot go on; name another file")
    os.truncate(output, data.rindex(b"\n") + 1)
    return [dict(record) for record in read_sheet(output, without_fingerprints).records()]


def _has_header(output: Path, columns: Sequence[str]) -> bool:
    with output.open("rb") as file:
        return file.readline() == ",".join(columns).encode() + b"\n"


def _append(file: TextIO, rows: Sequence[Row]) -> None:
    """Writes rows at the end of a CSV, below a header if the file is empty."""
    writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
    if os.fstat(file.fileno()).st_size == 0:
        writer.writeheader()
    writer.writerows(rows)
    file.flush()
