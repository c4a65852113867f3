"""Restarts after which other tables are delegated than before."""

from pathlib import Path

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from tests.support import live, small

COMPILED = Path(__file__).parents[1] / "small/metered/compiled"
PROGRAM = {"p4info": f"{COMPILED}/main.p4info.txt", "device_config": f"{COMPILED}/main.json"}
METERED = small.program("metered")
DECLARED_SIZE = 16


def test_a_table_that_now_keeps_its_size_loses_no_rule(site_of):
    site = site_of(live.star(1))
    operator = site.operator(program=PROGRAM, delegate=["t"])
    rules = [small.rule(METERED, key, 2 + key % 3) for key in range(25)]

    def restart(delegate):
        operator.stop()
        operator.config["delegate"] = delegate
        return operator.start()

    def assert_in_force(wanted):
        query = messages.all_entries(small.table(METERED).id)
        query.table_entry.meter_config.CopyFrom(p4r.MeterConfig())
        with operator.client("s1", None) as client:
            found = [messages.canonical(each.table_entry) for each in client.read(query)]
        assert live.canonical(found) == live.canonical(map(messages.canonical, wanted))
        keys = range(len(wanted))
        journeys = site.testbed.send_all(("h1", small.frame(key)) for key in keys)
        assert [list(each.delivered) for each in journeys] == [[f"h{2 + k % 3}"] for k in keys]

    assert operator.start()
    with operator.client("s1") as client:
        assert not any(client.insert(rules))

    assert not restart(["kept"])
    assert "s1 has 25 rules for I.t, which keeps its size of 16" in operator.log()
    assert '"delegate"' in operator.log()
    assert list(site.testbed.send(small.frame(24), "h1").delivered) == ["h2"]

    assert restart(["t"])
    assert_in_force(rules)

    with operator.client("s1") as client:
        assert not any(client.delete(rules[DECLARED_SIZE:]))
    assert restart(["kept"])
    assert_in_force(rules[:DECLARED_SIZE])

    assert restart(["t"])
    with operator.client("s1") as client:
        assert not any(client.insert(rules[DECLARED_SIZE:]))
    assert_in_force(rules)
