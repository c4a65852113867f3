import random

import pytest

from p4delegate.core.events import Refusal
from p4delegate.core.placing.room import Room
from p4delegate.model.match import KeyLayout, Match
from p4delegate.planning.snapshot import Assignment, Template
from p4delegate.planning.templates import IngressPorts, Slices
from tests.support.drawn_rules import access_list, keys_for
from tests.support.model_network import TABLE, ModelNetwork, fabric_of, star

LAYOUT = KeyLayout([("in_port", 3), ("address", 12)])


def flow(port, number):
    return LAYOUT.match(in_port=port, address=number)


def regions_of(network):
    return {each.entry.cover.region for each in network.delegations()}


def fill(network, matches, switch="s1"):
    """The number of rules taken before the first refusal."""
    return next(
        (n for n, m in enumerate(matches) if not network.insert(switch, m, 1)), len(matches)
    )


@pytest.mark.parametrize("order", ["in turn", "port by port", "shuffled", "one port"])
def test_flows_settle_at_the_fewest_detours_and_then_fill_a_star_to_its_last_slots(order):
    matches = [flow(0 if order == "one port" else n % 4, n) for n in range(400)]
    if order == "port by port":
        matches.sort()
    elif order == "shuffled":
        random.Random(0).shuffle(matches)
    network = ModelNetwork(star(100))

    assert fill(network, matches[:360]) == 360
    network.settle()
    detours = network.detours(match.value for match in matches[:360])

    assert sum(detours) <= 1.05 * (360 - 96)  # home has 99 slots, and needs three for detours
    assert 360 + fill(network, matches[360:]) >= 4 * 99 - 3


def test_with_the_papers_templates_a_rule_without_an_ingress_port_stays_at_home():
    network = ModelNetwork(star(20), scheme=IngressPorts(LAYOUT["in_port"]))
    portless = [LAYOUT.match(address=4000 + n) for n in range(10)]

    assert fill(network, portless + [flow(n % 3, n) for n in range(60)]) == 70

    assert set(portless) <= {entry.match for entry in network.entries("s1")}
    regions = regions_of(network)
    assert regions == {LAYOUT.match(in_port=port) for port in range(3)}


def test_a_switch_without_neighbours_needs_no_spare_slot():
    assert fill(ModelNetwork(star(10, neighbours=0)), [flow(1, n) for n in range(20)]) == 10


@pytest.mark.parametrize("planner", ["joint", "paper"])
def test_rules_come_home_when_the_pressure_ends(planner):
    network = ModelNetwork(star(20), planner=planner)
    fill(network, [flow(n % 4, n) for n in range(60)])
    for match, priority in network.rules("s1")[15:]:
        network.delete("s1", match, priority)

    network.end_period()

    assert list(network.held().values()) == [15, 0, 0, 0]
    assert not network.delegations()


