"""A short experiment, and the links that it runs on."""

import csv
import json
import shlex
import sys
import time
from dataclasses import replace

import pytest

from p4delegate import __version__
from p4delegate.errors import RunError
from p4delegate_testbed.cli import app
from p4delegate_testbed.network import processes
from p4delegate_testbed.packets.wire import waiting_frames
from tests.support import live, warm_starts
from tools.compile_p4 import ROOT

FLOWS, CAPACITY = 16, 10
FIREWALL = ROOT / "examples/firewall"
OWN_PLANNER = f"{ROOT}/examples/first_fit_planner.py:FirstFit"


@pytest.fixture
def run_command(tmp_path, target, monkeypatch):
    """Runs the command once for each variant, and returns the summary's rows by their labels."""
    monkeypatch.setattr(processes, "launch", warm_starts.launch)

    def run(*options):
        out = ["--out", tmp_path / "out", "--target", target, "--repeats", 1]
        app(["experiment", *map(str, [*options, *out])], standalone_mode=False)
        assert "data:image/png" in (tmp_path / "out/index.html").read_text()
        rows = csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines())
        return {row["label"]: {k: _number(v) for k, v in row.items()} for row in rows}

    return run


def _number(text):
    return float(text) if text.replace(".", "", 1).isdigit() else text


@pytest.fixture
def experiment(tmp_path, run_command):
    """All flows are alive at once, on one switch that has two idle neighbours."""
    (tmp_path / "topology.json").write_text(json.dumps(live.star(2).to_json()))
    rows = [f"{n / 100},1.5,h{n % 4 + 1},h{(n + 1) % 4 + 1},20000" for n in range(FLOWS)]
    (tmp_path / "flows.csv").write_text("\n".join(["start_s,end_s,src,dst,bits_per_s", *rows]))
    return lambda *options: run_command(tmp_path, *options)


