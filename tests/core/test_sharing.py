"""One table with several homes, on the model switches."""

import itertools
import random

import pytest

from p4delegate.core.events import Refusal, Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.sharing import rule_id_for
from p4delegate.model.writes import Op
from tests.support.model_network import TABLE, fabric_of
from tests.support.shared_histories import live_through_sharing
from tests.support.shared_network import SharedNetwork

NAMES = [f"s{number}" for number in range(1, 7)]
RING = list(itertools.pairwise([*NAMES, NAMES[0]]))


def backbone(capacity, **options):
    return SharedNetwork(fabric_of(dict.fromkeys(NAMES, capacity), RING), **options)


def drawn_prefixes(count):
    rng = random.Random(0)
    prefixes = {}
    while len(prefixes) < count:
        length = rng.choice([6, 9, 12, 12, 12])
        mask = (1 << length) - 1 << 16 - length
        prefixes[Match(rng.getrandbits(16) & mask, mask), length + 1] = None
    return list(prefixes)


def load_routes(network, prefixes):
    """Each switch lacks a tenth of them, and has two next hops. Returns a key for each prefix."""
    rng = random.Random(1)
    for number, name in enumerate(NAMES):
        own = rng.sample(prefixes, len(prefixes) * 9 // 10)
        hops = [Action(1, (number, match.value >> 15)) for match, _ in own]
        updates = [Update(Op.INSERT, *key, hop) for key, hop in zip(own, hops, strict=True)]
        assert not any(isinstance(each, Refusal) for each in network.write(name, updates))
    network.settle()
    return [match.value for match, _ in prefixes]


@pytest.mark.parametrize("has_faults", [False, True])
def test_every_packet_is_right_while_members_write_independently(has_faults):
    for seed in range(15):
        live_through_sharing(seed, has_faults=has_faults)


def test_six_switches_serve_a_table_that_is_four_times_their_size_even_after_a_death():
    network = backbone(100)
    keys = load_routes(network, drawn_prefixes(400))

    assert network.sharing.entries == 400
    for name in NAMES:
        assert sum(network.detours(keys, name)) < 1.3 * len(keys)

    network.fail("s3")
    network.settle()

    assert not network.degraded()
    for name in set(NAMES) - {"s3"}:
        network.detours(keys, name)


def test_with_slots_for_a_copy_of_each_page_a_death_moves_no_rule():
    network = backbone(170)
    keys = load_routes(network, drawn_prefixes(400))
    assert {len(page.holders) for page in network.sharing.pages} == {2}
    network.restart()
    network.settle()
    before = {name: set(network.entries(name)) for name in NAMES}

    network.fail("s3")
    network.carry_out(network.core.converge(TABLE, "s1", only_what_is_urgent=True))

    for name in set(NAMES) - {"s3"}:
        network.detours(keys, name)
        assert set(network.entries(name)) <= before[name]


def test_members_that_have_room_for_all_entries_serve_them_with_every_link_cut():
    network = backbone(100)
    keys = load_routes(network, drawn_prefixes(60))
    for link in network.fabric.links:
        network.set_link(link, is_cut=True)

    network.carry_out(network.core.converge(TABLE, "s1", only_what_is_urgent=True))
    for name in NAMES:
        network.detours(keys, name)

    network.restart()
    network.settle()
    for name in NAMES:
        network.detours(keys, name)


def test_a_restart_leaves_the_entries_and_their_copies_where_they_are():
    network = backbone(170)
    load_routes(network, drawn_prefixes(400))
    before = {name: set(network.entries(name)) for name in NAMES}

    network.restart()

    assert {name: set(network.entries(name)) for name in NAMES} == before


def test_busy_keys_stay_at_home():
    network = backbone(100)
    keys = load_routes(network, drawn_prefixes(400))[:20]
    assert sum(network.detours(keys, "s2")) > 10

    for _ in range(12):
        network.carry("s2", keys * 3)

    assert sum(network.detours(keys, "s2")) == 0


def test_a_full_class_table_refuses_a_write_until_a_class_is_freed():
    network = backbone(100, kind="exact", classes=4)
    keys = [(Match(value, 0xFFFF), 17) for value in range(4)]
    assert network.load("s1", keys) == 3
    assert network.refusal is Refusal.NO_CLASS

    network.delete("s1", *keys[0])

    assert network.insert("s1", *keys[3])
    network.check_the_books()


def test_deletes_get_through_when_inserts_have_filled_the_class_table():
    network = backbone(100, kind="exact", classes=8)
    keys = [(Match(value, 0xFFFF), 17) for value in range(12)]
    network.write("s1", [Update(Op.INSERT, *key, Action(1)) for key in keys])
    network.load("s2", keys)
    assert network.refusal is Refusal.NO_CLASS

    for name in "s1", "s2":
        for key in network.rules(name):
            network.delete(name, *key)
        assert not network.rules(name)


def test_members_can_join_and_leave_the_entries_of_the_smallest_full_tables():
    network = backbone(2, kind="ternary")
    network.load("s1", [(Match(value, 0xFF), 5) for value in range(12)])
    keys = network.rules("s1")

    assert network.load("s2", keys) == len(keys) > 0
    network.write("s1", [Update(Op.DELETE, *key) for key in keys])

    network.detours(range(12), "s2")


def test_entries_lie_only_where_every_member_can_ask_for_them():
    line = fabric_of(dict.fromkeys(NAMES, 10), RING[:-1])
    network = SharedNetwork(line, kind="exact", max_hops=3)
    keys = [(Match(value, 0xFFFF), 17) for value in range(30)]

    assert network.load("s1", keys) == 18  # s3 and s4 each keep a spare slot
    network.settle()

    for name in NAMES:
        network.detours(range(30), name)


def test_a_member_that_can_never_ask_the_others_gets_no_rule():
    network = SharedNetwork(fabric_of(dict.fromkeys(NAMES, 10), RING[:-2]), kind="exact")
    key = Match(1, 0xFFFF), 17
    assert not network.insert("s6", *key)

    network.fail("s2")

    assert network.insert("s1", *key)


def test_a_blank_member_whose_ids_do_not_fit_costs_no_other_its_counts():
    network = backbone(100, kind="exact", counts_rules=True)
    network.insert("s1", Match(1, 0xFFFF), 17)
    network.detours([1, 1], "s1")
    (ours,) = network.journal["s1"].values()
    theirs = ours._replace(id=rule_id_for(9, network.numbers["s2"]), match=Match(2, 0xFFFF))
    network.journal["s2"][theirs.match, 17] = theirs

    network.restart()
    network.settle()

    assert list(network.journal["s1"].values()) == [ours]
    network.detours([1, 2], "s2")
    network.check_the_books()


def test_members_that_wrote_two_ties_in_different_orders_keep_their_own_winners():
    network = backbone(100, kind="ternary")
    wide, narrow = (Match(0, 1), 5), (Match(0, 3), 5)
    network.load("s1", [wide, narrow])
    network.load("s2", [narrow, wide])
    network.load("s3", [wide, narrow])
    network.restart()

    for name, winner in ("s1", wide), ("s2", narrow), ("s3", wide):
        assert network.journey(name, 0).result == network.journal[name][winner].action
    assert network.sharing.entries == 3
