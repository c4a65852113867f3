"""RS-Alloc, the paper's second step: a remote switch for each selected template, in each slot."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ortools.sat.python import cp_model

from p4delegate.model.fabric import Route
from p4delegate.planning.snapshot import Snapshot, TemplateOutlook
from p4delegate.planning.solver import (
    BITS_PER_LINK_UNIT,
    RULES_PER_CONTROL_UNIT,
    Solver,
    Terms,
    Weights,
    total,
)

UNPLACED_COST = 10_000
"""For a slot in which a job has no remote switch. It keeps the model feasible."""
_DELAY_COST = 1  # for a millisecond, as for an empty table; the paper's links have no delays

Schedule = tuple[Route | None, ...]
"""A job's route in each slot."""


class _Option(NamedTuple):
    """One job on one route, or on none, in one slot."""

    job: TemplateOutlook
    slot: int
    route: Route | None
    chosen: cp_model.IntVar


_Options = list[list[dict[Route | None, _Option]]]  # by job, slot and route


@dataclass(frozen=True, slots=True)
class RsAlloc:
    weights: Weights
    solver: Solver

    def allocate(
        self, snapshot: Snapshot, jobs: Sequence[TemplateOutlook]
    ) -> list[Schedule] | None:
        """A schedule for each job; None if the solver found nothing in time."""
        if not jobs:
            return []
        room = _table_room(snapshot, jobs)
        model = cp_model.CpModel()
        options = [_offer_routes(model, snapshot, room, job) for job in jobs]
        _give_each_job_one_place(model, options)
        _keep_remote_tables_within_capacity(model, options, room)
        _keep_links_within_capacity(model, options, snapshot)
        costs = [*self._hosting_costs(options, room, snapshot), *self._moving_costs(model, options)]
        solution = self.solver.minimise(model, costs)
        if solution is None:
            return None
        return [
            tuple(o.route for slot in slots for o in slot.values() if solution.value(o.chosen))
            for slots in options
        ]

    def _hosting_costs(
        self, options: _Options, room: dict[str, list[int]], snapshot: Snapshot
    ) -> Terms:
        """Prefers the least delay, the most room left, and the emptiest link."""
        for job, slot, route, chosen in _flatten(options):
            if route is None:
                yield UNPLACED_COST, chosen
                continue
            room_left = room[route.remote][slot] - job.remote_rules[slot]
            bits_left = _link_room(snapshot, route, slot) - job.remote_bits[slot]
            table = self.weights.table * room_left / snapshot.peak_rules
            link = self.weights.link * bits_left / BITS_PER_LINK_UNIT
            delay = route.delay_ms - snapshot.switches[job.template.owner].routes[0].delay_ms
            yield min(UNPLACED_COST / 2, _DELAY_COST * delay) - table - link, chosen

    def _moving_costs(self, model: cp_model.CpModel, options: _Options) -> Terms:
        """A job that changes place is deleted from the old one and written to the new one."""
        for slots in options:
            job = slots[0][None].job
            rules = job.rules_now, *job.remote_rules
            for slot, by_route in enumerate(slots):
                moves = model.new_bool_var("")
                for route, option in by_route.items():
                    if slot > 0 and route in slots[slot - 1]:
                        model.add_bool_or([~option.chosen, slots[slot - 1][route].chosen, moves])
                    elif slot > 0 or not job.is_selected or route != job.route:
                        model.add_implication(option.chosen, moves)
                messages = rules[slot] + rules[slot + 1]
                yield self.weights.control * messages / RULES_PER_CONTROL_UNIT, moves


def _table_room(snapshot: Snapshot, jobs: Sequence[TemplateOutlook]) -> dict[str, list[int]]:
    """A switch that delegates has no room for others."""
    owners = {job.template.owner for job in jobs}
    return {
        name: [
            0 if name in owners else max(0, switch.capacity - math.ceil(demand))
            for demand in switch.demand
        ]
        for name, switch in snapshot.switches.items()
    }


def _link_room(snapshot: Snapshot, route: Route, slot: int) -> float:
    return min(snapshot.link_room[link][slot] for link in route.directed_links())


def _offer_routes(
    model: cp_model.CpModel, snapshot: Snapshot, room: dict[str, list[int]], job: TemplateOutlook
) -> list[dict[Route | None, _Option]]:
    """In each slot, the routes on which the job would fit if it were alone."""
    routes = snapshot.switches[job.template.owner].routes
    return [
        {
            route: _Option(job, slot, route, model.new_bool_var(""))
            for route in (*routes, None)
            if route is None
            or (
                round(rules) <= room[route.remote][slot]
                and bits <= _link_room(snapshot, route, slot)
            )
        }
        for slot, (rules, bits) in enumerate(zip(job.remote_rules, job.remote_bits, strict=True))
    ]


def _flatten(options: _Options) -> Iterator[_Option]:
    return (option for slots in options for by_route in slots for option in by_route.values())


def _give_each_job_one_place(model: cp_model.CpModel, options: _Options) -> None:
    for slots in options:
        for by_route in slots:
            model.add_exactly_one(option.chosen for option in by_route.values())


def _keep_remote_tables_within_capacity(
    model: cp_model.CpModel, options: _Options, room: dict[str, list[int]]
) -> None:
    guests = defaultdict(list)
    for job, slot, route, chosen in _flatten(options):
        if route is not None:
            guests[route.remote, slot].append((job.remote_rules[slot], chosen))
    for (remote, slot), terms in guests.items():
        if sum(round(rules) for rules, _ in terms) > room[remote][slot]:
            model.add(total(terms) <= room[remote][slot])


def _keep_links_within_capacity(
    model: cp_model.CpModel, options: _Options, snapshot: Snapshot
) -> None:
    detours = defaultdict(list)
    for job, slot, route, chosen in _flatten(options):
        for link in route.directed_links() if route else ():
            detours[link, slot].append((job.remote_bits[slot], chosen))
    for (link, slot), terms in detours.items():
        if sum(bits for bits, _ in terms) > snapshot.link_room[link][slot]:
            model.add(total(terms) <= round(snapshot.link_room[link][slot]))
