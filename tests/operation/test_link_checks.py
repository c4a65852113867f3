"""Networks that are not as their config says."""

import json
import re

import pytest
from grpc import StatusCode
from scapy.layers.l2 import Dot1Q, Ether

from p4delegate.troubles import troubles
from p4delegate_testbed.topology.loading import load_topology
from tests.support import live
from tests.support.by_hand import CAPACITY


def install_what_fits(operator, flows):
    with operator.client("s1") as client:
        errors = client.insert([flow.rule(client) for flow in flows])
    assert {error.code for error in errors if error} <= {StatusCode.RESOURCE_EXHAUSTED}
    return [flow for flow, error in zip(flows, errors, strict=True) if not error]


def hosts_of_guests(operator):
    return {each["remote"] for each in operator.status()["delegations"]}


def test_no_rule_goes_behind_swapped_links_until_the_config_is_mended(site):
    operator = site.operator()
    right = json.loads(json.dumps(operator.config["links"]))
    a, b = (link["ends"] for link in operator.config["links"][:2])
    a[0], b[0] = b[0], a[0]
    assert operator.start()

    taken = install_what_fits(operator, live.flows(60))

    assert CAPACITY < len(taken) < 2 * CAPACITY
    live.assert_all_arrive(site.testbed, taken)
    verdict = operator.run("verify")
    assert verdict.returncode == 1
    for text in operator.log(), str(operator.status()["link_faults"]), verdict.stdout:
        assert "s1-p5 leads to s2-p5, not to s3-p6" in text

    operator.config["links"] = right
    operator.save()
    assert operator.reload()["link_faults"] == []
    operator.install(live.flows(60)[len(taken) :])
    live.assert_all_arrive(site.testbed, live.flows(60))


def test_a_link_that_would_lose_full_size_frames_is_used_once_its_mtu_is_raised(site):
    site.set_mtu("s1", "s2", 1500)
    operator = site.operator(["s1", "s2", "s3"])
    assert operator.start()

    taken = install_what_fits(operator, live.flows(50))

    full_size = [(f.sender, f.packet()[:-8].ljust(1506, b"\0") + f.packet()[-8:]) for f in taken]
    assert all(journey.arrivals for journey in site.testbed.send_all(full_size))
    assert hosts_of_guests(operator) == {"s3"}
    doctor = operator.run("doctor")
    assert doctor.returncode == 1
    advised = re.search(r"up to 1514 bytes, .* raise its MTU to (\d+)", doctor.stdout)
    assert "yes  s1-p6 to s3-p6: frames of up to" in doctor.stdout

    site.set_mtu("s1", "s2", int(advised[1]))
    live.eventually(lambda: not operator.status()["link_faults"])
    with operator.client("s1") as client:
        live.remove(client, taken)
        sources = [f"02:00:00:00:01:{n:02x}" for n in range(50)]
        assert not any(client.insert([client.entry({"eth_src": s}, "forward", 2) for s in sources]))
    tagged = [
        bytes(Ether(src=s, dst="02:00:00:00:00:02") / Dot1Q(vlan=7, type=0x9000)).ljust(1510, b"\0")
        + n.to_bytes(8, "big")
        for n, s in enumerate(sources)
    ]
    assert hosts_of_guests(operator) == {"s2", "s3"}
    assert all(journey.arrivals for journey in site.testbed.send_all([("h1", f) for f in tagged]))


def test_a_switch_without_a_cpu_port_fills_its_own_table_and_says_why_it_does_no_more(site):
    site.replace_switch("s1", lambda command: command[: command.index("--cpu-port")])
    operator = site.operator()
    assert operator.start()

    taken = install_what_fits(operator, live.flows(30))

    assert len(taken) == CAPACITY - 1
    live.assert_all_arrive(site.testbed, taken)
    for text in operator.log(), *operator.status()["switches"]["s1"]["problems"]:
        assert "nothing comes back from its CPU port, 510" in text


