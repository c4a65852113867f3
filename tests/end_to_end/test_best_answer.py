"""What follows from letting the best answer win: exact counts, and moves that nobody waits for."""

import contextlib
import ipaddress
import json
import random
from collections import Counter
from pathlib import Path

from p4delegate.runtime.persistence.journal import Journal, JournalInUseError, locking
from tests.support import faults, live


def counts(testbed):
    """Returns the packets and the bytes that each flow's rule has counted, by the flow's number."""
    with testbed.client("s1") as client:
        entries = client.entries(with_counters=True)
    numbers = [int.from_bytes(entry.match[-2].ternary.value, "big") - 1024 for entry in entries]
    data = [(each.counter_data.packet_count, each.counter_data.byte_count) for each in entries]
    return dict(zip(numbers, data, strict=True))


def use_of(testbed, switch="s1"):
    (use,) = testbed.status()["switches"][switch]["tables"].values()
    return use


def test_direct_counters_are_exact_across_moves_hangs_and_kills(start):
    testbed = start(capacity=30)
    controller = faults.ControllerProcess(testbed)
    flows = live.flows(70)
    sent = Counter()

    def send():
        live.assert_all_arrive(testbed, flows)
        sent.update(flow.number for flow in flows)

    with testbed.client("s1") as client:
        live.install(client, flows)
    send()
    with live.Traffic(testbed, flows).running() as traffic:
        assert testbed.drain("s2") == 0
        controller.restart()
        testbed.drain("s2", undo=True)
    sent.update(int.from_bytes(packet[-4:], "big") for _, packet in traffic.sent)
    with live.hanging(testbed, "s3"):
        live.eventually(lambda: testbed.status()["switches"]["s3"]["state"] == "down")
    live.wait_until_whole(testbed)
    with testbed.client("s1") as client:
        reset = flows[-1].rule(client)
        reset.counter_data.SetInParent()
        assert not any(client.modify([reset]))
    del sent[flows[-1].number]
    controller.kill()
    send()
    controller.start()

    size = len(flows[0].packet())
    assert counts(testbed) == {number: (count, count * size) for number, count in sent.items()}


def test_a_cell_that_counted_for_a_rule_which_the_journal_has_lost_starts_at_zero(start):
    testbed = start(capacity=400)
    flows = live.flows(300)
    with testbed.client("s1") as client:
        live.install(client, flows)
    live.assert_all_arrive(testbed, flows[-2:])
    controller = faults.ControllerProcess(testbed)
    controller.kill()

    def is_unlocked():
        """The process's other threads may end after its first."""
        with contextlib.suppress(JournalInUseError), locking(controller.journal):
            return True

    live.eventually(is_unlocked)
    with contextlib.closing(Journal(controller.journal)) as journal, journal.transaction():
        journal.delete_rules(sorted(journal.rule_ids("s1"))[1:])
    controller.start()

    with testbed.client("s1") as client:
        live.install(client, flows[1:])

    assert counts(testbed) == {flow.number: (0, 0) for flow in flows}


def test_a_few_degraded_rules_drop_only_their_own_packets(start):
    testbed = start(live.star(2), capacity=20)
    flows = live.flows(44)
    strangers = live.flows(50, first=1000, source=1)
    with testbed.client("s1") as client:
        assert not any(client.insert([flow.rule(client, "drop") for flow in flows]))

    testbed.kill("s2")
    # 38 slots are left, less one for the aggregation rule.
    live.eventually(lambda: len(use_of(testbed)["degraded_regions"]) == 7)
    live.eventually(lambda: use_of(testbed)["degraded"] == 7)
    with testbed.client("s1") as client:  # a write also waits until those regions are in force
        assert not any(client.modify([client.entry(None, "forward", 2)]))

    journeys = live.send_each(testbed, strangers)
    assert [each.arrivals for each in journeys] == [[("h2", flow.packet())] for flow in strangers]
    assert not any(each.arrivals for each in live.send_each(testbed, flows, 0))
    live.eventually(lambda: use_of(testbed)["dropped"] == 7)


def test_rules_go_to_the_neighbour_whose_link_is_measured_to_be_quick(start):
    testbed = start(live.star_with(50, 0), capacity=30)
    controller = faults.ControllerProcess(testbed)
    controller.kill()
    config = json.loads(Path(controller.config).read_text())
    config["links"] = [{"ends": link["ends"]} for link in config["links"]]
    Path(controller.config).write_text(json.dumps(config))
    controller.start()

    with testbed.client("s1") as client:
        live.install(client, live.flows(50))

    assert {each["remote"] for each in testbed.status()["delegations"]} == {"s3"}


def test_a_move_waits_for_the_packets_on_a_long_link(start):
    testbed = start(live.star_with(80, 100), capacity=30)
    flows = live.flows(50)
    with testbed.client("s1") as client:
        live.install(client, flows)
    (host,) = {each["remote"] for each in testbed.status()["delegations"]}

    with live.Traffic(testbed, flows).running() as traffic:
        live.eventually(lambda: len(traffic.received) > 100)
        assert testbed.drain(host) == 0

    assert traffic.received == traffic.sent


def test_writes_go_on_while_a_layout_is_moved_into_over_long_links(start):
    testbed = start(live.star_with(50, 50, 50), capacity=100)
    rng = random.Random(0)
    with testbed.client("s1") as client:
        rules = []
        for priority in rng.sample(range(10, 1000), 330):
            fields = {
                name: f"{rng.randrange(256)}.0.0.0/{rng.choice([8, 8, 1])}"
                for name in ("ipv4_src", "ipv4_dst")
            }
            fields = {
                name: ipaddress.ip_network(text, strict=False).with_prefixlen
                for name, text in fields.items()
            }
            rules.append(client.entry(fields, "forward", 2, priority=priority))
        assert not any(client.insert(rules))
        live.eventually(lambda: use_of(testbed)["is_moving"])

        # Were the writes to wait for the moves, the first would return only after the last move.
        answered_meanwhile = 0
        while use_of(testbed)["is_moving"] and answered_meanwhile < 20:
            assert not any(client.modify([rules[answered_meanwhile]]))
            answered_meanwhile += 1

    assert answered_meanwhile >= 5
    live.eventually(lambda: not use_of(testbed)["is_moving"], timeout_s=60)
    assert testbed.verify() == []
