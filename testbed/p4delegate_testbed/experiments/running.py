"""One run: a fresh testbed, one method, and all of the load."""

import asyncio
import contextlib
import json
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from p4delegate.errors import RunError
from p4delegate.p4runtime.blocking import wait_for
from p4delegate.p4runtime.client import SwitchClient
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.experiments import traffic
from p4delegate_testbed.experiments.application import Application
from p4delegate_testbed.experiments.choices import Method
from p4delegate_testbed.experiments.load import Load
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.keeper_client import ask_keeper
from p4delegate_testbed.network.processes import is_running
from p4delegate_testbed.network.targets import Target
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.software import with_software_switch

_SAMPLE_S = 0.5
_LONGEST_LINE = 1 << 28


@dataclass(frozen=True, slots=True)
class Setup:
    target: Target
    settings: Mapping[str, Any]
    """The controller's."""
    software: bool
    """Whether delegation has a software switch as its last resort."""


@dataclass(slots=True)
class Run:
    method: Method
    load: Load
    results: list[traffic.Result] = field(default_factory=list)
    messages: Counter[str] = field(default_factory=Counter)
    """Between the switches and whatever controls them."""
    fill: list[tuple[float, dict[str, int]]] = field(default_factory=list)
    """The entries in each table, over time."""
    busy: list[float] = field(default_factory=list)
    """The share of the machine's processors that was in use, over time."""
    warnings: list[str] = field(default_factory=list)


def run(method: Method, load: Load, setup: Setup, on_progress: Callable[[float], None]) -> Run:
    with (
        tempfile.TemporaryDirectory() as folder,
        Testbed.up(
            _network_for(method, load.topology, setup),
            folder,
            target=setup.target,
            settings=setup.settings,
            controller=method.needs_controller,
        ) as testbed,
    ):
        record = Run(method, load, warnings=testbed.warnings)
        ask_keeper(Folder(testbed.directory).keeper_socket, "introduce")
        try:
            wait_for(_Player(testbed, record, on_progress).play())
        except P4Error as error:
            raise RunError(f"{method.value}: {_last_words(testbed) or error.message}") from None
        if method.needs_controller:
            record.messages["updates"] = _updates_of_the_controller(testbed)
    return record


def _network_for(method: Method, topology: Topology, setup: Setup) -> Topology:
    if method is Method.SOFTWARE:
        switches = {
            name: each
            if each.is_software
            else replace(each, policy={**each.policy, "may_host": False})
            for name, each in topology.switches.items()
        }
        topology = replace(topology, switches=switches)
    is_wanted = method is Method.SOFTWARE or (method is Method.DELEGATE and setup.software)
    has_one = any(switch.is_software for switch in topology.switches.values())
    return with_software_switch(topology) if is_wanted and not has_one else topology


def _last_words(testbed: Testbed) -> str | None:
    """Of a switch that has died."""
    for name, switch in testbed.description["switches"].items():
        if not is_running(switch["pid"]):
            return f"{name} has died: {Folder(testbed.directory).last_line(f'switch-{name}')}"
    return None


class _Player:
    def __init__(self, testbed: Testbed, record: Run, on_progress: Callable[[float], None]) -> None:
        self._testbed, self._record, self._on_progress = testbed, record, on_progress
        self._application = Application(record.load, record.method)

    async def play(self) -> None:
        record, application = self._record, self._application
        key = "address" if record.method.needs_controller else "switch_address"
        specs = {name: self._testbed.switch(name) for name in record.load.topology.switches}
        clients = {name: SwitchClient(s[key], s["device_id"]) for name, s in specs.items()}
        tasks: list[asyncio.Task[None]] = []
        try:
            await application.connect(clients, self._capacities())
            tasks = [asyncio.create_task(each) for each in (application.run(), self._carry())]
            for done in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                done.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*(table.client.close() for table in application.tables.values()))
        record.messages = application.sent

    def _capacities(self) -> dict[str, int]:
        load, method = self._record.load, self._record.method
        if method is Method.UNBOUNDED:
            flows = Counter(hop.switch for hops in load.hops for hop in hops)
            return {name: 2 * flows[name] + 2 for name in load.topology.switches}
        own = {name: switch.capacity or 0 for name, switch in load.topology.switches.items()}
        return {} if method.needs_controller else own

    async def _carry(self) -> None:
        load, pipe = self._record.load, asyncio.subprocess.PIPE
        keeper = str(Folder(self._testbed.directory).keeper_socket)
        hosts = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", traffic.__name__, keeper),
            stdin=pipe,
            stdout=pipe,
            limit=_LONGEST_LINE,
        )
        assert hosts.stdin
        assert hosts.stdout
        addresses = {name: host.address for name, host in load.topology.hosts.items()}
        order = {"addresses": addresses, "protocol": load.protocol, "flows": load.flows}
        hosts.stdin.write(json.dumps(order).encode() + b"\n")
        await hosts.stdout.readline()
        sampling = asyncio.create_task(self._sample())
        try:
            async for line in hosts.stdout:
                if isinstance(news := json.loads(line), int):
                    self._application.end(news)
                else:
                    self._record.results.append(traffic.Result(*news))
        finally:
            sampling.cancel()
        if await hosts.wait() or len(self._record.results) < len(load.flows):
            raise RunError("the hosts' traffic ended early")
        with contextlib.suppress(asyncio.CancelledError):
            await sampling

    async def _sample(self) -> None:
        record, began, (idle, whole) = self._record, time.monotonic(), _processor_ticks()
        while True:
            await asyncio.sleep(_SAMPLE_S)
            used = {name: table.used for name, table in self._application.tables.items()}
            if record.method.needs_controller:
                status = await asyncio.to_thread(self._testbed.status)
                used = {name: each["used"] for name, each in status["switches"].items()}
            record.fill.append((now := time.monotonic() - began, used))
            before, (idle, whole) = (idle, whole), _processor_ticks()
            record.busy.append(1 - (idle - before[0]) / max(1, whole - before[1]))
            self._on_progress(min(1, now / record.load.duration_s))


def _processor_ticks() -> tuple[int, int]:
    """Those that were idle, or went to programs of a lower priority; and all."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    _, nice, _, idle, waiting, *_ = ticks
    return nice + idle + waiting, sum(ticks)


def _updates_of_the_controller(testbed: Testbed) -> int:
    address = testbed.description["controller"]["page"] + "/metrics"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as answer:
        families = text_string_to_metric_families(answer.read().decode())
        samples = (sample for family in families for sample in family.samples)
        return int(sum(s.value for s in samples if s.name == "p4delegate_switch_updates_total"))
