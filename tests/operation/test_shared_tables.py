"""What an operator sees of a shared table, and how drains and reloads treat it."""

import http.client
import json
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from p4delegate.errors import RunError
from p4delegate_testbed.topology.model import End, Link
from tests.support import live
from tests.support.by_hand import free_port

FLOWS = live.flows(30)


def shared(operator):
    return operator.status()["shared_tables"]["flows"]


def holders(operator):
    return {name for page in shared(operator)["pages"] for name in page["holders"]}


def fetch(port, path):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request("GET", path)
    return connection.getresponse().read().decode()


def test_status_explain_and_the_metrics_tell_what_the_switches_hold(site):
    port = free_port()
    operator = site.operator(["s1", "s2"], share=["flows"], classes=16, page_port=port)
    operator.config["period_s"] = 3600  # so that no layout moves the entries meanwhile
    assert operator.start()
    operator.install(FLOWS)
    with operator.client("s2") as client:
        live.install(client, FLOWS[:3])
    with operator.client("s1") as client:
        extra = [client.entry({"l4_dst": n}, "forward", n, priority=1) for n in range(100, 120)]
        errors = client.insert(extra)
    accepted = errors.count(None)
    assert accepted < len(extra)

    status = operator.status()
    table = status["shared_tables"]["flows"]
    s1, s2 = (status["switches"][name]["tables"]["flows"] for name in ("s1", "s2"))
    assert (table["members"], table["entries"]) == (["s1", "s2"], len(FLOWS) + accepted)
    assert sum(page["entries"] for page in table["pages"]) == table["entries"]
    assert (s1["hosted"], s1["own"] + s2["own"] + s2["hosted"]) == (0, table["entries"])
    assert s2["own"] <= 3

    answers = [operator.explain("s1", flow.match) for flow in FLOWS]
    assert {(each["state"], each["switch"]) for each in answers} == {
        ("home", "s1"),
        ("delegated", "s2"),
    }
    assert all(each["switch"] in each["shared"]["holders"] for each in answers)
    assert answers[0]["shared"]["members"] == ["s1", "s2"]
    assert answers[0]["shared"]["class"] != answers[12]["shared"]["class"]
    assert (
        f"class table was at {table['classes']}/16"
        in (operator.explain("s1", {"l4_dst": 119})["why"])
    )

    assert "flows is shared by 2 switches" in operator.run("status").stdout
    families = text_string_to_metric_families(fetch(port, "/metrics"))
    samples = {each.name: each.value for family in families for each in family.samples}
    assert samples["p4delegate_shared_entries"] == table["entries"]


def test_members_come_and_go_only_while_all_the_others_are_served(site):
    port = free_port()
    operator = site.operator(["s1", "s2"], share=["flows"], page_port=port)
    assert operator.start()
    operator.install(FLOWS)

    def refuses(cause):
        operator.save()
        with pytest.raises(RunError, match=cause):
            operator.reload(overwrites=True)

    operator.choose(["s1"])
    refuses("has 30 entries, and its members would have room for 19")
    operator.choose(["s2"])
    refuses("s1 has 30 rules in the shared table")
    operator.choose(["s1", "s2"])
    operator.config["switches"]["s2"]["capacity"] = 8
    refuses("would have room for 26")
    operator.choose(["s1", "s2", "s3"])
    operator.config["links"].pop()
    refuses("s1 could not reach s3")
    assert 30 - 19 <= operator.drain("s2") <= 19
    operator.drain("s2", undo=True)
    live.assert_all_arrive(site.testbed, FLOWS)

    operator.choose(["s1", "s2", "s3"])
    operator.save()
    operator.reload(overwrites=True)
    assert operator.drain("s2") == 0
    assert holders(operator) == {"s1", "s3"}
    live.assert_all_arrive(site.testbed, FLOWS)
    operator.drain("s2", undo=True)

    operator.choose(["s1", "s2"])
    operator.config["switches"]["s2"]["capacity"] = 14
    operator.save()
    operator.reload()
    live.assert_all_arrive(site.testbed, FLOWS)
    assert holders(operator) == {"s1", "s2"}
    live.eventually(lambda: operator.status()["switches"]["s2"]["used"] <= 14, 60)
    with site.testbed.client("s3", None, direct=True) as client:
        directories = [name for name in client.tables if "directory" in name]
        assert directories
        assert not any(map(client.entries, directories))
    decisions = json.loads(fetch(port, "/state.json"))["decisions"]
    assert any(each["what"].startswith("stored entries") for each in decisions)
    assert not any("(" in each["switch"] + each["what"] for each in decisions)

    site.testbed.kill("s2")
    live.eventually(lambda: operator.status()["switches"]["s1"]["degraded"] == 30 - 19, 60)
    operator.choose(["s1"])
    refuses("in force, but packets are dropped on s1")
    assert "Traceback" not in operator.log()


@pytest.mark.long
def test_a_ring_loses_a_link_and_a_member_and_still_serves_its_rules(site_of):
    star = live.star(3)
    rim = [Link(End(a, 8), End(b, 9)) for a, b in (("s2", "s3"), ("s3", "s4"))]
    site = site_of(replace(star, links=(*star.links, *rim)))
    operator = site.operator(share=["flows"])
    assert operator.start()
    operator.install(FLOWS)
    live.eventually(lambda: shared(operator)["fewest_holders"] == 2, 60)

    def keep_links(is_kept):
        operator.config["links"] = [k for k in operator.config["links"] if is_kept(k["ends"])]
        operator.save()

    keep_links(lambda ends: "s1-p7" not in ends)
    operator.reload()
    site.testbed.set_link("s1", "s4", is_up=False)
    live.assert_all_arrive(site.testbed, FLOWS)

    keep_links(lambda ends: "s3-p8" not in ends)
    with pytest.raises(RunError, match="could not reach s4"):
        operator.reload()
    del operator.config["switches"]["s4"]
    operator.save()
    operator.reload()
    site.testbed.kill("s4")

    assert shared(operator)["members"] == ["s1", "s2", "s3"]
    live.assert_all_arrive(site.testbed, FLOWS)
