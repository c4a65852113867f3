"""One table with several homes, on the model switches."""

import itertools
import random

import pytest

from p4delegate.core.events import Refusal, Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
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
    network = backbone(100, kind="exact", classes=3)
    keys = [(Match(value, 0xFFFF), 17) for value in range(4)]
    assert network.load("s1", keys) == 3
    assert network.refusal is Refusal.NO_CLASS

    network.delete("s1", *keys[0])

    assert network.insert("s1", *keys[3])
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
