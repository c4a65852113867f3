"""The paper's algorithm: select templates switch by switch, then find them remote switches."""

from dataclasses import dataclass
from typing import Protocol

from p4delegate.planning.rs_alloc import RsAlloc
from p4delegate.planning.snapshot import (
    Assignment,
    Plan,
    Snapshot,
    SwitchOutlook,
    TemplateOutlook,
)
from p4delegate.planning.solver import Solver


class Selector(Protocol):
    def select(self, switch: SwitchOutlook, peak_rules: int) -> list[TemplateOutlook]: ...


@dataclass(frozen=True, slots=True)
class TwoStepPlanner:
    selector: Selector
    allocator: RsAlloc
    solver: Solver
    """The one that both steps use."""

    def plan(self, snapshot: Snapshot) -> Plan:
        self.solver.seconds = 0
        pressed = [switch for switch in snapshot.switches.values() if switch.templates]
        jobs = [job for s in pressed for job in self.selector.select(s, snapshot.peak_rules)]
        schedules = self.allocator.allocate(snapshot, jobs)
        if schedules is None:
            return Plan(solving_s=self.solver.seconds)
        routes = {job.template: route for job, (route, *_) in zip(jobs, schedules, strict=True)}
        recalled = [
            Assignment(outlook.template, None)
            for switch in pressed
            for outlook in switch.templates
            if outlook.is_selected and outlook.template not in routes
        ]
        placed = [Assignment(template, route) for template, route in routes.items() if route]
        unplaced = [template for template, route in routes.items() if route is None]
        return Plan((*recalled, *placed), tuple(unplaced), self.solver.seconds)
