"""Many simulations, side by side, into one CSV that an interrupted sweep goes on with."""

import contextlib
import csv
import dataclasses
import fcntl
import functools
import json
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

from p4delegate.errors import InputError, RunError
from p4delegate.spreadsheet import as_cell, from_cell, read_sheet
from p4delegate_testbed.simulation.metrics import Metrics
from p4delegate_testbed.simulation.scenarios.demand import Demand
from p4delegate_testbed.simulation.scenarios.sampling import random_scenario
from p4delegate_testbed.simulation.scenarios.scenario import read_scenario
from p4delegate_testbed.simulation.simulator import Method, Simulation

RANDOM_PREFIX = "random:"
DRAWN = "drawn"
"""In place of a reduction: the one that a random scenario comes with."""

KEY_COLUMNS = "scenario", "planner", "forecast", "accounting", "settings", "size"
_METRICS = [field.name for field in dataclasses.fields(Metrics)]
COLUMNS = (*KEY_COLUMNS, "switches", "flows", "reduction_pct", *_METRICS)

Row = dict[str, object]


@dataclass(frozen=True, slots=True)
class Run:
    scenario: str
    """A folder, or `random:SEED`."""
    method: Method
    size: str
    """A capacity, a reduction such as `30%`, or `drawn`."""

    @property
    def key(self) -> tuple[str, ...]:
        method, settings = self.method, self.method.settings
        others = settings.model_dump(mode="json", exclude_unset=True, exclude={"planner"})
        chosen = json.dumps(others, sort_keys=True) if others else ""
        return (
            self.scenario,
            settings.planner,
            method.forecast.value,
            method.accounting.value,
            chosen,
            self.size,
        )


@functools.lru_cache(maxsize=1)
def load(scenario: str) -> tuple[Demand, int | None]:
    """With the reduction that it was drawn with, if any."""
    seed = scenario.removeprefix(RANDOM_PREFIX)
    if scenario.startswith(RANDOM_PREFIX) and seed.isdecimal():
        sample = random_scenario(int(seed))
        return sample.demand, sample.reduction_pct
    return Demand(read_scenario(Path(scenario))), None


def simulate(run: Run) -> Row:
    demand, drawn = load(run.scenario)
    if run.size.isdecimal():
        capacity = int(run.size)
        reduction = round(100 * (1 - capacity / max(1, demand.peak_rules)))
    else:
        reduction = drawn if run.size == DRAWN and drawn else int(run.size.removesuffix("%"))
        capacity = demand.capacity_at(reduction)
    metrics = Simulation(demand, capacity, run.method).run().metrics()
    facts = len(demand.raw), len(demand.scenario), reduction
    return dict(
        zip(COLUMNS, (*map(as_cell, run.key), *facts, *dataclasses.astuple(metrics)), strict=True)
    )


def sweep(
    runs: Sequence[Run], output: Path, executor: Executor, on_progress: Callable[[int], None]
) -> None:
    """`on_progress` is told how many runs are done, those that the file already has included."""
    with output.open("a", newline="", encoding="utf-8") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(f"{output}: another sweep is writing to it") from None
        finished = _finished_keys(output)
        waiting = list({run.key: run for run in runs if run.key not in finished}.values())
        done = len(runs) - len(waiting)
        on_progress(done)
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        if output.stat().st_size == 0:
            writer.writeheader()
            file.flush()
        for future in as_completed([executor.submit(simulate, run) for run in waiting]):
            writer.writerow(future.result())
            file.flush()
            done += 1
            on_progress(done)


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


def _finished_keys(output: Path) -> set[tuple[str, ...]]:
    data = output.read_bytes()
    if not data:
        return set()
    if not data.startswith(",".join(COLUMNS).encode() + b"\n"):
        raise InputError(f"{output}: not as a sweep left it, so it cannot go on; name another file")
    with output.open("r+b") as file:
        file.truncate(data.rindex(b"\n") + 1)  # a row that was cut short is run again
    records = read_sheet(output, COLUMNS).records()
    return {tuple(from_cell(record[name]) for name in KEY_COLUMNS) for record in records}