@pytest.mark.parametrize("planner", ["joint", "paper"])
def test_a_settled_overload_is_left_alone(planner):
    network = ModelNetwork(star(100), planner=planner)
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
    rng, network = random.Random(2), ModelNetwork(star(50, neighbours=4))
    for _ in range(4):
        for rule in rng.sample(network.rules("s1"), len(network.rules("s1")) // 3):
            network.delete("s1", *rule)
        while len(network.rules("s1")) < 220:
            mask = sum((rng.random() < fixed_bits) << bit for bit in range(16))
            rule = Match(rng.getrandbits(16) & mask, mask), rng.randint(1, priorities)
            assert rule in network.rules("s1") or network.insert("s1", *rule)
        network.end_period()

    network.detours(rng.sample(range(1 << 16), 300))


def test_slices_move_whole_and_what_crosses_them_stays():
    low, high = LAYOUT.match(address=(0, 0x800)), LAYOUT.match(address=(0x800, 0x800))
    network = ModelNetwork(star(20), scheme=Slices((low, high)))
    crossing = LAYOUT.match(in_port=7)

    assert fill(network, [crossing] + [flow(n % 4, n * 81) for n in range(50)]) == 51

    at_home = network.entries("s1")
    assert regions_of(network) == {low, high}
    assert crossing in {entry.match for entry in at_home}


def test_rules_grouped_by_a_port_move_together_and_serve_every_port():
    keys = [flow(port, address).value for port in range(4) for address in range(31)]
    network = ModelNetwork(star(14), keys, scheme=IngressPorts(LAYOUT["in_port"]))

    for address in range(30):
        assert network.insert("s1", LAYOUT.match(address=address), 1, group=address % 2)

    hosted = [{e.match.value % 2 for e in network.entries(name)} for name in ("s2", "s3")]
    assert sorted(map(sorted, hosted)) == [[0], [1]]


def filled_and_thinned_out():
    network = ModelNetwork(star(100, neighbours=4))
    assert fill(network, [flow(0, n) for n in range(470)]) == 470
    for number, entry in enumerate(e for n in ("s2", "s3", "s4", "s5") for e in network.entries(n)):
        if number % 15:
            network.delete("s1", entry.match, 1)
    return network


def test_no_rule_moves_onto_a_full_link():
    network, remotes = filled_and_thinned_out(), ("s2", "s3", "s4", "s5")
    before = {entry for name in remotes for entry in network.entries(name)}

    for _ in range(8):
        network.end_period({("s1", name): 1e12 for name in remotes})

    assert {entry for name in remotes for entry in network.entries(name)} <= before


def test_pages_close_when_they_have_emptied():
    network = filled_and_thinned_out()
    for entry in network.entries("s1")[::3]:
        network.delete("s1", entry.match, 1)

    for _ in range(8):
        network.end_period()

    assert len(network.delegations()) <= 1
    network.detours(match.value for match, _ in network.rules("s1"))


def around(home, *others, **options):
    sizes = {f"s{n}": size for n, size in enumerate([home, *others], start=1)}
    return fabric_of(sizes, [("s1", name) for name in sizes if name != "s1"], **options)


def overlapping(count):
    rng = random.Random(0)
    masks = [rng.getrandbits(15) | rng.getrandbits(15) for _ in range(2 * count)]
    return list({Match(rng.getrandbits(15) & mask, mask): None for mask in masks})[:count]


RULES = {"flows": [flow(n % 4, n) for n in range(2000)], "overlapping": overlapping(2000)}


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("home", [5, 8, 20])
def test_a_tiny_home_table_fills_its_large_neighbours(home, rules):
    assert fill(ModelNetwork(around(home, 100, 100, 100, 100)), RULES[rules]) >= 392


def test_a_refusal_names_the_limit_that_keeps_free_slots_out_of_reach():
    shallow = ModelNetwork(star(50), max_detours=1)
    full = ModelNetwork(star(50))
    halves = [LAYOUT.match(address=0)] * 1000

    assert not all(shallow.insert("s1", match, n + 1) for n, match in enumerate(halves))
    assert fill(full, RULES["overlapping"]) > 190

    assert shallow.refusal is Refusal.NO_DETOUR
    assert full.refusal is Refusal.NO_ROOM


@pytest.mark.parametrize("kind", ["ternary", "optional"])
@pytest.mark.parametrize("rules", RULES)
def test_a_software_switch_holds_only_what_fits_nowhere_else(rules, kind):
    network = ModelNetwork(around(50, 2000, 50, 50, software=["s2"]), kind=kind)
    assert fill(network, RULES[rules][:138]) == 138
    assert network.entries("s2") == []

    assert fill(network, RULES[rules][138:600]) == 462
    for _ in range(6):
        network.end_period()
    assert len(network.entries("s2")) <= 600 - 130

    for rule in random.Random(0).sample(network.rules("s1"), 480):
        network.delete("s1", *rule)
    for _ in range(6):
        network.end_period()
    assert network.entries("s2") == []


def test_rules_that_overflow_to_a_software_switch_do_not_each_search_for_room(monkeypatch):
    network = ModelNetwork(around(50, 2000, 50, 50, software=["s2"]))
    searches = []
    make = Room.make

    def counted_make(*arguments, **options):
        searches.append(arguments)
        return make(*arguments, **options)

    monkeypatch.setattr(Room, "make", counted_make)

    assert network.load("s1", [(flow(n % 4, n), 1) for n in range(1000)]) == 1000
    assert len(network.entries("s2")) >= 850
    assert len(searches) < 100


def test_a_software_switch_takes_the_rules_of_one_that_has_died():
    network = ModelNetwork(around(50, 2000, 50, software=["s2"]))
    assert fill(network, RULES["overlapping"][:90]) == 90

    network.fail("s3")
    network.driver.converge()

    assert network.view.use(TABLE, "s1").degraded == 0
    assert network.entries("s2")


def test_31_tables_in_a_star_fill_up():
    rng, network = random.Random(0), ModelNetwork(star(60, neighbours=30), kind="exact")
    keys = rng.sample(range(1 << 15), 31 * 60 * 97 // 100)

    assert fill(network, [Match(key, 0x7FFF) for key in keys]) == len(keys)


def test_a_planner_cannot_overfill_the_directory():
    slices = tuple(LAYOUT.match(address=n) for n in range(200))
    network = ModelNetwork(star(1000), scheme=Slices(slices))
    (route, *_) = network.fabric.routes("s1", 1, (), ())

    network.follow(*(Assignment(Template("s1", region), route) for region in slices))

    assert len(network.delegations()) == 64


def test_a_second_owner_fills_a_pool_that_holds_a_settled_access_list():
    rng = random.Random(0)
    network = ModelNetwork(star(200, neighbours=4), width=32)
    assert network.load("s1", access_list(rng, 600, 0.1)) == 600
    network.settle()

    taken = network.load("s2", access_list(rng, 400, 0.1))

    pages = 2 * 4
    assert 600 + taken >= 5 * 199 - pages
    network.check_the_books()


def test_inserts_cost_little_more_than_one_write_each_and_move_next_to_nothing():
    network = ModelNetwork(star(200, neighbours=4), width=32)

    assert network.load("s1", access_list(random.Random(0), 910, 0.1)) == 910

    assert network.writes <= 1.2 * 910


def test_rules_of_low_priority_are_taken_while_a_host_is_drained():
    rng = random.Random(0)
    network = ModelNetwork(star(300, neighbours=4), width=32)
    rules = sorted(access_list(rng, 800, 0.1), key=lambda rule: -rule[1])
    network.load("s1", rules[:600])
    network.settle()
    host = max(["s2", "s3", "s4", "s5"], key=network.held().get)
    network.set_drained([host])
    network.carry_out(network.core.converge(TABLE, "s1"))
    writes = network.writes

    assert network.load("s1", rules[600:]) == 200

    assert network.writes - writes <= 1.2 * 200
    network.settle()
    assert network.entries(host) == []
    network.detours(keys_for(network, rng))


@pytest.mark.parametrize("planner", ["joint", "paper", "none"])
@pytest.mark.parametrize("rules", RULES)
def test_of_two_empty_neighbours_the_near_one_gets_the_rules(rules, planner):
    sizes = {"s1": 100, "far": 400, "near": 200}
    edges = [("s1", "far", 50), ("s1", "near", 0.1)]
    network = ModelNetwork(fabric_of(sizes, edges), planner=planner)

    for start in range(0, 240, 20):
        assert fill(network, RULES[rules][start : start + 20]) == 20
        network.end_period()
    network.settle()

    assert network.entries("far") == []


@pytest.mark.parametrize("rules", RULES)
def test_rules_leave_a_neighbour_whose_link_turns_out_to_be_slow(rules):
    network = ModelNetwork(around(100, 200, 200))
    assert fill(network, RULES[rules][:200]) == 200
    network.settle()
    host = max(["s2", "s3"], key=network.held().get)

    network.core.set_delay(next(k for k in network.fabric.links if k.b.switch == host), 50)
    network.settle()

    assert network.entries(host) == []


@pytest.mark.parametrize("rules", RULES)
def test_a_link_that_loses_packets_keeps_only_the_rules_that_fit_nowhere_else(rules):
    network = ModelNetwork(around(100, 200, 200))
    assert fill(network, RULES[rules][:200]) == 200
    host = max(["s2", "s3"], key=network.held().get)

    network.set_lossy(link for link in network.fabric.links if link.b.switch == host)
    network.settle()
    assert network.entries(host) == []

    assert fill(network, RULES[rules][200:350]) == 150
    assert 50 <= len(network.entries(host)) < 100
