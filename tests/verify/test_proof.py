"""The proof against trying every key, on right tables and on tampered ones."""

import random

import pytest

from p4delegate.model.match import Match
from p4delegate.model.order import Lookup
from p4delegate.model.writes import AggregationEntry
from p4delegate.pipeline.encoding import scope_of
from p4delegate.pipeline.marker import encode_route
from p4delegate.verify.proof import LOST, differences
from p4delegate.verify.tables import AGGREGATE, Call, Network, Row, Table
from tests.support.model_network import ModelNetwork, star

WIDTH = 7
FABRIC = star(14)
PEERS = {a: b for link in FABRIC[0].links for a, b in ((link.a, link.b), (link.b, link.a))}
DROP = Call("drop")


def random_network(rng):
    network = ModelNetwork(FABRIC)
    for _ in range(40):
        mask = rng.getrandbits(WIDTH) | rng.getrandbits(WIDTH)
        rule = Match(rng.getrandbits(WIDTH) & mask, mask), rng.randint(1, 9)
        if rule not in network.rules("s1"):
            network.insert("s1", *rule)
    return network


def row_of(entry):
    scope = scope_of(entry, Lookup.TERNARY)
    if isinstance(entry, AggregationEntry):
        route = entry.route.hops, encode_route(entry.route.ports)
        return Row(
            entry.match, scope, Call(AGGREGATE, (entry.delegation, 1 << entry.layer, *route))
        )
    call = Call("do", (entry.rule.action.id,))
    return Row(entry.match, scope, call, call)


def find(network, trusted=PEERS):
    ranked = sorted(network.oracles["s1"].rules.items(), key=lambda item: -item[0][2])
    rules = [Row(Match(v, m), Match(), Call("do", (a.id,))) for (v, m, _), a in ranked]
    tables = {
        name: Table(
            [row_of(e) for e in sorted(network.entries(name), key=lambda e: -e.priority)], DROP
        )
        for name in network.tables
    }
    real = Network(tables, PEERS, frozenset(trusted))
    return list(differences(Table(rules, DROP), real, "s1", WIDTH, Lookup.TERNARY))


@pytest.mark.parametrize("rows_per_part", [4000, 12])
def test_it_finds_exactly_the_keys_that_a_lost_entry_changes(monkeypatch, rows_per_part):
    monkeypatch.setattr("p4delegate.verify.proof._FEW_ROWS", rows_per_part)
    faults = 0
    for seed in range(40):
        rng = random.Random(seed)
        network = random_network(rng)
        assert find(network) == []
        table = rng.choice([table for table in network.tables.values() if table])
        del table[rng.choice(list(table))]

        found = find(network)

        keys = [Match(key, 2**WIDTH - 1) for key in range(2**WIDTH)]
        oracle = network.oracles["s1"]
        wrong = {
            k.value
            for k in keys
            if network.journey("s1", k.value).result != oracle.look_up(k.value)
        }
        claimed = {
            key.value
            for key in keys
            for each in found
            if each.keys.inside.contains(key)
            and not any(m.contains(key) for m in each.keys.outside)
        }
        assert claimed == wrong
        assert {each.keys.example(WIDTH) for each in found} <= wrong
        faults += bool(wrong)
    assert faults > 15


def test_a_port_that_no_longer_accepts_the_marker_is_a_fault():
    found = find(random_network(random.Random(0)), trusted=[p for p in PEERS if p.switch != "s2"])

    assert {each.actual for each in found} == {LOST}
