"""Frames of hosts and programs that look like the controller's own. Each is only a frame."""

import pytest

from p4delegate_testbed.topology.tutorials import from_tutorials
from tests.support import live

RESEARCH = bytes.fromhex("88b5")
FLOWS = live.flows(30, source=1)


@pytest.fixture(scope="module")
def testbed(start_for_module):
    """h2 sends everything through s1 and s2 to h5, and h3 sends everything to the application."""
    hosts = {f"h{n}": {"ip": f"10.0.0.{n}/24", "mac": f"08:00:00:00:00:0{n}"} for n in range(1, 6)}
    links = [[f"h{n}", f"s1-p{n}"] for n in range(1, 5)] + [["s1-p5", "s2-p1"], ["h5", "s2-p2"]]
    layout = {"hosts": hosts, "switches": {"s1": {}, "s2": {}}, "links": links}
    testbed = start_for_module(from_tutorials(layout, "a test"), capacity=20)
    with testbed.client("s1") as s1, testbed.client("s2") as s2:
        assert not any(s2.insert([s2.entry({"in_port": 1}, "forward", 2)]))
        rules = [s1.entry({"in_port": 2}, "forward", 5), s1.entry({"in_port": 3}, "punt")]
        assert not any(s1.insert(rules))
        live.install(s1, FLOWS)
    return testbed


@pytest.fixture(scope="module")
def lookalikes(testbed):
    journeys = live.assert_all_arrive(testbed, FLOWS)
    out, back = (hop.frame for hop in next(j for j in journeys if len(j.hops) == 4).hops[1:3])
    frames = [
        bytes.fromhex("020000000002 020000000001") + RESEARCH + bytes(60),
        bytes.fromhex("010000000000 000009000000") + RESEARCH + bytes(60),
        bytes(12) + RESEARCH + bytes.fromhex("70346467a5c3e19b") * 12,
        out,
        back,
        out[:17],
        out[:12] + b"\x90\x00" + out[14:],
    ]
    return [frame + number.to_bytes(8, "big") for number, frame in enumerate(frames)]


def test_they_cross_two_switches_unchanged(testbed, lookalikes):
    journeys = testbed.send_all([("h2", frame) for frame in lookalikes])

    assert [each.arrivals for each in journeys] == [[("h5", frame)] for frame in lookalikes]


def test_they_are_punted_to_the_application(testbed, lookalikes):
    with testbed.client("s1") as client:
        testbed.send_all([("h3", frame) for frame in lookalikes], expected=0)

        punted = {client.messages.get(timeout=10).packet.payload for _ in lookalikes}

    assert punted == set(lookalikes)


def test_an_application_can_send_them(testbed, lookalikes):
    frames = [frame.ljust(64, b"\0") for frame in lookalikes]

    def arrived():
        testbed.send_all([])
        return {frame for host, frame in testbed.capture.strays if host == "h5"}

    assert not arrived() & set(frames)
    with testbed.client("s1") as client:
        for frame in frames:
            client.packet_out(frame, egress_port=5)

        live.eventually(lambda: arrived() == set(frames))


def test_a_greeting_is_no_part_of_a_journey_whose_tag_looks_like_its_padding(testbed):
    frame = live.Flow(0, source=1).packet()
    assert frame.endswith(bytes(8))

    journey = testbed.send(frame, "h1", expected=2)  # it waits in vain, while the link is checked

    assert [hop.frame for hop in journey.hops if not hop.frame.endswith(frame)] == []
