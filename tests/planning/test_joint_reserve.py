"""How many rules the joint planner keeps away while new ones come, and which it exchanges."""

import pytest

from p4delegate.model.fabric import Route
from p4delegate.model.match import EVERYTHING
from p4delegate.planning.joint_costs import Costs
from p4delegate.planning.joint_model import Decision, FreeCapacity
from p4delegate.planning.joint_reserve import with_reserve
from p4delegate.planning.snapshot import SwitchOutlook, Template, TemplateOutlook

ROUTE = Route(("a", "b"), (1,))


def candidate(arriving, link_weight=1):
    """Of its 40 remote rules, three are four times as loud as the rest. The elephants are home."""
    outlook = TemplateOutlook(
        Template("a", EVERYTHING, 1),
        ROUTE,
        rules_now=40,
        staying=40,
        staying_at_home=100,
        arriving=arriving,
        away_bits=(2e4,) * 37 + (8e4,) * 3,
        home_bits=(2e4,) * 80 + (2e6,) * 20,
        typical_bits=3e5,
    )
    return Costs(link_weight, 1).of(outlook)


@pytest.mark.parametrize(
    ("arriving", "free_at_home", "free_away", "budget", "away"),
    [
        (100, 0, 50, 50, 50),
        (100, 0, 4, 50, 44),
        (100, 10, 50, 50, 40),
        (100, 25, 50, 50, 25),
        (100, 25, 50, 5, 35),
        (0, 25, 50, 50, 40),
    ],
)
def test_a_hundred_arrivals_get_ten_spare_slots(arriving, free_at_home, free_away, budget, away):
    switch = SwitchOutlook("a", 100, (140,), arriving=arriving)
    room = FreeCapacity({"a": free_at_home, "b": free_away}, {("a", "b"): 1e9, ("b", "a"): 1e9})

    (fitted,) = with_reserve(switch, [Decision(candidate(arriving), ROUTE, 40)], room, budget)

    assert fitted.rules == away
    assert room.tables == {"a": free_at_home + away - 40, "b": free_away - away + 40}


@pytest.mark.parametrize(("arriving", "link_weight", "count"), [(9, 1, 3), (0, 1, 0), (9, 0, 0)])
def test_louder_rules_below_the_mean_are_exchanged_while_rules_come(arriving, link_weight, count):
    assert candidate(arriving, link_weight).elephants(ROUTE) == count
