"""Captures and flow lists become frames at ports. Scapy makes and takes apart the packets."""

from pathlib import Path

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.utils import wrpcap, wrpcapng

from p4delegate.errors import InputError
from p4delegate_testbed.packets.traffic_files import Traffic, read_traffic
from p4delegate_testbed.topology.model import End, Host, Interface, Link, Switch, Topology

SECOND = Interface(None, "08:00:00:00:02:23", more_ips=("fd00::2/64",))
NETWORK = Topology(
    {
        "h1": Host("10.0.1.1/24", "08:00:00:00:01:11"),
        "h2": Host("10.0.2.2/24", "08:00:00:00:02:22", more_interfaces=(SECOND,)),
    },
    {"s1": Switch(1), "s2": Switch(2), "s3": Switch(3)},
    (
        Link(End("h1"), End("s1", 1)),
        Link(End("h2"), End("s2", 4)),
        Link(End("h2"), End("s2", 5), host_interface=1),
        Link(End("s1", 2), End("s3", 1)),
    ),
)
ETHERNET = Ether(src="02:00:00:00:00:07", dst="02:00:00:00:00:08")


def listed(folder: Path, text: str) -> Traffic:
    (folder / "flows.csv").write_text(text)
    return read_traffic(folder / "flows.csv", NETWORK)


def test_a_flow_list_gives_frames_ports_and_packet_counts(tmp_path: Path) -> None:
    traffic = listed(
        tmp_path,
        "Source;Destination;sport;dport;Proto;Mbps;bytes;start_s;end_s;switch\n"
        "h2;10.9.9.9;1234;80;TCP;0,8;;10;12;\n"
        "2001:db8::1;2001:db8::2;5;53;17;;5000;11;14;s3\n",
    )

    web, names = traffic.flows
    assert (web.entry, web.host, web.packets, web.end_s) == (End("s2", 4), "h2", 200, 2)
    frame = Ether(web.frame)
    assert (frame[IP].src, frame[IP].dst, frame[TCP].dport) == ("10.0.2.2", "10.9.9.9", 80)
    assert (names.entry, names.host, names.packets) == (End("s3", 2), None, 5)
    assert Ether(names.frame)[IPv6][UDP].sport == 5
    assert traffic.duration_s == 4


def test_a_flow_enters_by_the_interface_that_has_its_address(tmp_path: Path) -> None:
    [flow] = listed(tmp_path, "src,dst,packets\nfd00::2,fd00::9,1\n").flows

    assert (flow.entry, flow.host, Ether(flow.frame).src) == (End("s2", 5), "h2", SECOND.mac)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("h1,h9,80,1", "'h9' is neither"),
        ("h1,h2,65536,1", "dst_port"),
        ("h1,h2,80,-1", "negative"),
        ("h1,h2,80,", "neither a rate nor a size"),
        ("8.8.8.8,h2,80,1", "say where it enters"),
    ],
)
def test_a_bad_row_is_named(tmp_path: Path, row: str, cause: str) -> None:
    with pytest.raises(InputError, match=f"row 2: .*{cause}"):
        listed(tmp_path, f"src,dst,dst_port,pps\n{row}\n")


@pytest.mark.parametrize("write", [wrpcap, wrpcapng])
def test_captured_packets_enter_at_their_senders(tmp_path: Path, write) -> None:
    packets = [
        ETHERNET / IP(src="10.0.2.2", dst="10.0.1.1") / UDP(),
        ETHERNET / Dot1Q() / IP(src="10.0.1.77", dst="10.0.2.2") / TCP(),
    ]
    packets[0].time = 100
    packets[1].time = 102.5
    write(str(path := tmp_path / "capture"), packets)

    traffic = read_traffic(path, NETWORK)

    assert [each.frame for each in traffic.flows] == list(map(bytes, packets))
    assert [each.host for each in traffic.flows] == ["h2", "h1"]
    assert traffic.duration_s == 2.5
    assert {each.entry for each in read_traffic(path, NETWORK, "s3-p7").flows} == {End("s3", 7)}
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="cut off after packet 1"):
        read_traffic(path, NETWORK)


def test_a_capture_of_bare_ip_headers_gets_whole_frames(tmp_path: Path) -> None:
    packet = IP(src="10.0.1.1", dst="10.0.2.2") / UDP()
    packet.wirelen = 500
    wrpcap(str(tmp_path / "capture"), [packet], linktype=101)

    [flow] = read_traffic(tmp_path / "capture", NETWORK).flows

    header = Ether(src="08:00:00:00:01:11", dst="08:00:00:00:02:22")
    assert flow.frame == bytes(header / packet).ljust(514, b"\0")
