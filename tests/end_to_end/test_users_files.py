"""Users' topologies and rule files, on running testbeds."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import live

ROOT = Path(__file__).parents[2]
FILES = ROOT / "tests/testbed/files"
READ_RATE = """
import os, socket, sys
from p4delegate_testbed.network import linux

for kind in "user", "net":
    if not os.path.samefile(path := f"/proc/{sys.argv[1]}/ns/{kind}", f"/proc/self/ns/{kind}"):
        linux.enter(os.open(path, os.O_RDONLY))
from pyroute2 import IPRoute

with IPRoute() as netlink:
    (bucket,) = netlink.get_qdiscs(socket.if_nametoindex(sys.argv[2]))
print(bucket.get(("TCA_OPTIONS", "TCA_TBF_PARMS"))["rate"])
"""


def bytes_a_second(testbed, interface):
    """What the kernel shapes a switch's port to."""
    pid = testbed.switch("s1")["pid"]
    return int(subprocess.check_output([sys.executable, "-c", READ_RATE, str(pid), interface]))


def overfill(testbed, switch, capacity):
    """With rules that outrank the routes, and that no ping matches."""
    with testbed.client(switch) as client:
        rules = [client.entry({"l4_dst": n + 1}, "drop", priority=9) for n in range(capacity)]
        assert not any(client.insert(rules))


@pytest.mark.parametrize(
    "name", ["without-ports.json", "p4app.json", "node-link.json", "cities.gml"]
)
def test_all_hosts_reach_each_other_while_rules_are_delegated(start, name):
    testbed = start(FILES / name, capacity=16)
    testbed.route()
    overfill(testbed, next(iter(testbed.topology.switches)), 16)

    assert testbed.status()["delegations"]
    assert testbed.ping_all() == {host: [] for host in testbed.topology.hosts}


def test_a_files_commands_rules_and_bandwidth_are_in_force(start, tmp_path):
    testbed = start(FILES / "gateways.json")
    where = "--dir", testbed.directory
    assert "s2 starts empty" in testbed.warnings[0]
    routes = live.run_cli("exec", *where, "h1", "--", "cat", "/proc/net/route").stdout
    assert ["eth0", "00000000", "0001000A"] in [line.split()[:3] for line in routes.splitlines()]
    failed = live.run_cli("pingall", *where, "--json")
    assert (failed.returncode, json.loads(failed.stdout)["unanswered"]["h1"]) == (1, ["h2"])

    dumped = live.run_cli("rules", "dump", *where, "--switch", "s1", "--format", "json").stdout
    (tmp_path / "s1.json").write_text(dumped)
    assert (
        live.run_cli("rules", "load", tmp_path / "s1.json", *where, "--switch", "s2").returncode
        == 0
    )
    assert live.run_cli("rules", "dump", *where).stdout.splitlines()[1:] == [
        f"{switch},{row}"
        for switch in ("s1", "s2")
        for row in ("7,,,,,,10.9.0.0/16,,,80,forward,2,,,", "default,,,,,,,,,,punt,,,,")
    ]

    testbed.route()
    testbed.set_link("s1", "s2", is_up=False)
    testbed.set_link("s1", "s2", is_up=True)
    assert testbed.ping_all() == {"h1": [], "h2": []}
    assert bytes_a_second(testbed, "s1-eth2") == bytes_a_second(testbed, "s2-eth2") == 2e6 / 8


@pytest.mark.long
def test_the_fixture_serves_a_users_test(target):
    command = [sys.executable, "-m", "pytest", "-p", "p4delegate_testbed.pytest_plugin"]
    command += ["--p4-target", target, ROOT / "examples/test_with_scapy.py"]

    assert "1 passed" in subprocess.run(command, capture_output=True, text=True).stdout
