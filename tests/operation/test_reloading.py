"""A config that changes while the controller runs, and what monitoring sees."""

import http.client
import os
import signal

import pytest
from prometheus_client.parser import text_string_to_metric_families

from p4delegate.errors import InputError, RunError
from tests.support import live
from tests.support.by_hand import free_port

FLOWS = live.flows(70)
FAILING_PLANNER = "class P:\n  def __init__(self, _): pass\n  def plan(self, _): 1 / 0\n"


def hosted(operator, name):
    return operator.status()["switches"][name]["hosted"]


def test_under_writes_and_traffic_a_switch_comes_takes_rules_and_goes(site):
    operator = site.operator(["s1", "s2"])
    assert operator.start()
    operator.install(FLOWS[:28])
    with (
        operator.client("s1") as client,
        live.Traffic(site.testbed, FLOWS[:28]).running() as traffic,
    ):

        def churn():
            live.install(client, FLOWS[-2:])
            live.remove(client, FLOWS[-2:])

        with live.in_background(churn):
            operator.choose(["s1", "s2", "s3"])
            operator.save()
            os.kill(operator.pid, signal.SIGHUP)
            live.eventually(lambda: "is refused: s3: it reports no pipeline" in operator.log())
            assert "Added s3." in operator.run("reload", "--overwrite-switches").stdout
            live.install(client, FLOWS[28:45])
            assert hosted(operator, "s3")

            operator.choose(["s1", "s2"])
            operator.save()
            with pytest.raises(RunError, match="fit nowhere else"):
                operator.reload()

            operator.choose(["s1", "s2", "s3", "s4"])
            operator.save()
            operator.reload(overwrites=True)
            assert operator.drain("s3") == 0
            operator.choose(["s1", "s2", "s4"])
            assert "Removed s3." in operator.run("reload").stdout
            site.testbed.kill("s3")

    assert traffic.received == traffic.sent
    live.assert_all_arrive(site.testbed, FLOWS[:45])
    assert operator.verify() == []
    assert "Traceback" not in operator.log()


def test_capacities_change_and_a_config_with_an_error_changes_nothing(site):
    operator = site.operator(["s1", "s2"])
    assert operator.start()
    operator.install(FLOWS[:30])
    switches = operator.config["switches"]
    switches["s1"]["capacity"], switches["s2"]["capacity"] = 10, 70

    for key, value in ("max_hops", 99), ("page_port", 9), ("planner", "nothing:here"):
        operator.config[key] = value
        operator.save()
        with pytest.raises(InputError, match=key):
            operator.reload()
        del operator.config[key]
    assert operator.status()["switches"]["s1"]["capacity"] == 20
    assert "has refused a new config" in operator.status()["problems"][0]

    operator.save()
    with pytest.raises(RunError, match=r"s2 needs its program again.*--overwrite-switches"):
        operator.reload()
    assert operator.status()["switches"]["s1"]["capacity"] == 20

    assert operator.reload(overwrites=True)["problems"] == []

    live.wait_until_whole(operator)
    operator.install(FLOWS[30:])
    assert operator.status()["switches"]["s1"]["used"] <= 10
    live.assert_all_arrive(site.testbed, FLOWS)


def test_a_reload_that_the_network_cannot_take_is_refused_and_one_that_pins_moves_rules(site):
    site.set_mtu("s1", "s2", 2000)
    operator, flows = site.operator(["s1", "s2"]), FLOWS[:32]
    assert operator.start()
    operator.install(flows)
    home = operator.config["switches"]["s1"]

    for settings, key, value, cause in [
        (operator.config, "mtu", 3000, "up to 2014 bytes"),
        (home, "capacity", 6, "fit nowhere else"),
        (home, "pinned", [{"ip_proto": 17}], "32 rules .* would have to stay on s1"),
    ]:
        before = dict(settings)
        settings[key] = value
        operator.save()
        with pytest.raises(RunError, match=cause):
            operator.reload()
        settings.clear()
        settings.update(before)
        live.assert_all_arrive(site.testbed, flows)

    def is_away(flow):
        return operator.explain("s1", flow.match)["switch"] != "s1"

    away = list(filter(is_away, flows))[:8]
    home["pinned"] = [{"l4_src": flow.match["l4_src"]} for flow in away]
    operator.save()
    operator.reload()

    assert len(away) == 8
    assert not any(map(is_away, away))
    live.assert_all_arrive(site.testbed, flows)


def test_health_and_metrics_show_the_work_and_a_planner_that_keeps_failing(site, tmp_path):
    port = free_port()
    operator = site.operator(page_port=port, period_s=0.1)
    assert operator.start()
    operator.install(FLOWS[:15])
    operator.install(FLOWS[15:40])

    def get(path):
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request("GET", path)
        with connection.getresponse() as answer:
            return answer.status, answer.read().decode()

    def total(name, **labels):
        families = text_string_to_metric_families(get("/metrics")[1])
        samples = (each for family in families for each in family.samples)
        named = (each for each in samples if each.name == f"p4delegate_{name}")
        return sum(each.value for each in named if labels.items() <= each.labels.items())

    live.eventually(lambda: get("/health")[0] == 200)
    assert (total("updates_total", result="ok"), total("write_seconds_count")) == (40, 2)
    assert total("link_checks_total", result="passed") >= 3
    live.eventually(lambda: total("planning_seconds_count"))
    operator.drain(operator.status()["delegations"][0]["remote"])
    assert total("moved_rules_total")

    (tmp_path / "planner.py").write_text(FAILING_PLANNER)
    operator.config["planner"] = f"{tmp_path}/planner.py:P"
    operator.save()
    operator.reload()

    live.eventually(lambda: "ZeroDivisionError" in str(operator.status()["problems"]))
    assert get("/health")[0] == 503
    assert total("planning_failures_total") >= 3
