"""`fit` says what a live testbed then does."""

import json
import random
import statistics

import pytest

from p4delegate.pipeline.built_in_frames import LAYOUT
from p4delegate_testbed.cli.options import with_capacities
from tests.support import live
from tests.support.plain_packets import packets_for

RULES = 120


@pytest.fixture
def routes(tmp_path):
    rng = random.Random(0)
    prefixes = (f"10.{n}.{rng.randrange(256)}.0/{rng.choice([16, 20, 24])}" for n in range(RULES))
    (tmp_path / "routes").write_text("\n".join(prefixes))
    (tmp_path / "star.json").write_text(json.dumps(live.star(2).to_json()))
    return tmp_path / "routes"


def answer(network, *arguments):
    run = live.run_cli("fit", network, *arguments, "--switch", "s1", "--json")
    found = json.loads(run.stdout)
    assert run.returncode == bool(found["refused"])
    return found


def test_its_refusals_and_detours_are_those_of_a_live_load(start, routes):
    found = answer(routes.with_name("star.json"), routes, "--capacity", 36)
    testbed = start(live.star(2), capacity=36)

    live.run_cli(
        "rules",
        "load",
        routes,
        "--switch",
        "s1",
        "--action",
        "forward 1",
        "--dir",
        testbed.directory,
    )
    live.wait_until_settled(testbed)
    with testbed.client("s1") as client:
        taken = [client.tables["flows"].parse_key(entry)[0] for entry in client.entries()]
    packets = packets_for(taken, LAYOUT, random.Random(0), strangers=0, boundaries=False)
    detours = statistics.mean(len(each.switches) // 2 for each in testbed.send_all(packets))

    assert found["refused"] == RULES - len(taken) > 0
    assert found["detours_per_packet"] == pytest.approx(detours, abs=0.1)
    assert answer(testbed.description["controller"]["config"], routes) == found


def test_the_smallest_capacity_takes_all_rules_and_one_less_does_not(routes):
    network = routes.with_name("star.json")
    roomy = answer(network, routes, "--capacity", 70)
    tight, short = (
        answer(network, routes, "--capacity", roomy["smallest_capacity"] - n) for n in (0, 1)
    )

    assert (tight["refused"], short["refused"] > 0) == (0, True)
    assert [each["degraded"] for each in roomy["losses"].values()] == [0, 0, 0]
    assert tight["losses"]["s2"]["degraded"] >= RULES - 2 * roomy["smallest_capacity"]


def test_a_software_switch_takes_only_what_fits_nowhere_else(start, routes):
    found = answer("line:1", routes, "--capacity", 10, "--software")
    testbed, flows = start(live.star(1), capacity=20, software=True), live.flows(100)

    with testbed.client("s1") as client:
        live.install(client, flows[:34])
        at_first = live.real_entries(testbed, "soft")
        live.install(client, flows[34:])

    assert (found["refused"], found["smallest_capacity"], at_first) == (0, 2, [])
    assert len(live.real_entries(testbed, "soft")) >= 60
    asked_last = {["s1", *j.switches][-2] for j in live.assert_all_arrive(testbed, flows)}
    assert asked_last == {"s1", "s2", "soft"}


@pytest.mark.long
def test_capacities_by_table_bound_the_live_tables_and_fit_reads_them_back(start, routes):
    given = ["flows=70", "s1.flows=20"]
    testbed = start(with_capacities(live.star(2), given))

    live.run_cli("rules", "load", routes, "--switch", "s1", "--dir", testbed.directory)
    found = answer(testbed.description["controller"]["config"], routes)

    switches = testbed.status()["switches"].values()
    uses = [use for each in switches for use in each["tables"].values()]
    assert [use["capacity"] for use in uses] == [20, 70, 70]
    assert [use["capacity"] for use in found["tables"]] == [20, 70, 70]
    assert uses[0]["rules"] == RULES
