"""The joint planner's CP-SAT model, for one neighbourhood.

For each template and route it decides whether the template goes there, and with how many rules.
Every switch may be both an owner and a host, which is all that cascades need.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from p4delegate.model.fabric import Route
from p4delegate.planning.joint_costs import MOVE, OPENING, Candidate
from p4delegate.planning.solver import Solver, Terms, new_model, total

if TYPE_CHECKING:
    from ortools.sat.python import cp_model

_OVERFLOW = 200.0  # for each rule that admission would have to find a place for
_KILOBIT = 1000


class Offer(NamedTuple):
    candidate: Candidate
    routes: list[Route]
    """The present one first."""


class Decision(NamedTuple):
    candidate: Candidate
    route: Route | None
    rules: int


@dataclass(slots=True)
class FreeCapacity:
    """Free slots by switch, and free bits by link. Either may be negative."""

    tables: dict[str, int]
    links: dict[tuple[str, str], float]

    def on(self, route: Route) -> int:
        """The rules that a route could take."""
        is_full = any(self.links[link] < 0 for link in route.directed_links())
        return min(-1, self.tables[route.remote]) if is_full else self.tables[route.remote]

    def book(self, route: Route, rules: int, bits: float, sign: int = 1) -> None:
        """Accounts for a delegation; or, with a sign of -1, no longer does."""
        self.tables[route.switches[0]] += sign * (rules - 1)
        self.tables[route.remote] -= sign * rules
        for link in route.directed_links():
            self.links[link] -= sign * bits


class _Option(NamedTuple):
    candidate: Candidate
    route: Route
    chosen: cp_model.IntVar
    rules: cp_model.IntVar

    @property
    def is_current(self) -> bool:
        return self.route == self.candidate.outlook.route


def solve_neighbourhood(
    offers: Sequence[Offer], room: FreeCapacity, solver: Solver
) -> list[Decision]:
    """Updates `room`. With no solution in time, it decides nothing."""
    present = [
        (c.outlook.route, c.staying, c.outlook.past_bits) for c, _ in offers if c.outlook.route
    ]
    for delegation in present:
        room.book(*delegation, sign=-1)
    model = new_model()
    by_template = [_offer_routes(model, offer) for offer in offers]
    options = [option for each in by_template for option in each]
    _keep_links_within_capacity(model, options, room)
    costs = [
        *_keep_tables_within_capacity(model, options, room),
        *_detour_costs(model, options),
        *(term for each in by_template for term in _moving_costs(model, each)),
    ]
    solution = solver.minimise(model, costs)
    if solution is None:
        for delegation in present:
            room.book(*delegation)
        return []
    return [d for each in by_template for d in _read_decision(solution, each, room)]


def _offer_routes(model: cp_model.CpModel, offer: Offer) -> list[_Option]:
    """One route at most. The search starts from the present state."""
    candidate, options = offer.candidate, []
    for route in offer.routes:
        option = _Option(
            candidate, route, model.new_bool_var(""), model.new_int_var(0, candidate.size, "")
        )
        model.add(option.rules <= candidate.size * option.chosen)
        model.add_hint(option.chosen, option.is_current)
        options.append(option)
    if len(options) > 1:
        model.add_at_most_one(option.chosen for option in options)
    return options


def _keep_tables_within_capacity(
    model: cp_model.CpModel, options: list[_Option], room: FreeCapacity
) -> Terms:
    """At a price, a table may overflow: a model with no solution would help nobody."""
    use: dict[str, list[tuple[float, cp_model.IntVar]]] = defaultdict(list)
    for _, route, chosen, rules in options:
        use[route.switches[0]] += [(1.0, chosen), (-1.0, rules)]
        use[route.remote].append((1.0, rules))
    for switch, terms in use.items():
        overflow = model.new_int_var(0, max(0, -room.tables[switch]), "")
        model.add(total(terms) - overflow <= room.tables[switch])
        yield _OVERFLOW, overflow


def _keep_links_within_capacity(
    model: cp_model.CpModel, options: list[_Option], room: FreeCapacity
) -> None:
    loads = defaultdict(list)
    for option in options:
        for link in option.route.directed_links():
            loads[link].append(option)
    for link, users in loads.items():
        if (
            sum(each.candidate.size * each.candidate.loud_bits for each in users)
            >= room.links[link]
        ):
            terms = [(1 + each.candidate.quiet_bits / _KILOBIT, each.rules) for each in users]
            model.add(total(terms) <= max(0, int(room.links[link] / _KILOBIT)))


def _detour_costs(model: cp_model.CpModel, options: list[_Option]) -> Terms:
    """The quiet rules go first, so the rest cost extra."""
    for option in options:
        candidate, route, chosen, rules = option
        opening = 0 if option.is_current else OPENING + MOVE * candidate.outlook.rules_now
        yield candidate.cost_of_keeping + opening, chosen
        quiet = candidate.cost_of_hosting(candidate.quiet_bits, route)
        yield quiet, rules
        loud = model.new_int_var(0, candidate.size - candidate.quiet, "")
        model.add(loud >= rules - candidate.quiet * chosen)
        yield (
            min(
                _OVERFLOW / 4,
                candidate.cost_of_hosting(candidate.loud_bits, route) - quiet + MOVE,
            ),
            loud,
        )


def _moving_costs(model: cp_model.CpModel, options: list[_Option]) -> Terms:
    """Rules that are there already, and new ones, come free. Any other number takes moves."""
    candidate = options[0].candidate
    rules = total((1, option.rules) for option in options)
    moved = model.new_int_var(0, max(candidate.size, candidate.staying), "")
    model.add(moved >= rules - candidate.staying - candidate.arriving)
    if candidate.staying:
        model.add(moved >= candidate.staying - rules)
    yield MOVE, moved


def _read_decision(
    solution: cp_model.CpSolver, options: list[_Option], room: FreeCapacity
) -> Iterator[Decision]:
    for candidate, route, chosen, rules in options:
        if solution.value(chosen):
            count = solution.value(rules)
            room.book(route, count, count * candidate.quiet_bits)
            yield Decision(candidate, route, count)
            return
    if options[0].candidate.outlook.is_selected:
        yield Decision(options[0].candidate, None, 0)
