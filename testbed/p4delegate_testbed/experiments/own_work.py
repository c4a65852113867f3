"""Runs the user's own program, rules, application and traffic under one variant at a time.

Every variant runs behind the controller, so that the application meets the same P4Runtime and
Thrift servers each time, and may push its program. Only the tables' room differs.
"""

import contextlib
import re
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event
from typing import NamedTuple

from p4delegate.config import BUILT_IN_CAPACITY, ProgramConfig
from p4delegate.errors import InputError, RunError
from p4delegate.from_settings import configured_programs
from p4delegate.output import warn
from p4delegate.p4runtime.status import Code
from p4delegate.pipeline.program import Program
from p4delegate.rules.model import RuleFile
from p4delegate.troubles import troubles
from p4delegate_testbed.experiments import own_application, record
from p4delegate_testbed.experiments.choices import Method
from p4delegate_testbed.experiments.injection import Fate, Packet, inject
from p4delegate_testbed.experiments.pacing import Pacing
from p4delegate_testbed.experiments.record import Run
from p4delegate_testbed.experiments.variants import (
    Variant,
    lack_of_neighbours,
    network_for,
    without_hosting,
)
from p4delegate_testbed.labs.for_controllers import leave_in_build
from p4delegate_testbed.labs.preparing import prepare
from p4delegate_testbed.network.processes import wait_until
from p4delegate_testbed.network.targets import Target
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.topology import software
from p4delegate_testbed.topology.configuring import offline_config
from p4delegate_testbed.topology.model import Switch, Topology

_SETTLING_S = 60  # the longest wait for rules that are being moved before the traffic starts


class CompiledLab(NamedTuple):
    """A lab whose programs and rule files have been read, once for all runs."""

    topology: Topology
    """It has p4c's output as its programs, and names no rule files."""
    files: Mapping[str, ProgramConfig]
    """p4c's output, for each switch that does not run the built-in program."""
    programs: Mapping[str, Program]
    rule_files: Sequence[tuple[str, RuleFile]]
    """Each file, with the switch for those of its rules that name none."""


def compile_lab(lab: Topology, scratch: Path, *, tutorials: bool) -> CompiledLab:
    """Compiles the programs into `scratch`, and reads the lab's rules. Raises `InputError`."""
    prepared = prepare(lab, scratch)
    warn(prepared.warnings)
    files = prepared.programs
    if tutorials:
        leave_in_build(lab, files)
    switches = {
        name: replace(
            switch,
            program=files[name].device_config if name in files else None,
            rule_file=None,
            command_file=None,
        )
        for name, switch in lab.switches.items()
    }
    programs = configured_programs(offline_config(lab, {}, files))
    return CompiledLab(replace(lab, switches=switches), files, programs, prepared.rule_files)


@dataclass(frozen=True, slots=True)
class OwnWork:
    """All that the user has brought, ready to be run."""

    lab: CompiledLab
    application: own_application.Command | None
    pacing: Pacing
    target: Target
    software: bool
    """Whether delegation has a software switch as its last resort."""
    tutorials: bool
    """Whether the switches have the ports and device ids of p4lang/tutorials."""
    logs: Path
    """The folder for the application's output."""

    def obstacle(self, variant: Variant) -> str | None:
        """Returns why a variant cannot apply to this work, or None if it can."""
        if variant.method is Method.EVICT:
            return "only a scenario's built-in application puts an evicted rule back"
        if variant.method is Method.UNBOUNDED or variant.method is Method.REFUSE:
            return None
        if not any(program.tables for program in self.lab.programs.values()):
            return "the program has no table that can be delegated; `p4delegate check` says why"
        try:
            configured_programs(offline_config(self.lab.topology, variant.settings, self.lab.files))
        except InputError as error:
            return str(error)
        return lack_of_neighbours(variant.method, self.lab.topology, software=self.software)

    def run(self, variant: Variant, seed: int, on_progress: Callable[[float], None]) -> Run:
        """Starts a testbed, installs the rules, sends the packets, and returns the measurements."""
        packets = self.pacing.packets(seed)
        with (
            tempfile.TemporaryDirectory() as folder,
            Testbed.up(
                self._network(variant.method),
                folder,
                target=self.target,
                settings=variant.settings,
                tutorials=self.tutorials,
            ) as testbed,
            contextlib.ExitStack() as stack,
        ):
            run = Run(variant, self.lab.topology, seed, warnings=testbed.warnings)
            # The controller does not count the refusals of tables that it passes through.
            uncounted = self._load_rules(testbed, run) - _refused_rules(testbed)
            application = None
            if self.application:
                name = re.sub(r"\W+", "-", f"{variant.label} {seed}")
                log = self.logs / f"{name}.log"
                application = stack.enter_context(
                    own_application.started(self.application, testbed, log)
                )
                _check_application(application, testbed, run)
            _wait_for_layout(testbed, variant)
            fates = _send(testbed, packets, run, on_progress)
            if application:
                _check_application(application, testbed, run)
            _note_fates(packets, fates, run)
            run.figures["refused_rules"] = uncounted + _refused_rules(testbed)
            _note_tables(testbed, run)
        return run

    def _network(self, method: Method) -> Topology:
        if method in (Method.DELEGATE, Method.SOFTWARE):
            return network_for(method, self.lab.topology, software=self.software)
        lab = without_hosting(self.lab.topology, spares_software=False)
        switches = {}
        for name, switch in lab.switches.items():
            if method is Method.REFUSE:
                switches[name] = self._with_spare_slots(name, switch)
            else:
                ample = self._ample_capacity()
                switches[name] = replace(switch, capacity=ample, table_capacities={})
        return replace(lab, switches=switches)

    def _with_spare_slots(self, name: str, switch: Switch) -> Switch:
        """Returns the switch with tables that take as many rules as a bare switch's would.

        The controller keeps a slot free in each table that another switch has too.
        """
        program = self.lab.programs[name]
        others = [each for other, each in self.lab.programs.items() if other != name]
        if not others:
            return switch
        # The user's own figures also bound the tables of a program that is still to be pushed.
        sizes = {table: size + 1 for table, size in switch.table_capacities.items()}
        for number, size in program.capacities(switch.given_capacity).items():
            table = program.tables[number]
            sizes[table.visible.name] = size + any(table.key in each.by_key for each in others)
        capacity = switch.capacity + 1 if switch.capacity else None
        return replace(switch, capacity=capacity, table_capacities=sizes)

    def _ample_capacity(self) -> int:
        """Returns room for all files' rules, and for a software switch's worth of others."""
        in_files = sum(len(file.rules) for _, file in self.lab.rule_files)
        return in_files + (software.CAPACITY if self.application else BUILT_IN_CAPACITY)

    def _load_rules(self, testbed: Testbed, run: Run) -> int:
        """Writes the rule files, and returns how many rules found no room.

        Any other refusal raises `RunError`.
        """
        without_room = 0
        for switch, file in self.lab.rule_files:
            for refusal in testbed.load(file, switch):
                if refusal.error.code is Code.UNIMPLEMENTED:
                    run.warnings.append(str(refusal))
                elif refusal.error.code is Code.RESOURCE_EXHAUSTED:
                    without_room += 1
                else:
                    raise RunError(f"{run.variant.label}: a rule was refused: {refusal}")
        return without_room


