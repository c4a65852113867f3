"""Programs and applications that were not written for the controller."""

import contextlib
import os
import subprocess
import sys

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from tests.support import live
from tools.compile_p4 import ROOT

SHELL_PYTHON = ROOT / ".venv-shell/bin/python"
SHELL_SCRIPT = """
import sys
import p4runtime_sh.shell as sh

sh.setup(device_id=1, grpc_addr=sys.argv[1], verbose=False)
for flow in range(50):
    entry = sh.TableEntry("flows")(action="forward", priority=1)
    entry.match["l4_src"] = str(1024 + flow)
    entry.action["port"] = str((flow % 4 + 1 + flow // 4 % 3) % 4 + 1)
    entry.insert()
print(len(list(sh.TableEntry("flows").read())))
print(len(list(sh.DirectCounterEntry("flows_counter").read())))
sh.teardown()
"""


@contextlib.contextmanager
def learning_switch(testbed, *options):
    script = ROOT / "examples/learning_switch.py"
    command = [
        sys.executable,
        script,
        testbed.switch("s1")["address"],
        "--ports",
        *"1234",
        *options,
    ]
    environment = os.environ | {"no_grpc_proxy": "127.0.0.1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as application:
        try:
            assert application.stdout.readline() == b"ready\n"
            yield
        finally:
            application.terminate()


def udp(source, destination, port):
    ether = Ether(src=f"08:00:00:00:00:0{source}", dst=f"08:00:00:00:00:0{destination}")
    ip = IP(src=f"192.0.2.{source}", dst=f"192.0.2.{destination}")
    return f"h{source}", ether / ip / UDP(sport=port, dport=9) / f"{source}{port:07}"


@pytest.mark.long
def test_the_learning_switch_serves_more_flows_than_its_table_holds(start):
    testbed = start(capacity=20, settings={"period_s": 0.25, "planner": "none"})  # moves lose hits
    packets = [udp(n % 3 + 1, 4, 1000 + n) for n in range(55)]
    with learning_switch(testbed, "--idle", "6"):
        assert len(testbed.send(udp(4, 1, 1)[1], "h4", expected=3).arrivals) == 3  # flooded
        first = testbed.send_all(packets)
        second = testbed.send_all(packets)

        assert [j.arrivals for j in first + second] == [[("h4", bytes(p))] for _, p in packets] * 2
        with testbed.client("s1", election_id=None) as reader:
            counts = [
                entry.counter_data.packet_count for entry in reader.entries(with_counters=True)
            ]
        assert counts == [1] * 55
        live.eventually(lambda: not testbed.status()["switches"]["s1"]["rules"])


def test_a_rule_grouped_with_the_port_of_its_packet_in_serves_other_ports_too(start):
    testbed = start(capacity=12, settings={"templates": "ports", "group_by_packet_in": True})
    flows = live.flows(20, source=1)
    with testbed.client("s1") as client:
        client.modify([client.entry(None, "punt")])
        live.send_each(testbed, flows, expected=0)
        live.eventually(lambda: client.messages.qsize() == len(flows))
        rules = [client.entry({"l4_src": flow.match["l4_src"]}, "forward", 4) for flow in flows]

        assert not any(client.insert(rules))

    for host in "h1", "h2":
        journeys = testbed.send_all([(host, flow.packet()) for flow in flows])
        assert [list(journey.delivered) for journey in journeys] == [["h4"]] * len(flows)


@pytest.mark.skipif(not SHELL_PYTHON.exists(), reason="p4runtime-shell is not installed")
def test_p4runtime_shell_overfills_a_switch(start):
    testbed = start(capacity=20)
    command = [SHELL_PYTHON, "-c", SHELL_SCRIPT, testbed.switch("s1")["address"]]

    output = subprocess.check_output(command, env=os.environ | {"no_grpc_proxy": "127.0.0.1"})

    assert output.split()[-2:] == [b"50", b"50"]
    live.assert_all_arrive(testbed, live.flows(50))


def test_the_ipv6_access_list(start):
    testbed = start(capacity=20, program=ROOT / "examples/ipv6_acl/compiled")

    def packet(network, port, traffic_class=0, source_mac="02:00:00:00:00:01"):
        ip = IPv6(src="2001:db8::1", dst=f"2001:db8:{network:x}::2", tc=traffic_class)
        return bytes(
            Ether(src=source_mac, dst="02:00:00:00:00:02")
            / ip
            / UDP(sport=1, dport=port)
            / f"{network:04}{port:04}"
        )

    with testbed.client("s1") as client:
        assert "detour" not in str(client.p4info)
        rules = [
            client.entry({"dst": f"2001:db8:{n:x}::/48"}, "remark", 2, n, priority=48, table="acl")
            for n in range(50)
        ]
        rules += [
            client.entry({"dst": "2001:db8::/32"}, "permit", 3, priority=32, table="acl"),
            client.entry({"next_header": 17, "dst_port": 23}, "deny", priority=99, table="acl"),
            client.entry({"port": 2}, "set_source", "02:00:00:00:00:aa", table="port_mac"),
        ]
        assert not any(client.insert(rules))
        assert client.entries("port_mac") == rules[-1:]

    allowed = testbed.send_all([("h1", packet(n, 80)) for n in range(60)])
    denied = testbed.send_all([("h1", packet(n, 23)) for n in range(60)], expected=0)

    assert [journey.arrivals for journey in allowed] == [
        [("h2", packet(n, 80, n, "02:00:00:00:00:aa")) if n < 50 else ("h3", packet(n, 80))]
        for n in range(60)
    ]
    assert not any(journey.arrivals for journey in denied)
    assert sum(len(journey.switches) > 1 for journey in allowed) >= 30
    assert testbed.verify() == []


@pytest.mark.long
def test_the_backbone_routes_and_dumps_what_its_files_say(start):
    lab = ROOT / "examples/backbone"
    testbed = start(lab)

    dump = live.run_cli("rules", "dump", "--switch", "s3", "--dir", testbed.directory).stdout
    commands = (lab / "s3-routes.txt").read_text().splitlines()[1:]

    assert [row.split(",")[2] for row in dump.splitlines()[1:-1]] == [
        command.split()[3] for command in commands
    ]
    assert live.run_cli("pingall", "--dir", testbed.directory).returncode == 0
