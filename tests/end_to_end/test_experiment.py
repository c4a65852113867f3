"""A short experiment, and the links that it runs on."""

import csv
import json
import time
from dataclasses import replace

import pytest

from p4delegate_testbed.packets.wire import waiting_frames
from tests.support import live

FLOWS, CAPACITY = 16, 10


@pytest.fixture
def experiment(tmp_path, target):
    """All flows are alive at once, on one switch that has two idle neighbours."""
    (tmp_path / "topology.json").write_text(json.dumps(live.star(2).to_json()))
    rows = [f"{n / 100},1.5,h{n % 4 + 1},h{(n + 1) % 4 + 1},20000" for n in range(FLOWS)]
    (tmp_path / "flows.csv").write_text("\n".join(["start_s,end_s,src,dst,bits_per_s", *rows]))

    def run(*options):
        out = ["--out", tmp_path / "out", "--target", target, "--repeats", 1]
        done = live.run_cli("experiment", tmp_path, *options, *out)
        assert done.returncode == 0, done.stderr
        assert "data:image/png" in (tmp_path / "out/index.html").read_text()
        rows = csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines())
        return {row.pop("method"): {k: float(v) for k, v in row.items() if v} for row in rows}

    return run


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
