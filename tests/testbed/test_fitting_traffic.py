"""What `fit` says of traffic and of failures. The expected figures are worked out by hand."""

import json
from pathlib import Path

import pytest

from tests.support import live
from tools.compile_p4 import ROOT

ROUTER = ROOT / "examples/lab/compiled"
MAC = "08:00:00:00:00:01"
ROUTES = 30
DELAY_MS = 5


def answer(*arguments: object) -> dict:
    run = live.run_cli("fit", *arguments, "--json")
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.fixture
def line(tmp_path: Path) -> Path:
    """h1, s1, s2 and h2 in a line. Both route 10.0.0.0/8 to h2, but s2 has 30 routes for that."""
    (tmp_path / "s1.txt").write_text(f"table_add routes forward 10.0.0.0/8 => 2 {MAC}\n")
    (tmp_path / "s2.txt").write_text(
        "".join(f"table_add routes forward 10.{n}.0.0/16 => 1 {MAC}\n" for n in range(ROUTES))
    )
    topology = {
        "hosts": {
            "h1": {"ip": "192.0.2.1/24", "mac": "08:00:00:00:00:09"},
            "h2": {"ip": "10.0.0.1/8", "mac": MAC},
        },
        "switches": {
            "s1": {"capacity": 40, "cli_input": "s1.txt"},
            "s2": {"capacity": 10, "cli_input": "s2.txt"},
        },
        "links": [["h1", "s1-p1"], ["h2", "s2-p1"], ["s1-p2", "s2-p2", DELAY_MS, 100]],
    }
    (tmp_path / "topology.json").write_text(json.dumps(topology))
    return tmp_path / "topology.json"


def with_flows(line: Path, rates: dict[str, int], *options: str) -> dict:
    rows = (f"h1,{destination},{rate},1000\n" for destination, rate in rates.items())
    line.with_name("flows.csv").write_text("src,dst,pps,packet_bytes\n" + "".join(rows))
    return answer(line, "--program", ROUTER, "--traffic", line.with_name("flows.csv"), *options)


def test_packets_meet_the_tables_on_their_way_and_load_its_links(line: Path) -> None:
    rates = {f"10.{n}.0.1": 10 for n in range(ROUTES)} | {"172.16.0.1": 100}

    found = with_flows(line, rates, "--planner", "none")

    [at_home] = [use["own"] for use in found["tables"] if use["switch"] == "s2"]
    detours_per_s = 10 * (ROUTES - at_home)
    there, back = found["links"]
    assert found["traffic"]["dropped_pct"] == 25
    assert found["detours_per_packet"] == pytest.approx(detours_per_s / 400)
    assert found["added_latency_ms"] == pytest.approx(2 * DELAY_MS * detours_per_s / 400)
    assert (there["from"], there["traffic_mbps"], back["traffic_mbps"]) == ("s1-p2", 2.4, 0)
    assert there["detour_mbps"] == back["detour_mbps"]
    assert 1 < there["detour_mbps"] / (detours_per_s * 0.008) < 1.1  # a marker is under 100 bytes


@pytest.mark.long
@pytest.mark.parametrize("options", [(), ("--share", "routes", "--capacity", "24")])
def test_a_few_busy_flows_end_up_with_no_detour(line: Path, options: tuple[str, ...]) -> None:
    found = with_flows(line, {f"10.{n}.0.1": 500 for n in (2, 15, 29)}, *options)

    assert found["traffic"]["delivered_pct"] == 100
    assert any(use["shortcuts"] for use in found["tables"])
    assert found["detours_per_packet"] == 0


@pytest.mark.long
def test_a_steep_zipf_law_takes_far_fewer_detours_than_even_traffic(line: Path) -> None:
    found = answer(line, "--program", ROUTER, "--zipf", 2, "--rate", 8)

    # The three busiest of 30 keys have 84 % of the packets, and a table of 10 has room for them.
    assert found["detours_per_packet"] < 0.16
    assert found["traffic"] == {"packets_per_s": 1000}


@pytest.mark.long
@pytest.mark.parametrize(
    ("network", "survivors"),
    [("line:2", 1), ("ring:3", 2)],
)
def test_a_size_survives_if_the_switches_that_are_left_hold_all_rules(
    line: Path, network: str, survivors: int
) -> None:
    rules = network, f"s1={line.with_name('s2.txt')}", "--program", ROUTER

    [size] = answer(*rules, "--capacity", 40, "--survive")["table_sizes"]

    # Each table keeps one slot to spare.
    assert size["smallest_capacity"] == pytest.approx(ROUTES / (survivors + 1), abs=1)
    assert size["surviving_capacity"] == pytest.approx(ROUTES / survivors, abs=1)
    for capacity in size["surviving_capacity"], size["surviving_capacity"] - 1:
        losses = answer(*rules, "--capacity", capacity)["losses"].values()
        assert any(each["degraded"] for each in losses) == (capacity < size["surviving_capacity"])
