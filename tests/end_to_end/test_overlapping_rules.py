import json
import random

import pytest

from p4delegate.model.rule import MAX_PRIORITY
from tests.support import live
from tests.support.plain_packets import packets_for, plain_pipeline, telling_action, wrong_packets


def random_match(rng):
    """Narrow enough that more of 200 such rules win some packet than one table holds."""
    choices = {
        "in_port": rng.randint(1, 4),
        "ipv4_src": f"10.{rng.randrange(4) * 64}.0.0/{rng.choice([8, 9, 10])}",
        "ipv4_dst": f"20.{rng.randrange(8) * 32}.0.0/{rng.choice([8, 10, 11])}",
        "ip_proto": rng.choice([6, 17]),
        "l4_dst": (rng.randrange(8), rng.randrange(1, 8)),
    }
    return dict(rng.sample(list(choices.items()), rng.choice([4, 4, 4, 5])))


@pytest.mark.long
def test_two_hundred_overlapping_rules_on_tables_of_100_through_rounds_of_replacement(start):
    rng = random.Random(3)
    testbed = start(capacity=100, settings={"period_s": 0.5})
    plain = start(live.network(), controller=False)
    with testbed.client("s1") as client, plain.client("s1", direct=True) as reference:
        reference.set_pipeline(plain_pipeline())
        table, rules, numbers = client.tables["flows"], {}, iter(range(10**6))
        for _ in range(4):
            leaving = [rules.pop(key) for key in rng.sample(list(rules), len(rules) // 3)]
            assert not any(client.delete(leaving))
            while len(rules) < 200:
                priority = rng.choice([1, 2, rng.randint(1, MAX_PRIORITY), MAX_PRIORITY])
                entry = client.entry(
                    random_match(rng), *telling_action(next(numbers)), priority=priority
                )
                if rules.setdefault(table.parse_key(entry), entry) is entry:
                    assert client.insert([entry]) == [None]
            changed = rng.sample(list(rules.values()), 20)
            for entry in changed:
                entry.action.CopyFrom(client.entry({}, *telling_action(next(numbers))).action)
            default = client.entry(None, *telling_action(next(numbers)))
            assert not any(client.modify([*changed, default]))

            # Loaded afresh, since BMv2 breaks ties by age only until an entry is deleted.
            reference.set_pipeline(plain_pipeline())
            assert not any(reference.insert(rules.values()) + reference.modify([default]))
            packets = packets_for([match for match, _ in rules], table.layout, rng, strangers=20)
            wrong, journeys = wrong_packets(testbed, plain, packets)

            assert wrong == []
            assert any(len(journey.switches) > 1 for journey in journeys)
            assert testbed.verify() == []


def test_verify_finds_what_was_done_behind_the_controllers_back_and_its_packet_shows_it(start):
    testbed, flows = start(capacity=20), live.flows(50)
    with testbed.client("s1") as client:
        live.install(client, flows)
    assert live.run_cli("verify", "--dir", testbed.directory).returncode == 0
    expected = {1024 + flow.number: [flow.receiver] for flow in flows}

    def assert_it_is_found():
        result = live.run_cli("verify", "--dir", testbed.directory, "--json")
        (finding,) = json.loads(result.stdout)["findings"]
        journey = testbed.send(bytes.fromhex(finding["frame"]), finding["host"], expected=0)
        assert (result.returncode, finding["switch"]) == (1, "s1")
        assert list(journey.delivered) != expected.get(finding["key"]["l4_src"], [])

    with testbed.client("s1") as client:
        entry = live.real_entries(testbed, "s2")[0]
        altered = live.answering(entry, client, "drop")
        extra = live.real_entry(client, {"l4_dst": 53}, "forward", 2)
    with testbed.client("s2", live.HIGHEST_ELECTION_ID, direct=True) as remote:
        remote.delete([entry])
        assert_it_is_found()
        assert remote.insert([altered]) == [None]
        assert_it_is_found()
        remote.modify([entry])
    with testbed.client("s1", live.HIGHEST_ELECTION_ID, direct=True) as home:
        assert home.insert([extra]) == [None]
        assert_it_is_found()
        home.delete([extra])
        home.modify([home.entry(None, "forward", 3, table="detour_default_flows")])
        assert_it_is_found()
        home.modify([home.entry(None, "drop", table="detour_default_flows")])
    assert testbed.verify() == []
