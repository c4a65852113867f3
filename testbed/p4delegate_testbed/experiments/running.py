"""Runs a scenario's flows, with the built-in application, under one variant at a time."""

import asyncio
import contextlib
import json
import statistics
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from p4delegate.errors import RunError
from p4delegate.p4runtime.blocking import wait_for
from p4delegate.p4runtime.client import SwitchClient
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.experiments import record, traffic
from p4delegate_testbed.experiments.application import Application
from p4delegate_testbed.experiments.choices import Method
from p4delegate_testbed.experiments.load import Load
from p4delegate_testbed.experiments.record import Run
from p4delegate_testbed.experiments.variants import Variant, lack_of_neighbours, network_for
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.keeper_client import ask_keeper
from p4delegate_testbed.network.processes import is_running
from p4delegate_testbed.network.targets import Target
from p4delegate_testbed.testbed import Testbed

_LONGEST_LINE = 1 << 28  # a flow's result is one line, with a latency for each of its messages


@dataclass(frozen=True, slots=True)
class ScenarioWork:
    """A scenario's flows, ready to be run."""

    loads: Mapping[int, Load]
    """The traffic for each repeat, by its seed."""
    target: Target
    software: bool
    """Whether delegation has a software switch as its last resort."""

    def obstacle(self, variant: Variant) -> str | None:
        """Returns why a variant cannot apply to this scenario, or None if it can."""
        topology = next(iter(self.loads.values())).topology
        return lack_of_neighbours(variant.method, topology, software=self.software)

    def run(self, variant: Variant, seed: int, on_progress: Callable[[float], None]) -> Run:
        """Starts a testbed, plays all flows, and returns the measurements."""
        load = self.loads[seed]
        method = variant.method
        with (
            tempfile.TemporaryDirectory() as folder,
            Testbed.up(
                network_for(method, load.topology, software=self.software),
                folder,
                target=self.target,
                settings=variant.settings,
                controller=method.needs_controller,
            ) as testbed,
        ):
            run = Run(variant, load.topology, seed, warnings=testbed.warnings)
            ask_keeper(Folder(testbed.directory).keeper_socket, "introduce")
            player = _Player(testbed, load, run, on_progress)
            try:
                wait_for(player.play())
            except P4Error as error:
                cause = _last_words(testbed) or error.message
                raise RunError(f"{variant.label}: {cause}") from None
            _note_results(load, player.results, run)
            for kind in "packet_ins", "packet_outs", "updates":
                run.figures[kind] = player.application.sent[kind]
            if method.needs_controller:
                run.figures["updates"] = record.controller_count(testbed, "switch_updates")
                run.warnings += record.planner_warnings(testbed, variant)
        return run


def _note_results(load: Load, results: Sequence[traffic.Result], run: Run) -> None:
    """Turns the flows' results into the run's figures and rows."""
    completions_ms = []
    lateness_ms = []
    for result in sorted(results, key=lambda each: each.flow):
        flow = load.flows[result.flow]
        latencies_ms = [each * 1000 for each in result.latencies_s]
        run.latencies_ms += latencies_ms
        run.lags_s.append(result.lag_s)
        if result.completion_s is not None:
            sending_s = flow.sending_times()[-1] - flow.start_s
            completions_ms.append(result.completion_s * 1000)
            lateness_ms.append((result.completion_s - sending_s) * 1000)
        run.details.append(
            {
                "flow": result.flow,
                "src": flow.source,
                "dst": flow.destination,
                "start_s": flow.start_s,
                "sent": flow.messages,
                "delivered": len(latencies_ms),
                "loss_pct": 100 * (1 - len(latencies_ms) / flow.messages),
                "completion_ms": result.completion_s and result.completion_s * 1000,
                "first_latency_ms": latencies_ms[0] if latencies_ms else None,
                "median_latency_ms": statistics.median(latencies_ms) if latencies_ms else None,
            }
        )
    run.figures |= {
        "loss_pct": 100 * (1 - len(run.latencies_ms) / sum(flow.messages for flow in load.flows)),
        "incomplete_flows_pct": 100 * (1 - len(completions_ms) / len(load.flows)),
        "completion_ms_p50": record.percentile(completions_ms, 50),
        "lateness_ms_p99": record.percentile(lateness_ms, 99),
        **run.latency_figures(),
        "peak_entries": run.peak_entries(),
    }


def _last_words(testbed: Testbed) -> str | None:
    """Returns the last line of a switch that has died, if one has."""
    for name, switch in testbed.description["switches"].items():
        if not is_running(switch["pid"]):
            return f"{name} has died: {Folder(testbed.directory).last_line(f'switch-{name}')}"
    return None


class _Player:
    """Runs the built-in application and the hosts' traffic side by side."""

    def __init__(
        self, testbed: Testbed, load: Load, run: Run, on_progress: Callable[[float], None]
    ) -> None:
        self.application = Application(load, run.variant.method)
        self.results: list[traffic.Result] = []
        self._testbed = testbed
        self._load = load
        self._run = run
        self._method = run.variant.method
        self._on_progress = on_progress

    async def play(self) -> None:
        """Returns when every flow has its result."""
        application = self.application
        key = "address" if self._method.needs_controller else "switch_address"
        specs = {name: self._testbed.switch(name) for name in self._load.topology.switches}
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

    def _capacities(self) -> dict[str, int]:
        load = self._load
        if self._method is Method.UNBOUNDED:
            flows = Counter(hop.switch for hops in load.hops for hop in hops)
            return {name: 2 * flows[name] + 2 for name in load.topology.switches}
        own = {name: switch.capacity or 0 for name, switch in load.topology.switches.items()}
        return {} if self._method.needs_controller else own

    async def _carry(self) -> None:
        load = self._load
        pipe = asyncio.subprocess.PIPE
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
                    self.application.end(news)
                else:
                    self.results.append(traffic.Result(*news))
        finally:
            sampling.cancel()
        if await hosts.wait() or len(self.results) < len(load.flows):
            raise RunError("the hosts' traffic ended early")
        with contextlib.suppress(asyncio.CancelledError):
            await sampling

    async def _sample(self) -> None:
        sampler = record.Sampler(self._run)
        while True:
            await asyncio.sleep(record.SAMPLE_S)
            used = {name: table.used for name, table in self.application.tables.items()}
            if self._method.needs_controller:
                used = await asyncio.to_thread(record.entries_in_use, self._testbed)
            self._on_progress(min(1, sampler.note(used) / self._load.duration_s))