def test_discovery_finds_exactly_the_links_between_switches(site_of):
    site = site_of(load_topology("fat-tree"))
    operator = site.operator()
    real = sorted(sorted(link["ends"]) for link in operator.config["links"])
    operator.config["links"] = "discover"

    assert operator.start()

    status = operator.status()
    assert sorted(map(sorted, status["links"])) == real
    assert (len(status["switches"]), status["link_faults"]) == (20, [])


def test_without_links_nothing_is_delegated_and_the_log_has_them_ready_to_paste(site):
    operator, flows = site.operator(), live.flows(50)
    real = operator.config.pop("links")
    assert operator.start()

    taken = install_what_fits(operator, flows)

    assert len(taken) == CAPACITY
    operator.config |= json.loads("{" + re.search(r'"links": \[.*\]', operator.log())[0] + "}")
    assert operator.config["links"] == real
    operator.save()
    operator.reload()
    operator.install(flows[CAPACITY:])
    live.assert_all_arrive(site.testbed, flows)

    operator.stop()
    del operator.config["links"]
    assert not operator.start()
    assert 's1 has 50 rules in flows, and 20 slots. The config has no "links"' in operator.log()
    operator.remove_journal()
    assert not operator.start()
    live.assert_all_arrive(site.testbed, flows)


def test_discovery_does_not_take_a_bridge_for_a_link(site_of):
    site = site_of(live.network([("s1", "s2"), ("s1", "s3"), ("s3", "s4")]))
    site.replace_with_a_bridge("s3")
    operator = site.operator(["s1", "s2", "s4"])
    operator.config["links"] = "discover"

    assert operator.start()

    assert operator.status()["links"] == [["s1-p5", "s2-p5"]]
    operator.config["links"] = [{"ends": ["s1-p6", "s4-p7"]}]  # the bridge does work
    operator.save()
    assert operator.reload()["link_faults"] == []


def test_a_link_that_fails_does_not_hide_a_parallel_one(site_of):
    site = site_of(live.network([("s1", "s2"), ("s1", "s2")]))
    site.set_mtu("s1", "s2", 1500)
    operator = site.operator()
    operator.config["links"][0]["mbps"] = 10_000
    assert operator.start()

    operator.install(live.flows(30))

    live.assert_all_arrive(site.testbed, live.flows(30))
    assert [each["ends"] for each in operator.status()["link_faults"]] == [["s1-p5", "s2-p5"]]


def test_a_link_that_is_down_at_the_start_is_discovered_once_it_is_up(site):
    site.testbed.set_link("s1", "s3", is_up=False)
    operator = site.operator(["s1", "s2", "s3"])
    operator.config["links"] = "discover"
    assert operator.start()
    assert list(troubles(operator.status())) == [
        "s3: no link to another switch has been found yet."
    ]

    site.testbed.set_link("s1", "s3", is_up=True)

    live.eventually(lambda: len(operator.status()["links"]) == 2)
    operator.install(live.flows(50))
    live.assert_all_arrive(site.testbed, live.flows(50))
    assert not any(troubles(operator.status()))


@pytest.mark.parametrize("loss_pct", live.first_and_long(10, 30))
def test_a_link_that_loses_frames_is_named_and_avoided_and_degrades_no_rule(site_of, loss_pct):
    site = site_of(live.star_with((0, 1000, loss_pct), 5))
    operator, flows = site.operator(), live.flows(50)
    assert operator.start()

    operator.install(flows[:30])

    live.eventually(lambda: hosts_of_guests(operator) == {"s3"})
    live.assert_all_arrive(site.testbed, flows[:30])
    (trouble,) = troubles(operator.status())
    assert trouble.startswith("Detours over s1-p5 to s2-p1 lose packets")

    operator.install(flows[30:])
    for _ in range(3):
        assert operator.check()["switches"]["s1"]["degraded"] == 0
    assert "MTU" not in operator.log()
