"""Drawn histories of small, crowded tables. The model network checks every write in them."""

import random

from p4delegate.model.match import Field, KeyLayout, Match
from p4delegate.model.order import Lookup
from p4delegate.model.rule import MAX_PRIORITY
from p4delegate.planning.templates import FoundRegions, IngressPorts, Slices
from tests.support.model_network import TABLE, ModelNetwork, fabric_of, star

LAYOUT = KeyLayout([("in_port", 2), ("address", 3)])
SCHEMES = [
    FoundRegions(),
    FoundRegions(),
    IngressPorts(LAYOUT["in_port"]),
    Slices((Match(0, 1), Match(1, 3), Match(3, 3))),
]
RING = [("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s1")]
FABRICS = [star(6), star(9), fabric_of({"s1": 7, "s2": 5, "s3": 12, "s4": 6}, RING)]
KINDS = {Lookup.PREFIX: "lpm", Lookup.EXACT: "exact"}
# Ties, both ends of the range, and neighbours in its middle, where labels are scarce.
PRIORITIES = [1, 2, 3, 2**30, 2**30 + 1, 2**30 + 2, MAX_PRIORITY - 1, MAX_PRIORITY]
KEYS = range(32)


def live_through(seed, events=25):
    """Gives the network as the history leaves it."""
    rng = random.Random(seed)
    lookup = rng.choice([Lookup.TERNARY, *Lookup])
    network = ModelNetwork(
        rng.choice(FABRICS),
        KEYS,
        seed,
        planner=rng.choice(["joint", "joint", "paper"]),
        scheme=rng.choice(SCHEMES),
        max_hops=rng.randint(1, 2),
        pinned={"s1": rng.choice([(), (), (Match(0, 3),)])},
        lookup=lookup,
        fields=[(Field("key", 5, 0), KINDS.get(lookup, "ternary"))],
    )
    for _ in range(events):
        rng.choice(EVENTS)(network, rng, rng.choice(["s1", "s1", "s1", "s2"]))
    return network


def insert(network, rng, switch):
    group = rng.choice([None, None, 1, 2])
    for _ in range(rng.randint(4, 10)):
        if (key := _rule_key(network.lookup, rng)) not in network.rules(switch):
            network.insert(switch, *key, group)


def modify_or_delete(network, rng, switch):
    rules, edit = network.rules(switch), rng.choice([network.modify, network.delete])
    for key in rng.sample(rules, min(len(rules), rng.randint(0, 6))):
        edit(switch, *key)


def end_period(network, rng, _):
    ids = [rule.id for name in ("s1", "s2") for rule in network.view.rules(TABLE, name)]
    network.core.measure(TABLE, {each: rng.choice([0, 0, 1e3, 1e7]) for each in ids})
    network.end_period()


def keep_keys_busy(network, rng, switch):
    for _ in range(8):  # young rules get no shortcut
        network.core.end_period({})
    network.carry(switch, rng.choices(KEYS, k=rng.randint(1, 6)) * 3)


def follow_any_assignment(network, rng, _):
    if delegations := network.delegations():
        network.follow(network.assignment(rng.choice(delegations), rng.choice))


EVENTS = [insert, insert, modify_or_delete, end_period, keep_keys_busy, follow_any_assignment]


def _rule_key(lookup, rng):
    mask = rng.getrandbits(5) | rng.getrandbits(5)
    priority = rng.choice(PRIORITIES)
    if not lookup.has_priorities:
        length = 5 if lookup is Lookup.EXACT else mask.bit_count()
        mask, priority = 31 & ~(31 >> length), length + 1
    return Match(rng.getrandbits(5) & mask, mask), priority
