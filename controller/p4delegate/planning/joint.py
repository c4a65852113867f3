"""The joint planner: templates and remote switches are chosen together, neighbourhood by
neighbourhood. It leaves bursts to admission, and works on what makes those cheap.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from p4delegate.model.fabric import HOP_MS, Route
from p4delegate.planning.joint_costs import Costs
from p4delegate.planning.joint_model import Decision, FreeCapacity, Offer, solve_neighbourhood
from p4delegate.planning.joint_reserve import with_reserve
from p4delegate.planning.snapshot import (
    HEADROOM,
    LARGEST_MOVE,
    Assignment,
    Exchange,
    Plan,
    Snapshot,
    SwitchOutlook,
)
from p4delegate.planning.solver import Solver

_TEMPLATES_PER_MODEL = 24
_ROUTES_PER_TEMPLATE = 2
# This fraction of a table may always move in a period; more, if no new rules would be held up.
_BUSY_BUDGET = 256
_IDLE_BUDGET = 4
_PERIODS_SAVED = 60  # of earnings, at most
_LARGEST_WITHDRAWAL = 1  # in periods' earnings


@dataclass(slots=True)
class JointPlanner:
    link_weight: float
    move_budget: float
    solver: Solver
    _saved_moves: float = field(default=0, init=False)

    def plan(self, snapshot: Snapshot) -> Plan:
        self.solver.seconds = 0
        room = _room(snapshot)
        costs = Costs(self.link_weight, snapshot.period_s)
        owners = [switch for switch in snapshot.switches.values() if switch.templates]
        owners.sort(key=lambda switch: room.tables[switch.name])
        decisions = defaultdict(list)
        for offers in _neighbourhoods(_offers(switch, costs, room) for switch in owners):
            for decision in solve_neighbourhood(offers, room, self.solver):
                decisions[decision.candidate.outlook.template.owner].append(decision)
        # The whole network earns the budget, and those that delegate most get most of it.
        arriving = sum(switch.arriving for switch in snapshot.switches.values())
        budget = self._budget(self.move_budget * arriving, is_needed=bool(decisions))
        shares = {name: sum(each.rules + 1 for each in its) for name, its in decisions.items()}
        per_share = budget / max(1, sum(shares.values()))
        assignments: list[Assignment] = []
        for name, its in decisions.items():
            switch = snapshot.switches[name]
            least = 2 + switch.capacity // (_BUSY_BUDGET if switch.arriving else _IDLE_BUDGET)
            earned = max(least, round(per_share * shares[name]))
            excess = max(0, -room.tables[name] - switch.capacity // HEADROOM)
            moves = min(earned, LARGEST_MOVE)
            assignments += _assignments(with_reserve(switch, its, room, moves), moves, excess)
        # Rules that leave home make the room for those that come back.
        assignments.sort(key=lambda each: -each.exchange.send if each.exchange else -math.inf)
        return Plan(tuple(assignments), solving_s=self.solver.seconds)

    def _budget(self, earned: float, *, is_needed: bool) -> float:
        """What is earned while no switch delegates is saved for the next overload."""
        if not is_needed:
            self._saved_moves = min(self._saved_moves + earned, _PERIODS_SAVED * earned)
            return 0
        withdrawn = min(self._saved_moves, _LARGEST_WITHDRAWAL * earned)
        self._saved_moves -= withdrawn
        return earned + withdrawn


def _room(snapshot: Snapshot) -> FreeCapacity:
    """What would be free at the end of the coming period, if all delegations stayed as they are."""
    room = FreeCapacity(
        {
            name: switch.capacity - switch.capacity // HEADROOM - round(switch.demand[0])
            for name, switch in snapshot.switches.items()
        },
        {link: bits[0] for link, bits in snapshot.link_room.items()},
    )
    for switch in snapshot.switches.values():
        for each in switch.templates:
            if each.route:
                room.book(each.route, round(each.staying), each.past_bits)
    return room


def _offers(switch: SwitchOutlook, costs: Costs, room: FreeCapacity) -> list[Offer]:
    """Its delegations, and as many free templates as it may need, each with a few routes."""
    hop_cost = min((route.cost / route.hops for route in switch.routes), default=HOP_MS)
    candidates = [costs.of(each, hop_cost) for each in switch.templates]
    selected = [each for each in candidates if each.outlook.route]
    free = sorted(
        (each for each in candidates if not each.outlook.route), key=lambda c: c.quiet_bits
    )
    lacking = -room.tables[switch.name]
    for each in selected:
        assert each.outlook.route
        spare = min(each.quiet - each.staying, max(0, room.on(each.outlook.route)))
        lacking -= spare if each.has_loud_rules else max(0, spare)

    offers = []
    promised = dict[str, int]()

    def best_routes(rules: int) -> list[Route]:
        def left(route: Route) -> int:
            return room.on(route) - promised.get(route.remote, 0)

        roomy = sorted(
            (r for r in switch.routes if left(r) >= rules), key=lambda r: (r.cost, -left(r))
        )
        return roomy[:_ROUTES_PER_TEMPLATE]

    for each in free:
        routes = best_routes(max(2, each.quiet // 4)) if lacking > 0 else []
        if routes:
            share = min(each.quiet, room.on(routes[0]) - promised.get(routes[0].remote, 0))
            promised[routes[0].remote] = promised.get(routes[0].remote, 0) + share
            lacking -= share
            offers.append(Offer(each, routes))
    for each in selected:
        current = each.outlook.route
        assert current
        is_cramped = room.on(current) < 0 or (
            lacking > 0 and room.on(current) < each.quiet - each.staying
        )
        may_go = (is_cramped or current.cost > hop_cost) and each.outlook.rules_now <= LARGEST_MOVE
        others = best_routes(each.outlook.rules_now + 1) if may_go else []
        better = [r for r in others if r != current and (is_cramped or r.cost < current.cost)]
        offers.append(Offer(each, [current, *better[:1]]))
    return offers


def _neighbourhoods(offers_by_switch: Iterator[list[Offer]]) -> Iterator[list[Offer]]:
    """Switches that could use the same table share a model, as long as that stays small."""
    groups: list[tuple[set[str], list[Offer]]] = []
    for offers in filter(None, offers_by_switch):
        tables = {
            name
            for offer in offers
            for route in offer.routes
            for name in (route.switches[0], route.remote)
        }
        for their_tables, theirs in groups:
            if their_tables & tables and len(theirs) + len(offers) <= _TEMPLATES_PER_MODEL:
                their_tables |= tables
                theirs += offers
                break
        else:
            groups.append((tables, offers))
    return (offers for _, offers in groups)


def _assignments(decisions: list[Decision], budget: int, excess: int) -> Iterator[Assignment]:
    """Yields those of one switch. Optional moves stay within the budget, elephants coming first.

    The rest moves quiet rules out ahead of time, instead of new ones that may turn out loud. The
    decisions overfill the table by `excess`. That many stay away, since each would only be swapped.
    """
    kept = [(candidate, route, rules) for candidate, route, rules in decisions if route]
    sends = [max(0, rules - each.staying - each.arriving) for each, _, rules in kept]
    budget = max(budget // 2, budget - sum(sends))
    fetches = []
    for candidate, route, _ in kept:
        fetches.append(min(budget // 2, candidate.elephants(route)))
        budget -= 2 * fetches[-1]  # a quiet rule takes each one's place
    for (candidate, route, rules), send, elephants in zip(kept, sends, fetches, strict=True):
        left_away = min(excess, max(0, candidate.staying - rules))
        excess -= left_away
        fetch = max(candidate.staying - rules - left_away, elephants)
        newcomers = max(0, rules - candidate.staying - send) if candidate.has_loud_rules else 0
        credit = min(budget, newcomers)
        budget -= credit
        counts = min(send, LARGEST_MOVE), min(fetch, LARGEST_MOVE), credit
        yield Assignment(
            candidate.outlook.template, route, Exchange(*counts, candidate.quiet_limit)
        )
    yield from (
        Assignment(each.outlook.template, None) for each, route, _ in decisions if not route
    )
