from p4delegate.model.match import Match
from tests.support.model_network import TABLE, ModelNetwork, star


def filled(capacity, rules):
    network = ModelNetwork(star(capacity))
    assert all(network.insert("s1", Match(n, 0xFFFF), 1) for n in range(rules))
    return network.core


def test_whole_tables_are_read_at_600_entries_a_second():
    core = filled(capacity=4000, rules=1500)

    readings = [core.next_reading("s1") for _ in range(6)]

    assert [each.is_whole for each in readings] == [False, False, True] * 2
    assert [len([*each.unrated]) for each in readings[:3]] == [0, 0, 1500]


def test_when_reading_proves_quick_a_switch_gets_its_share_and_what_smaller_ones_leave():
    core = filled(capacity=4000, rules=3000)

    core.afford_readings(3400, [3000, 9000, 400, 0])

    assert [core.next_reading("s1").is_whole for _ in range(4)] == [False, True] * 2


def test_in_between_a_crowded_table_has_its_newest_unrated_rules_read():
    core = filled(capacity=2000, rules=1900)

    for newest in 1900, 1300, 700:
        ids = [each.rule.id for each in core.next_reading("s1").unrated]
        assert ids == list(range(newest, newest - 600, -1))
        core.measure(TABLE, dict.fromkeys(ids, 1e3))
