"""A scenario: a topology, and flows that each need a rule on every switch of their path."""

from __future__ import annotations

import csv
import functools
import gzip
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from p4delegate.errors import InputError
from p4delegate.spreadsheet import Sheet, read_sheet
from p4delegate_testbed.topology.loading import load_topology
from p4delegate_testbed.topology.model import Topology

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

COLUMNS = "start_s", "end_s", "src", "dst", "bits_per_s", "path"
LATEST_END_S = 100_000


@dataclass(frozen=True, slots=True)
class Scenario:
    """The arrays have an item for each flow, in the order of the file."""

    topology: Topology
    start: Floats
    end: Floats
    bits_per_s: Floats
    source: Ints
    """An index into the topology's hosts."""
    destination: Ints
    path: Ints
    """An index into `paths`."""
    paths: Sequence[tuple[str, ...]]

    def __len__(self) -> int:
        return len(self.start)

    def window(self, first_s: float, last_s: float) -> Scenario:
        """The flows that are alive at some time between, cut to that time."""
        keep = (self.start < last_s) & (self.end > first_s)
        return replace(
            self,
            start=np.maximum(self.start[keep], first_s),
            end=np.minimum(self.end[keep], last_s),
            bits_per_s=self.bits_per_s[keep],
            source=self.source[keep],
            destination=self.destination[keep],
            path=self.path[keep],
        )


def read_scenario(location: Path) -> Scenario:
    """From a folder, or from the file of flows in one."""
    folder = location.parent if location.is_file() else location
    candidates = [location, folder / "flows.csv.gz", folder / "flows.csv"]
    flows = next((path for path in candidates if path.is_file() and path.suffix != ".json"), None)
    if flows is None or not (folder / "topology.json").is_file():
        raise InputError(f"{location}: a scenario is a folder with topology.json and flows.csv.gz")
    topology = load_topology(folder / "topology.json")
    sheet = read_sheet(flows, COLUMNS[:-1])
    if not sheet.rows:
        raise InputError(f"{flows}: there are no flows below the header")
    start, end, rate = sheet.numbers("start_s", "end_s", "bits_per_s")
    _require(sheet, start >= 0, "start_s is negative")
    _require(sheet, end > start, "end_s is not after start_s")
    _require(sheet, end <= LATEST_END_S, f"end_s is above {LATEST_END_S}; count seconds from 0")
    _require(sheet, rate >= 0, "bits_per_s is negative")
    source, destination = (_hosts(sheet, column, topology) for column in ("src", "dst"))
    switch_of = np.array(list(topology.homes.values()))
    path, paths = _paths(sheet, topology, switch_of[source], switch_of[destination])
    firsts, lasts = np.array([p[0] for p in paths]), np.array([p[-1] for p in paths])
    _require(sheet, switch_of[source] == firsts[path], "path does not start at the switch of src")
    _require(sheet, switch_of[destination] == lasts[path], "path does not end at the switch of dst")
    return Scenario(topology, start, end, rate, source, destination, path, paths)


def write_scenario(scenario: Scenario, folder: Path) -> None:
    hosts = np.array(list(scenario.topology.hosts), dtype=object)
    paths = np.array([" ".join(path) for path in scenario.paths], dtype=object)
    columns = (
        *(scenario.start, scenario.end, hosts[scenario.source], hosts[scenario.destination]),
        *(scenario.bits_per_s.astype(np.int64), paths[scenario.path]),
    )
    (folder / "topology.json").write_text(json.dumps(scenario.topology.to_json(), indent=1) + "\n")
    # With no time stamp in it, the same scenario is the same file.
    with gzip.GzipFile(folder / "flows.csv.gz", "wb", compresslevel=4, mtime=0) as packed:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(COLUMNS)
        writer.writerows(zip(*(column.tolist() for column in columns), strict=True))
        packed.write(text.getvalue().encode())


def _require(sheet: Sheet, holds: NDArray[np.bool_], cause: str) -> None:
    if not holds.all():
        raise sheet.error(int(holds.argmin()), cause)


def _hosts(sheet: Sheet, column: str, topology: Topology) -> Ints:
    numbers = {name: number for number, name in enumerate(topology.hosts)}
    cells = sheet.columns[column]
    found = np.array([numbers.get(cell, -1) for cell in cells])
    if found.min() < 0:
        index = int(found.argmin())
        raise sheet.error(index, f"{column}: {cells[index]!r} is not a host of topology.json")
    return found


def _paths(
    sheet: Sheet, topology: Topology, firsts: NDArray[np.str_], lasts: NDArray[np.str_]
) -> tuple[Ints, list[tuple[str, ...]]]:
    """A flow that has none takes a shortest one."""
    cells = list(sheet.columns.get("path") or [""] * len(sheet.rows))
    from_switch = functools.cache(partial(nx.single_source_shortest_path, topology.traffic_graph()))
    for index in (index for index, cell in enumerate(cells) if not cell):
        first, last = str(firsts[index]), str(lasts[index])
        if last not in from_switch(first):
            raise sheet.error(index, f"no links lead from {first} to {last}")
        cells[index] = " ".join(from_switch(first)[last])
    numbers = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
    graph, paths = topology.graph(), [tuple(cell.split()) for cell in numbers]
    for cell, path in zip(numbers, paths, strict=True):
        problems = [f"{name} is not a switch" for name in path if name not in topology.switches]
        problems += [
            f"no link joins {a} to {b}" for a, b in pairwise(path) if not graph.has_edge(a, b)
        ]
        if not path or len(set(path)) < len(path):
            problems.append("it must name each switch on the way, once")
        if problems:
            raise sheet.error(cells.index(cell), f"path: {problems[0]}")
    return np.array([numbers[cell] for cell in cells]), paths
