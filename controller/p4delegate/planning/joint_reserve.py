"""Fits the joint planner's decisions to the slots that a switch should keep for its new rules.

A slot that is kept in vain has a quiet rule on a detour. One that is lacking sends a new rule
away, which may turn out loud. So the reserve is as large as the chance variation of the arrivals.
"""

import math

from p4delegate.planning.joint_model import Decision, FreeCapacity
from p4delegate.planning.snapshot import HEADROOM, SwitchOutlook


def with_reserve(
    switch: SwitchOutlook, decisions: list[Decision], room: FreeCapacity, budget: int
) -> list[Decision]:
    """Returns a switch's decisions with more rules away, or fewer, and updates `room`.

    At most `budget` more rules come home. Nothing changes where no new rules are expected, or where
    it does not matter which rules are away.
    """
    if not (switch.arriving and any(each.candidate.has_loud_rules for each in decisions)):
        return decisions
    deviation = round(math.sqrt(switch.arriving))
    # The headroom is set aside in `room` already, and counts towards the reserve.
    surplus = room.tables[switch.name] - max(0, deviation - switch.capacity // HEADROOM)
    fitted = list(decisions)
    # It costs no write to keep a rule at home, so that comes before fetching one.
    for may_fetch in False, True:
        for index, (candidate, route, rules) in enumerate(fitted):
            if route is None:
                continue
            if surplus < 0:
                most = min(candidate.quiet, candidate.staying + candidate.arriving)
                more = max(0, min(-surplus, most - rules, room.on(route)))
            elif may_fetch:
                more = -min(surplus, rules, budget)
                budget += more
            else:
                more = -min(surplus, max(0, rules - candidate.staying))
            surplus += more
            room.tables[switch.name] += more
            room.tables[route.remote] -= more
            fitted[index] = Decision(candidate, route, rules + more)
    return fitted
