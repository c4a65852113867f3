"""What becomes of a user who had put the detour into a program by hand."""

import shutil

from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from tests.support import live
from tests.support.faults import ControllerProcess
from tools.compile_p4 import ROOT


def packet(network, traffic_class=0):
    ip = IPv6(src="2001:db8::1", dst=f"2001:db8:{network:x}::2", tc=traffic_class)
    ethernet = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    return bytes(ethernet / ip / UDP(sport=1, dport=80) / f"{network:08}")


def test_the_program_is_refused_with_the_way_out():
    result = live.run_cli("check", ROOT / "tests/released/ipv6_acl")

    assert result.returncode == 2
    assert "includes detour.p4; delete the lines" in result.stderr


def test_a_journal_to_which_it_was_pushed_opens_whole(start):
    """Commit 218fb99 wrote the journal: 50 rules that remark, and a default action."""
    testbed = start(capacity=20)
    controller = ControllerProcess(testbed)
    controller.kill()
    controller.remove_journal()
    shutil.copy(ROOT / "tests/released/hand_adopted.journal", controller.journal)

    controller.start()

    journeys = testbed.send_all([("h1", packet(n)) for n in range(51)])
    expected = [[("h2", packet(n, n))] for n in range(50)] + [[("h3", packet(50))]]
    assert [journey.arrivals for journey in journeys] == expected
