"""Rules as routers, blocklists and Open vSwitch have them."""

import bz2
import csv
import gzip
import io
from pathlib import Path

import pytest

from p4delegate.config import ProgramConfig
from p4delegate.errors import InputError
from p4delegate.pipeline.program import Program
from p4delegate.rules.model import Filling
from p4delegate.rules.reading import read_rules
from p4delegate.rules.sheet import write_rule_sheet

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def read(tmp_path):
    """Gives each rule's cells that are not empty, as `rules dump` would write them."""

    def rows(content, action=None, field=None, program=None):
        (tmp_path / "rules").write_bytes(content.encode() if isinstance(content, str) else content)
        loaded = Program.load(program and ProgramConfig.in_folder(EXAMPLES / program / "compiled"))
        file, sheet = (
            read_rules(tmp_path / "rules", loaded.p4info, Filling(action, field)),
            io.StringIO(),
        )
        write_rule_sheet(file, [*loaded.schemas.values()], sheet)
        rows.warnings = " ".join(file.warnings)
        return [
            " ".join(filter(None, row)) for row in csv.reader(sheet.getvalue().splitlines()[1:])
        ]

    return rows


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_a_list_may_have_comments_ranges_masks_and_repeats(read, pack):
    text = (
        "; a blocklist\r\n192.0.2.0/24 ; SBL1\r\n\r\n198.51.100.7 # one host\r\n192.0.2.9/24\r\n"
        "10.0.0.0 - 10.0.2.255\r\n172.16.0.0 255.240.0.0\r\n2001:db8::/32\r\n"
    )

    assert read(pack(text.encode())) == [
        "25 2048 192.0.2.0/24 drop",
        "33 2048 198.51.100.7 drop",
        "24 2048 10.0.0.0/23 drop",
        "25 2048 10.0.2.0/24 drop",
        "13 2048 172.16.0.0/12 drop",
    ]
    assert "1 IPv6 prefixes are left out" in read.warnings


def test_a_further_next_hop_in_a_routers_listing_is_no_route(read):
    text = (
        "Prefix   Next Hop   Interface\n10.3.0.0/16   172.20.4.1   Vlan2\n     172.20.4.2   Vlan3\n"
    )

    assert read(text, "forward 2") == ["17 2048 10.3.0.0/16 forward 2"]


def test_prefixes_go_into_the_programs_lpm_table_or_the_field_that_is_named(read):
    assert read("10.1.0.0/16\n", program="lab") == ["10.1.0.0/16 drop"]
    assert read("10.1.0.0/16\n", field="ipv4_src") == ["17 2048 10.1.0.0/16 drop"]
    assert "2001:db8::/32" in read("2001:db8::/32\n", "deny", program="ipv6_acl")[0]


def test_ip_route_gives_the_main_tables_routes(read):
    text = """default via 192.0.2.1 dev eth0 proto dhcp metric 100
default via 192.0.2.2 dev wlan0 metric 600
blackhole 10.9.0.0/16 proto bird
10.8.0.0/24 proto bgp metric 20
\tnexthop via 192.0.2.3 dev eth1 weight 1
local 127.0.0.1 dev lo table local proto kernel scope host
192.0.2.7 dev tun0 scope link
"""

    assert read(text, "forward 3") == [
        "1 2048 forward 3",
        "17 2048 10.9.0.0/16 drop",
        "25 2048 10.8.0.0/24 forward 3",
        "33 2048 192.0.2.7 forward 3",
    ]


def test_bgpdump_gives_the_prefixes_that_some_peer_still_announces(read):
    text = """TABLE_DUMP2|1|B|192.0.2.1|64496|198.51.100.0/24|64496|IGP|192.0.2.1|0|0||NAG||
TABLE_DUMP2|1|B|192.0.2.2|64497|198.51.100.0/24|64497|IGP|192.0.2.2|0|0||NAG||
BGP4MP|2|A|192.0.2.1|64496|203.0.113.0/25|64496|IGP|192.0.2.1|0|0||NAG||
BGP4MP|3|STATE|192.0.2.9|64499|1|2
BGP4MP|4|W|192.0.2.1|64496|198.51.100.0/24
BGP4MP|5|W|192.0.2.1|64496|203.0.113.0/25
"""

    assert read(text) == ["25 2048 198.51.100.0/24 drop"]


def test_open_vswitch_flows_keep_their_matches_priorities_and_ports(read):
    text = """NXST_FLOW reply (xid=0x4):
 cookie=0x0, duration=1.5s, table=0, n_packets=7, idle_age=3, priority=9,tcp,tp_dst=22 actions=drop
 cookie=0x0, duration=1.5s, table=0, in_port="s1-eth1",arp actions=output:"s1-eth2"
 priority=7,udp,tp_src=0x100/0xff00,dl_dst=01:00:00:00:00:00/01:00:00:00:00:00 actions=NORMAL
 priority=5,ip,nw_dst=10.0.0.0/8 actions=mod_dl_src:02:00:00:00:00:01,"""
    text += """set_field:02:00:00:00:00:02->eth_dst,dec_ttl,output:4
 priority=0 actions=CONTROLLER:65535
"""

    assert read(text, "multicast 1") == [
        "9 2048 6 22 drop",
        "32768 1 2054 forward 2",
        "7 01:00:00:00:00:00&&&01:00:00:00:00:00 2048 17 0x100&&&0xff00 multicast 1",
        "5 2048 10.0.0.0/8 route 4 02:00:00:00:00:01 02:00:00:00:00:02",
        "default punt",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("10.0.0.0/8\n10.0.0.0/33\n", "line 2: 10.0.0.0/33: the prefix length"),
        ("10.0.0.0/8\n10.0.0.256\n", "line 2: '10.0.0.256' is not a prefix"),
        ("2001:db8::/32\n", "IPv6 prefixes .* with --program"),
        ("ip,reg0=0x1 actions=drop\n", "line 1: reg0 cannot be matched"),
        ("table=3,ip actions=drop\n", "only one table"),
        ("ip actions=NORMAL\n", "nothing like actions=NORMAL; .* --action"),
        ("ipv4_src,action\n192.0.2.0/0.0.0.255,drop\n", "inverse mask; write 192.0.2.0/24"),
        ("access-list 101 deny tcp any any eq 22\n", "Cisco access list(.|\n)*\npriority,"),
        ("ip access-list extended in\n 10 permit ip any any\n", "Cisco access list"),
        ("*filter\n:INPUT ACCEPT [0:0]\n-A INPUT -j DROP\n", "iptables-save(.|\n)*\npriority,"),
        (
            bz2.compress(bytes.fromhex("6553f100000d000100000010") + bytes(16)),
            "MRT .* `bgpdump -m`",
        ),
    ],
)
def test_what_cannot_be_read_is_named_with_a_way_out(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "text", ["# a list\r10.1.0.0/16\r", "\x1b[35m10.1.0.0/16 \x1b[0mdev \x1b[36meth0 \x1b[0m\n"]
)
def test_old_line_ends_and_a_terminals_colours_change_nothing(read, text):
    assert read(text) == read("10.1.0.0/16\n") != []
