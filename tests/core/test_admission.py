import random

import pytest

from p4delegate.core.script import AggregationEntry
from p4delegate.model.match import KeyLayout, Match
from p4delegate.planning.templates import IngressPorts
from tests.support.paper_network import PaperNetwork, star

LAYOUT = KeyLayout([("in_port", 3), ("address", 12)])


def flow(port, number):
    return LAYOUT.match(in_port=port, address=number)


def fill(network, matches, switch="s1"):
    """The number of rules taken before the first refusal."""
    return next(
        (n for n, m in enumerate(matches) if not network.insert(switch, m, 1)), len(matches)
    )


@pytest.mark.parametrize("order", ["in turn", "port by port", "shuffled", "one port"])
def test_a_star_fills_up_nearly_to_the_last_slot_with_one_detour_at_most(order):
    matches = [flow(0 if order == "one port" else n % 4, n) for n in range(400)]
    if order == "port by port":
        matches.sort()
    elif order == "shuffled":
        random.Random(0).shuffle(matches)
    network = PaperNetwork(star(100))

    taken = fill(network, matches)

    assert taken >= 380
    assert max(len(network.journey("s1", m.value).layers_taken) for m in matches) == 1


def test_with_the_papers_templates_a_rule_without_an_ingress_port_stays_at_home():
    network = PaperNetwork(star(20), scheme=IngressPorts(LAYOUT["in_port"]))
    portless = [LAYOUT.match(address=4000 + n) for n in range(10)]

    assert fill(network, portless + [flow(n % 3, n) for n in range(60)]) == 70

    assert set(portless) <= {entry.match for entry in network.entries("s1")}
    regions = [e.match for e in network.entries("s1") if isinstance(e, AggregationEntry)]
    assert sorted(regions) == [LAYOUT.match(in_port=port) for port in range(3)]


def test_a_switch_without_neighbours_uses_its_whole_table():
    assert fill(PaperNetwork(star(10, neighbours=0)), [flow(1, n) for n in range(20)]) == 10


def test_rules_come_home_when_the_pressure_ends():
    network = PaperNetwork(star(20))
    fill(network, [flow(n % 4, n) for n in range(60)])
    for match, priority in network.rules("s1")[15:]:
        network.delete("s1", match, priority)

    network.end_period()

    assert [len(table) for table in network.tables.values()] == [15, 0, 0, 0]


def test_a_settled_overload_is_left_alone():
    network = PaperNetwork(star(100))
    fill(network, [flow(n % 4, n) for n in range(250)])
    for _ in range(3):
        network.end_period()
    writes = network.writes

    for _ in range(5):
        network.end_period()

    assert network.writes == writes


@pytest.mark.parametrize("fixed_bits", [0.1, 0.3, 0.6])
@pytest.mark.parametrize("priorities", [3, 1000])
def test_heavily_overlapping_rules_fill_nine_tenths_of_all_tables(fixed_bits, priorities):
    rng, network = random.Random(2), PaperNetwork(star(50, neighbours=4))
    for _ in range(4):
        for rule in rng.sample(network.rules("s1"), len(network.rules("s1")) // 3):
            network.delete("s1", *rule)
        while len(network.rules("s1")) < 220:
            mask = sum((rng.random() < fixed_bits) << bit for bit in range(16))
            rule = Match(rng.getrandbits(16) & mask, mask), rng.randint(1, priorities)
            assert network.core.find("s1", *rule) or network.insert("s1", *rule)
        network.end_period()

    for key in rng.sample(range(1 << 16), 300):
        assert network.journey("s1", key).result == network.oracles["s1"].look_up(key)