def test_the_example_compares_planners_on_its_own_program_controller_and_pcap(
    run_command, tmp_path
):
    summary = run_command(
        *(FIREWALL, "--program", FIREWALL / "compiled", "--traffic", FIREWALL / "traffic.pcap"),
        *("--application", shlex.join([sys.executable, str(FIREWALL / "controller.py")])),
        *("--capacity", 20, "--planner", "joint", "--planner", OWN_PLANNER, "--seed", 7),
        *("--method", "unbounded", "--method", "delegate", "--method", "evict"),
        *("--max-hops", 2),
    )

    assert [(row["method"], row["planner"]) for row in summary.values()] == [
        ("unbounded", "none"),
        ("delegate", "joint"),
        ("delegate", OWN_PLANNER),
    ]
    for row in summary.values():
        assert (row["loss_pct"], row["differing_pct"], row["refused_rules"]) == (0, 0, 0)
        assert (row["seed"], row["version"]) == (7, __version__)
    unbounded = summary.pop("unbounded")
    assert (unbounded["peak_entries"], unbounded["remote_rules"]) == (30, 0)
    for row in summary.values():
        assert row["peak_entries"] <= 20
        assert row["remote_rules"] >= 10
        assert json.loads(row["settings"])["max_hops"] == 2
    assert "evict is left out" in (tmp_path / "out/index.html").read_text()
    assert "<svg" in (tmp_path / "out/latency.svg").read_text()
    assert (tmp_path / "out/latency.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.long
def test_a_blocklist_that_is_refused_loses_nothing_but_differs(run_command, tmp_path):
    ports = range(8000, 8020)
    rules = ["priority,l4_dst,action,port", "1,,forward,2", *(f"2,{p},drop," for p in ports)]
    (tmp_path / "s1.csv").write_text("\n".join(rules))
    flows = [f"h1,192.0.2.1,tcp,{port},2" for port in range(8000, 8040)]
    (tmp_path / "list.csv").write_text("\n".join(["src,dst,protocol,dst_port,packets", *flows]))

    summary = run_command(
        "star", "--capacity", 11, "--rules", tmp_path / "s1.csv", "--traffic", tmp_path / "list.csv"
    )

    figures = {
        k: (r["loss_pct"], r["differing_pct"], r["refused_rules"]) for k, r in summary.items()
    }
    assert figures.pop("refuse") == (25, 25, 10)
    assert figures == dict.fromkeys(["unbounded", "delegate", "software"], (50, 0, 0))


@pytest.mark.long
def test_an_application_that_fails_ends_the_experiment_with_its_last_words(run_command):
    with pytest.raises(RunError, match="status 3: no such table"):
        run_command(
            *("star", "--traffic", FIREWALL / "traffic.pcap"),
            *("--application", "echo no such table; exit 3"),
        )


@pytest.mark.long
def test_packets_leave_and_arrive_by_a_hosts_second_link(run_command, tmp_path):
    hosts = {f"h{n}": {"ip": f"10.0.0.{n}/24", "mac": f"08:00:00:00:00:0{n}"} for n in (1, 2)}
    links = [["h1", "s1-p1"], ["h2", "s1-p2"], ["h1", "s1-p3"], ["h2", "s1-p4"]]
    topology = tmp_path / "topology.json"
    topology.write_text(json.dumps({"hosts": hosts, "switches": {"s1": {}}, "links": links}))
    (tmp_path / "rules.csv").write_text("priority,in_port,action,port\n1,3,forward,4")
    traffic = f"s1-p3={FIREWALL / 'traffic.pcap'}"
    methods = "--method", "unbounded", "--method", "delegate"

    summary = run_command(
        topology, "--rules", tmp_path / "rules.csv", "--traffic", traffic, *methods
    )

    assert list(summary) == ["unbounded"]  # one switch has no neighbour to delegate to
    packets = csv.DictReader((tmp_path / "out/packets.csv").read_text().splitlines())
    assert {row["received_by"] for row in packets} == {"h2-eth1"}


def test_delegation_carries_more_flows_than_a_table_holds(experiment):
    (row,) = experiment("--capacity", CAPACITY, "--method", "delegate").values()

    assert (row["loss_pct"], row["incomplete_flows_pct"]) == (0, 0)
    assert row["peak_entries"] <= CAPACITY


@pytest.mark.long
def test_only_refusal_loses_flows_and_eviction_pays_in_packet_ins(experiment):
    summary = experiment("--capacity", CAPACITY)
    refuse = summary.pop("refuse")

    assert {method: row["loss_pct"] for method, row in summary.items()} == dict.fromkeys(
        ["unbounded", "delegate", "evict", "software"], 0
    )
    assert refuse["incomplete_flows_pct"] == 100 * (FLOWS - CAPACITY) / FLOWS
    assert summary["unbounded"]["peak_entries"] == FLOWS
    assert summary["evict"]["peak_entries"] == CAPACITY >= summary["delegate"]["peak_entries"]
    assert summary["unbounded"]["updates"] <= 2 * FLOWS < summary["evict"]["updates"]


@pytest.mark.long
def test_tcp_flows_need_rules_both_ways(experiment):
    (row,) = experiment("--capacity", 14, "--protocol", "tcp", "--method", "delegate").values()

    assert (row["loss_pct"], row["incomplete_flows_pct"]) == (0, 0)
    assert row["updates"] >= 2 * FLOWS


def test_a_delayed_link_keeps_the_order_and_a_lossy_one_loses_its_share(start):
    star, count = live.network(), 200
    qualities = [{"delay_ms": 1000}, {}, {"loss_pct": 30}, {}]
    links = (replace(link, **its) for link, its in zip(star.links, qualities, strict=True))
    testbed = start(replace(star, links=tuple(links)))
    slow, quick, lossy = live.Flow(8, source=1), live.Flow(4, source=2), live.Flow(0, source=3)
    with testbed.client("s1") as client:
        live.install(client, [slow, quick, lossy])

    with testbed.wire("h4") as receiver:
        for flow in slow, quick, lossy:
            with testbed.wire(flow.sender) as sender:
                for serial in range(count if flow is not quick else 1):
                    sender.send(flow.packet(serial))
                    time.sleep(0.0002)  # a burst would overflow BMv2's queue of 64
        arrived = []
        last = slow.packet(count - 1)
        live.eventually(
            lambda: arrived.extend(c.frame for c in waiting_frames(receiver)) or last in arrived
        )

    delayed = [slow.packet(serial) for serial in range(count)]
    assert [frame for frame in arrived if frame in delayed] == delayed
    assert arrived.index(quick.packet()) < arrived.index(delayed[0])
    assert 0.55 * count < len(arrived) - count < 0.85 * count