def _send(
    testbed: Testbed, packets: Sequence[Packet], run: Run, on_progress: Callable[[float], None]
) -> list[Fate]:
    """Sends the packets, while another thread samples the tables."""
    is_over = Event()
    duration_s = max(packets[-1].time_s, record.SAMPLE_S)

    def sample() -> None:
        sampler = record.Sampler(run)
        run.fill.append((0, record.entries_in_use(testbed)))
        while not is_over.wait(record.SAMPLE_S):
            on_progress(min(1, sampler.note(record.entries_in_use(testbed)) / duration_s))
        sampler.note(record.entries_in_use(testbed))

    with ThreadPoolExecutor(1) as pool:
        sampling = pool.submit(sample)
        try:
            fates = inject(testbed, packets)
        finally:
            is_over.set()
        sampling.result()
    return fates


def _note_fates(packets: Sequence[Packet], fates: Sequence[Fate], run: Run) -> None:
    for number, (packet, fate) in enumerate(zip(packets, fates, strict=True), 1):
        latency_ms = fate.arrivals[0].latency_s * 1000 if fate.arrivals else None
        if latency_ms is not None:
            run.latencies_ms.append(latency_ms)
        run.outcomes.append(fate.outcome())
        run.lags_s.append(fate.lag_s)
        run.details.append(
            {
                "packet": number,
                "time_s": packet.time_s,
                "src": packet.host,
                "received_by": " ".join(sorted(each.host for each in fate.arrivals)),
                "latency_ms": latency_ms,
            }
        )
    run.figures["loss_pct"] = 100 * (1 - len(run.latencies_ms) / len(fates))
    run.figures |= run.latency_figures()
    if not run.latencies_ms:
        run.warnings.append(
            f"{run.variant.label}: no packet reached a host; check the rules, and where it enters"
        )


def _check_application(
    application: own_application.RunningApplication, testbed: Testbed, run: Run
) -> None:
    """Raises `RunError` if the application has failed, unless a full table may be the cause."""
    if failure := application.failure():
        message = f"{run.variant.label}: {failure}"
        if not _refused_rules(testbed):
            raise RunError(message)
        run.warnings.append(message)


def _wait_for_layout(testbed: Testbed, variant: Variant) -> None:
    """Gives the planner a period to see the rules that are there, and waits for its moves."""

    def is_still() -> bool:
        switches = testbed.status()["switches"].values()
        return not any(use["is_moving"] for each in switches for use in each["tables"].values())

    if testbed.status()["delegations"]:
        time.sleep(min(variant.settings["period_s"], _SETTLING_S))
        wait_until(is_still, _SETTLING_S)


def _refused_rules(testbed: Testbed) -> int:
    return sum(each["refused"] for each in testbed.status()["switches"].values())


def _note_tables(testbed: Testbed, run: Run) -> None:
    status = testbed.status()
    label = run.variant.label
    run.figures["remote_rules"] = sum(each["hosted"] for each in status["switches"].values())
    run.figures["peak_entries"] = run.peak_entries()
    run.figures["updates"] = record.controller_count(testbed, "switch_updates")
    run.warnings += record.planner_warnings(testbed, run.variant)
    if run.variant.method is not Method.REFUSE:
        run.warnings += [f"{label}: {trouble}" for trouble in troubles(status)]
    if run.variant.method is Method.UNBOUNDED and run.figures["refused_rules"]:
        run.warnings.append(
            f"{label}: a table that is not delegated, or even a very large one, was full"
        )
