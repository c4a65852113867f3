"""Runs a scenario through the live controller's core."""

import gc
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from p4delegate.config import ControllerConfig
from p4delegate.core.events import Core, DelegatedTable, Outcome, Update
from p4delegate.core.instant import InstantDriver
from p4delegate.errors import InputError
from p4delegate.from_settings import (
    configured_links,
    core_options,
    fabric_of,
    make_planner,
    template_scheme,
)
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule
from p4delegate.model.writes import Op
from p4delegate.p4runtime.notation import parse_matches
from p4delegate.pipeline import built_in_frames
from p4delegate.planning.forecast import SHORTEST_SAMPLE, TrendForecaster
from p4delegate.settings import PAPER_PLANNERS, PlanningSettings
from p4delegate_testbed.simulation.choices import Accounting, Forecast
from p4delegate_testbed.simulation.metrics import TABLE, Recorder
from p4delegate_testbed.simulation.oracle import OracleForecaster
from p4delegate_testbed.simulation.scenarios.demand import LAYOUT, Demand
from p4delegate_testbed.topology.configuring import offline_config

_ACTION = Action(0)  # the core does not look inside
_WHOLE_KEY = (1 << LAYOUT.width) - 1


@dataclass(frozen=True, slots=True)
class Method:
    settings: PlanningSettings
    forecast: Forecast = Forecast.TREND
    accounting: Accounting = Accounting.STRICT

    @property
    def effective_settings(self) -> PlanningSettings:
        """The paper's planners get the paper's templates, unless the user chose others."""
        settings = self.settings
        if settings.planner in PAPER_PLANNERS and "templates" not in settings.model_fields_set:
            return settings.model_copy(update={"templates": "ports"})
        return settings


