"""Plays a scenario against a live testbed, as an ordinary P4Runtime application."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from finsy.proto import p4r

from p4delegate.errors import InputError, RunError
from p4delegate.model.match import Match
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import Code
from p4delegate.pipeline.built_in_frames import frame_for
from p4delegate.pipeline.program import Program
from p4delegate_testbed.client import Client
from p4delegate_testbed.simulation.scenarios.demand import LAYOUT, Demand
from p4delegate_testbed.testbed import Testbed

_TICK_S = 0.02  # the events of one tick make one batch for each switch
_PACKETS_PER_SAMPLE = 10


@dataclass(slots=True)
class Outcome:
    rules: int = 0
    refused_rules: int = 0
    peak_table_use: dict[str, int] = field(default_factory=dict)
    packets_sent: int = 0
    packets_unchanged: int = 0
    greatest_lag_s: float = 0
    """How far the writes fell behind the scenario's clock."""


class Replay:
    def __init__(self, testbed: Testbed, demand: Demand) -> None:
        ours, theirs = testbed.topology, demand.scenario.topology
        if ours.hosts != theirs.hosts or set(ours.links) != set(theirs.links):
            raise InputError(
                f"the testbed in {testbed.directory} has another topology than the scenario"
            )
        for name in demand.rules:
            with testbed.client(name, election_id=None) as client:
                if not Program.built_in().is_described_by(client.p4info):
                    raise InputError(
                        f"{name} in {testbed.directory} runs a program of its own, and a scenario's"
                        " rules are for the built-in one; use another --dir"
                    )
        self._testbed = testbed
        self._demand = demand
        self._keys = {name: demand.keys(name) for name in demand.rules}
        self._outcome = Outcome(peak_table_use=dict.fromkeys(demand.rules, 0))
        self._installed: dict[int, dict[str, p4r.TableEntry]] = defaultdict(dict)
        self._rng = np.random.default_rng(0)

    def run(self, speed: float, sample_s: float, on_progress: Callable[[float], None]) -> Outcome:
        """Every `sample_s` of the scenario, some flows that have all their rules send a packet."""
        ticks = self._ticks()
        first, last = min(ticks), max(ticks)
        with contextlib.ExitStack() as stack:
            clients = {name: stack.enter_context(self._testbed.client(name)) for name in self._keys}
            began, next_sample = time.monotonic(), first * _TICK_S + sample_s
            for tick, by_switch in sorted(ticks.items()):
                lag = time.monotonic() - began - (tick - first) * _TICK_S / speed
                self._outcome.greatest_lag_s = round(max(self._outcome.greatest_lag_s, lag), 3)
                time.sleep(max(0, -lag))
                for name, events in by_switch.items():
                    self._write(name, clients[name], sorted(events))
                for name, use in self._testbed.status()["switches"].items():
                    peaks = self._outcome.peak_table_use
                    peaks[name] = max(peaks[name], use["used"])
                if tick * _TICK_S >= next_sample:
                    next_sample += sample_s
                    self._send_packets()
                on_progress((tick - first) / max(1, last - first))
        return self._outcome

    def _ticks(self) -> dict[int, dict[str, list[tuple[float, bool, int]]]]:
        """By tick and switch: the time, whether a rule starts, and its index."""
        scenario = self._demand.scenario
        ticks: dict[int, dict[str, list[tuple[float, bool, int]]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for name, rules in self._demand.rules.items():
            for starts, times in (True, scenario.start), (False, scenario.end):
                for index, when in enumerate(times[rules.flow].tolist()):
                    ticks[int(when / _TICK_S)][name].append((when, starts, index))
        return ticks

    def _write(self, switch: str, client: Client, events: list[tuple[float, bool, int]]) -> None:
        rules, updates, flows = self._demand.rules[switch], [], []
        for _, starts, index in events:
            flow = int(rules.flow[index])
            entry: p4r.TableEntry | None
            if starts:
                entry = client.entry(
                    self._fields(switch, index), "forward", int(rules.out_port[index])
                )
                self._installed[flow][switch] = entry
            elif not (entry := self._forget(flow, switch)):
                continue
            kind = messages.INSERT if starts else messages.DELETE
            updates.append(p4r.Update(type=kind, entity=p4r.Entity(table_entry=entry)))
            flows.append(flow)
        for flow, update, error in zip(flows, updates, client.write(updates), strict=True):
            self._outcome.rules += update.type == messages.INSERT
            if error and error.code is Code.RESOURCE_EXHAUSTED:
                self._outcome.refused_rules += 1
                self._forget(flow, switch)
            elif error and error.code is not Code.NOT_FOUND:  # refused earlier in this batch
                raise RunError(f"{switch}: the rule of flow {flow}: {error.message}")

    def _forget(self, flow: int, switch: str) -> p4r.TableEntry | None:
        entry = self._installed[flow].pop(switch, None)
        if not self._installed[flow]:
            del self._installed[flow]
        return entry

    def _fields(self, switch: str, index: int) -> dict[str, int]:
        return {field.name: field.of(Match(self._keys[switch][index])).value for field in LAYOUT}

    def _send_packets(self) -> None:
        scenario, hosts = self._demand.scenario, list(self._demand.scenario.topology.hosts)
        served = [
            f
            for f, at in self._installed.items()
            if len(at) == len(scenario.paths[scenario.path[f]])
        ]
        flows = self._rng.permutation(served)[:_PACKETS_PER_SAMPLE].tolist()
        packets = []
        for flow in flows:
            switch = scenario.paths[scenario.path[flow]][0]
            index = int(np.flatnonzero(self._demand.rules[switch].flow == flow)[0])
            key = {"eth_src": 2 << 40, "eth_dst": 2 << 40 | 1, "ether_type": 0x0800, "ip_proto": 17}
            frame = frame_for(key | self._fields(switch, index), flow.to_bytes(8, "big"))
            packets.append((hosts[scenario.source[flow]], frame))
        for flow, journey in zip(flows, self._testbed.send_all(packets), strict=True):
            self._outcome.packets_sent += 1
            expected = [(hosts[scenario.destination[flow]], journey.sent)]
            self._outcome.packets_unchanged += journey.arrivals == expected
