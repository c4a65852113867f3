"""How an experiment paces the user's traffic, and which variants it runs."""

import pytest

from p4delegate.errors import InputError
from p4delegate.settings import PlanningSettings
from p4delegate_testbed.cli import app
from p4delegate_testbed.experiments.choices import Method
from p4delegate_testbed.experiments.injection import tagged
from p4delegate_testbed.experiments.pacing import Pacing, within
from p4delegate_testbed.experiments.variants import variants_of
from p4delegate_testbed.packets.traffic_files import Flow
from p4delegate_testbed.topology.model import End
from tools.compile_p4 import ROOT

PCAP = str(ROOT / "examples/firewall/traffic.pcap")


def flow(packets, start_s, end_s, frame=b"frame"):
    return Flow(End("s1", 1), "h1", frame, packets, start_s, end_s)


def times(pacing):
    return [packet.time_s for packet in pacing.packets(seed=0)]


def test_a_capture_keeps_its_packets_and_their_order_and_only_its_bursts_are_spread():
    moments = 0, 0, 0, 1
    capture = [flow(1, at, at, bytes([9 - n])) for n, at in enumerate(moments)]

    assert times(Pacing.of(capture, None)) == [0, 0.002, 0.004, 1]
    assert times(Pacing.of(capture, 0.5)) == [0, 0, 0, 2]
    assert [packet.frame[0] for packet in Pacing.of(capture, None).packets(0)] == [9, 8, 7, 6]


def test_a_heavy_flow_list_is_thinned_out_and_no_flow_vanishes():
    packets = Pacing.of([flow(3_000_000, 0, 10), flow(2, 0, 10, b"small")], None).packets(0)

    assert [packet.frame for packet in packets].count(b"small") == 1
    assert len(packets) == 300 * 10 + 1


def test_a_window_takes_its_share_of_each_flow():
    flows = [flow(100, 0, 10), flow(1, 3, 3), flow(1, 5, 5), flow(9, 6, 7)]

    assert within(flows, 3, 5) == [flow(20, 3, 5), flow(1, 3, 3)]


def test_a_tag_follows_the_packet_unless_the_frame_is_full():
    assert tagged(b"x" * 100, 1, 1500)[:-8] == b"x" * 100
    assert len(tagged(b"x" * 1514, 1, 1500)) == 1514
    assert tagged(b"x" * 1514, 1, 1500) != tagged(b"x" * 1514, 2, 1500)


def test_planners_of_one_name_get_different_labels():
    planners = [PlanningSettings(planner=name) for name in ("a.py:Mine", "b.py:Mine")]

    variants = variants_of([Method.DELEGATE, Method.UNBOUNDED], planners, {})

    labels = [each.label for each in variants]
    assert labels == ["unbounded", "delegate (a.py:Mine)", "delegate (b.py:Mine)"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--application", "true"], "name a pcap or a flow list"),
        (["--traffic", PCAP], "give some with --rules or --application"),
        (["--traffic", f"s2={PCAP}"], "no host is to send them"),
        (["--traffic", PCAP, "--from", "5"], "no packet between"),
        (["--traffic", PCAP, "--planner", "missing.py:Mine"], "cannot load"),
        (["--traffic", PCAP, "--application", "true", "--method", "evict"], "evict is left out"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(options, cause, tmp_path):
    command = ["experiment", "star", "--target", "embedded", "--out", str(tmp_path), *options]

    with pytest.raises(InputError, match=cause):
        app(command, standalone_mode=False)