class Simulation:
    def __init__(
        self, demand: Demand, capacity: int, method: Method, log: TextIO | None = None
    ) -> None:
        """`capacity` is for the switches that have none of their own."""
        settings, topology = method.effective_settings, demand.scenario.topology
        if demand.period_s != settings.period_s:
            demand = Demand(demand.scenario, settings.period_s)
        self._demand = demand
        self._flow_of_rule: dict[int, int] = {}
        self.recorder = Recorder(demand, capacity, self._flow_of_rule, log)
        capacities, self._oracle = self.recorder.capacities, None
        if method.forecast == Forecast.ORACLE:
            self._oracle = OracleForecaster(demand, settings.look_ahead, self._flow_of_rule)
        # These planners count on admission, so their refusals stand for the backup switch.
        is_bounded = method.accounting == Accounting.STRICT or settings.planner in ("joint", "none")
        options = replace(core_options(settings), bounded_tables=is_bounded, has_shortcuts=False)
        config = offline_config(topology, {}, {})
        if config.delegate is not None and not any(
            name.rpartition(".")[2] == TABLE for name in config.delegate
        ):
            raise InputError(f"delegate: the topology leaves out {TABLE}, a scenario's only table")
        table = DelegatedTable(
            capacities,
            self._oracle or TrendForecaster(settings.look_ahead),
            [(field, "ternary") for field in LAYOUT],
            template_scheme(settings, LAYOUT),
            _pins(config),
        )
        self._core = Core(fabric_of(config, configured_links(config)), options, {TABLE: table})
        self._planner = make_planner(settings)
        self._driver = InstantDriver(self._core, self._record_moves)
        self._slot_began = 0.0
        self._unrated_since: dict[str, dict[int, float]] = {name: {} for name in demand.rules}
        """By switch: when each rule came whose traffic has not been measured yet."""
        # With no bound and no need to learn, a rule matters only near its own switch's overload.
        can_skip = (
            self._oracle and not is_bounded and not log and settings.planner in PAPER_PLANNERS
        )
        self._simulated = {
            name: self._near_overload(name, capacities[name], settings.look_ahead)
            if can_skip
            else np.ones(len(rules.flow), dtype=bool)
            for name, rules in demand.rules.items()
        }
        self._left_out = {
            n: demand.alive(r.flow[~self._simulated[n]]) for n, r in demand.rules.items()
        }

    def run(self, on_progress: Callable[[float], None] = lambda _: None) -> Recorder:
        """`on_progress` is told the share that is done."""
        demand, placed = self._demand, dict[int, Rule]()
        slot = int(demand.first_slot.min())
        gc.disable()  # it would walk all the live rules again and again, to find next to nothing
        try:
            self._start_slot(slot)
            for now, its_slot, number, switch, flow, key in self._events():
                while slot < its_slot:
                    slot += 1
                    self._start_slot(slot)
                    on_progress(slot / demand.slots)
                if key is not None and (rule := self._insert(now, switch, flow, key)):
                    placed[number] = rule
                elif number in placed:
                    self._delete(now, switch, placed.pop(number))
            for last in range(slot + 1, demand.slots + 1):
                self._start_slot(last)
        finally:
            gc.enable()
        return self.recorder

    def _events(self) -> Iterator[tuple[float, int, int, str, int, int | None]]:
        """Time, slot, the rule's number, switch, flow, and its key if it starts. Ends go first."""
        demand, scenario = self._demand, self._demand.scenario
        names = [name for name, kept in self._simulated.items() if kept.any()]
        if not names:
            return
        keys = [k for n in names for k in compress(demand.keys(n), self._simulated[n].tolist())]
        flows = np.concatenate([demand.rules[n].flow[self._simulated[n]] for n in names])
        switches = np.repeat(
            np.array(names, dtype=object), [self._simulated[n].sum() for n in names]
        )
        times = np.concatenate([scenario.end[flows], scenario.start[flows]])
        slots = np.concatenate([demand.end_slot[flows], demand.first_slot[flows]])
        order = np.argsort(times, kind="stable")
        for part in np.array_split(order, len(order) // 10_000 + 1):
            starts, numbers = np.divmod(part, len(flows))
            columns = times[part], slots[part], numbers, switches[numbers], flows[numbers], starts
            for now, slot, number, switch, flow, is_start in zip(
                *(c.tolist() for c in columns), strict=True
            ):
                yield now, slot, number, switch, flow, keys[number] if is_start else None

    def _insert(self, now: float, switch: str, flow: int, key: int) -> Rule | None:
        update = Update(Op.INSERT, Match(key, _WHOLE_KEY), 1, _ACTION)
        _, steps, (rule,), _ = self._core.write(TABLE, switch, [update])
        if not isinstance(rule, Rule):
            self.recorder.record(now, steps, own_writes=0)  # rules may have moved in vain
            self.recorder.refuse(now, switch, flow)
            return None
        self._flow_of_rule[rule.id] = flow
        self._unrated_since[switch][rule.id] = now
        self.recorder.record(now, steps, own_writes=1)
        self.recorder.note_peak(steps[-1], self._core.view)
        return rule

    def _delete(self, now: float, switch: str, rule: Rule) -> None:
        outcome = self._core.write(TABLE, switch, [Update(Op.DELETE, rule.match, rule.priority)])
        self.recorder.record(now, outcome.steps, own_writes=1)
        del self._flow_of_rule[rule.id]
        self._unrated_since[switch].pop(rule.id, None)

    def _record_moves(self, outcome: Outcome) -> None:
        self.recorder.record(self._slot_began, outcome.steps, own_writes=0)

    def _start_slot(self, slot: int) -> None:
        core = self._core
        recorder = self.recorder
        self._slot_began = slot * self._demand.period_s
        if slot > 0:
            recorder.end_slot(slot - 1, core.view, self._left_out)
        if self._oracle:
            self._oracle.slot = slot
        link_bits = self._read_counters(slot)
        self._driver.converge()

        began = time.perf_counter()
        core.end_period(link_bits)
        snapshot = core.view.snapshot(TABLE)
        plan = self._planner.plan(snapshot)
        if any(switch.templates for switch in snapshot.switches.values()):
            recorder.plan_s.append(time.perf_counter() - began)
            recorder.solving_s.append(plan.solving_s)
        self._driver.finish_period({TABLE: plan})

    def _read_counters(self, slot: int) -> dict[tuple[str, str], float]:
        """Tells the core the rates of new rules, and returns what each link has carried."""
        period_s = self._demand.period_s
        rates = self.recorder.rates
        latest = self._slot_began - SHORTEST_SAMPLE * period_s
        for switch, unrated in self._unrated_since.items():
            if rated := [rule_id for rule_id, since in unrated.items() if since < latest]:
                by_rule = {n: rates[self._flow_of_rule[n]] * period_s for n in rated}
                self._core.measure(TABLE, switch, by_rule, rated[-1])
            for rule_id in rated:
                del unrated[rule_id]
        links = {
            link: float(bits[slot - 1]) * (slot > 0)
            for link, bits in self._demand.link_bits.items()
        }
        for link, bits in self._core.view.detour_bits().items():
            if link in links:
                links[link] += bits
        return links

    def _near_overload(self, switch: str, capacity: int, look_ahead: int) -> NDArray[np.bool_]:
        demand = self._demand
        overloaded = np.flatnonzero(demand.raw[switch] > capacity)
        flows = demand.rules[switch].flow
        if len(overloaded) == 0:
            return np.zeros(len(flows), dtype=bool)
        begin, end = int(overloaded[0]) - 2 * look_ahead, int(overloaded[-1]) + 2 * look_ahead
        return (demand.end_slot[flows] >= begin) & (demand.first_slot[flows] <= end)


def _pins(config: ControllerConfig) -> dict[str, tuple[Match, ...]]:
    """No flow's rule is inside a pin that tests a field which those rules leave open."""
    pins = {}
    for name, switch in config.switches.items():
        parse_matches(built_in_frames.LAYOUT, switch.pinned, place := f"switches.{name}.pinned")
        usable = [pin for pin in switch.pinned if all(field in LAYOUT for field in pin)]
        pins[name] = parse_matches(LAYOUT, usable, place)
    return pins
