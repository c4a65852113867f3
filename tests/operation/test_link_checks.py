"""Networks that are not as their config says."""

import json

from grpc import StatusCode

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
    assert "up to 1514 bytes, and a detour needs 1561; raise its MTU to 1547" in doctor.stdout
    assert "yes  s1-p6 to s3-p6: frames of up to 2014 bytes" in doctor.stdout

    site.set_mtu("s1", "s2", 1547)
    live.eventually(lambda: not operator.status()["link_faults"])
    operator.install(live.flows(50)[len(taken) :])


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
    real = sorted(sorted(link["ends"]) for link in operator.config.pop("links"))

    assert operator.start()

    status = operator.status()
    assert sorted(map(sorted, status["links"])) == real
    assert (len(status["switches"]), status["link_faults"]) == (20, [])
