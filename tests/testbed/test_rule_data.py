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

    assert read(pack(text.encode()), field="ipv4_dst") == [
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
    ("text", "prefixes"),
    [
        ("10.1.0.0,10.1.1.255,GE\n10.2.0.0,10.2.0.95,TO\n", "10.1.0.0/23 10.2.0.0/26 10.2.0.64/27"),
        ('"10.1.0.0","10.1.0.255"\n"224.0.0.0","255.255.255.255"\n', "10.1.0.0/24 224.0.0.0/3"),
        ("first\tlast\tsize\n10.1.0.1\t10.1.0.3\t3\n", "10.1.0.1 10.1.0.2/31"),
        ("name,lab\nStart IP,Owner,End IP\n10.1.0.0,Port of Call,10.1.0.3\n", "10.1.0.0/30"),
        ("10.1.0.0 to 10.1.0.3\n10.2.0.0\u201310.2.0.1\n", "10.1.0.0/30 10.2.0.0/31"),
        ("10.1.0.0..10.1.0.3 - a spammer\n", "10.1.0.0/30"),
        ("10.1.0.0\t16\t64500\n172.16.0.0\t12\t64501_64502\n", "10.1.0.0/16 172.16.0.0/12"),
        ("10.1.0.0 /16\n10.2.0.0 / 17\n", "10.1.0.0/16 10.2.0.0/17"),
        ("Subnet;Netmask;Site\n10.1.0.0;255.255.0.0;north wing\n", "10.1.0.0/16"),
        ("10.1.0.0 ; 255.255.0.0 ; north\n", "10.1.0.0/16"),
        ("128.0.0.0|192.0.0.0\n0.0.0.0|128.0.0.0\n", "128.0.0.0/2 0.0.0.0/1"),
        ("address,owner,length\n10.1.0.0,lab,16\n", "10.1.0.0/16"),
        ("# IP\tnumber of lists\n#\n10.1.0.7\t8\n10.1.0.8\t30\n", "10.1.0.7 10.1.0.8"),
        ("10.1.0.0/16 192.0.2.1\n10.2.0.0/16 192.0.2.2\n", "10.1.0.0/16 10.2.0.0/16"),
        (" Prefix  Next Hop\n 10.1.0.0/16  192.0.2.1\n      192.0.2.2\n", "10.1.0.0/16"),
        ("10.1.0.7 2024-05-01 12:30:45 ; seen near 10.1.0.8\n", "10.1.0.7"),
        ("10.1.0.7 # a form feed\f10.1.0.8\n", "10.1.0.7"),
    ],
)
def test_a_prefix_may_span_several_columns(read, text, prefixes):
    assert [row.split()[2] for row in read(text)] == prefixes.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10.1.0.0/16, 10.2.0.0/16\n", "line 1: 10.2.0.0/16 may be a further entry"),
        ("10.1.0.0/16; 10.2.0.0/16\n", "further entry"),
        ("10.1.0.1 10.9.0.5\n", "further entry"),
        ("10.1.0.0/16 10.9.0.5\n", "further entry"),
        ("10.1.0.0 netmask 255.255.0.0\n", "further entry"),
        ("10.1.0.0,10.1.0.255,10.2.0.0\n", "further entry"),
        ("10.1.0.4-9\n", "needs its last address in full"),
        ("10.1.0.9 - 10.1.0.4\n", "no range"),
        ("10.1.0.7 0.0.0.0\n", "inverse mask"),
        ("10.1.0.0 0.0.255.255\n", "inverse mask"),
        ("10.1.0.0/0.0.255.255\n", "inverse mask"),
        ("0.0.0.0 255.255.255.255\n", "one address or a range"),
        ("10.1.0.0 256\n", "may be a length, a size, a port"),
        ("10.1.0.7 22\n", "may be a length, a size, a port"),
        ("10.1.0.0\t16.0\n", "may be a length"),
        ("10.1.0.0,16\n10.2.0.0,16\n10.3.0.0,n/a\n", "line 3: .* the prefix length must be"),
        ("10.1.0.0,16\n10.2.0.0,16\n10.3.0.7,22\n", "line 3: 10.3.0.7 does not start a /22"),
        ("network,mask,site\n10.1.0.0,,north\n", "line 2: column 2 is empty"),
        ("l0.1.0.0/16\n10.2.0.0/16\n", "line 1: .* is not a prefix"),
        ("10.1.0.0 lab 16\n", "may be a length"),
        ("ip,size\n10.1.0.0,256\n", "may be a length, a size"),
        ("10.1.0.0/16 tcp 22\n", "would narrow"),
        ("10.1.0.0/16 le 24\n", "would narrow"),
        ("10.0.0.0/8\n!10.1.0.0/16\n", "line 2: .* is not a prefix"),
        ("default\n10.1.0.0/16\n", "line 1: 'default' is not a prefix"),
        ("example.org\n10.1.0.0/16\n", "line 1: 'example.org' is not a prefix"),
        ("0.0.0.0 example.org\n", "hosts file"),
        ("ipv4_dst,l4_dst\n10.1.0.0/16,22\n", "cannot use the column l4 dst"),
        ("src_ip\n10.1.0.0/16\n", "holds sources.* --field"),
        ("prefix,length\n10.1.0.0/16,24\n", "does not agree"),
        ("10.0.0.0/8 deny\n10.1.0.0/16 allow\n", "line 2: it lets its packets pass"),
        (
            "10.1.0.0/16\n2001:db8::/32\n",
            "line 2: .*IPv6 prefixes can never match.* --field ipv4_dst",
        ),
        ("blackhole 10.1.0.0/16 tos 0x08\n10.1.0.0/16 dev a\n", "line 1: .*`tos 0x08`"),
        ("2001:db8::/32 from 2001:db8:1::/48 dev a\n", "line 1: .*`from 2001:db8:1::/48`"),
        ("default dev a\nthrow 10.1.0.0/16\n", "line 2: a throw route"),
        ("10.1.0.0/16 dev a sport 22\n", "'sport' is not known"),
        ("10.1.0.0/16 dev a\n10.2.0.0 255.255.0.0\n", "line 2: '255.255.0.0' is not known"),
        ('[{"dst": "10.1.0.0/16", "tos": "0x10"}]', "route 1: .*`tos 0x10`"),
        ('[{"dst": "10.1.0.0/16", "sport": 22}]', "route 1: 'sport' is not known"),
        ('[{"dst": "10.1.0.0/16"}, 7]', "route 2: expected an object"),
        ("BGP4MP|1|A|192.0.2.1|64496|10.1.0.0/1", "cut short"),
        ("arp,nw_dst=10.1.0.1 actions=drop\n", "nw_dst cannot be matched here without ip"),
        ("nw_dst=10.1.0.1 actions=drop\n", "nw_dst cannot be matched here without ip"),
        ("icmp,tp_src=0 actions=drop\n", "tp_src cannot be matched here without tcp"),
        ("udp6,tp_dst=53 actions=drop\n", "can never match"),
        ("icmp6 actions=drop\n", "can never match: .*ether_type=34525 and ip_proto=58"),
        ("sctp,tp_dst=0/0x8000 actions=drop\n", "can never match"),
        ("tcp,udp actions=drop\n", "udp gives nw_proto a second value"),
        ("in_port=eth3 actions=drop\n", "eth3 has no number; dump with --no-names"),
        ("ip actions=output:veth2\n", "veth2 has no number"),
        ('ip actions=output:"2"\n', "has no number"),
        ('in_port="s1-eth1" actions=output:"s2-eth2"\n', "s1 and s2 have no number"),
        ("ip actions=output:1\nip actions=drop\n", "line 1: .* line 2 replaces it"),
    ],
)
def test_a_line_that_cannot_be_read_whole_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "10.1.0.0/16 deny\n",
        "Prefix  Next Hop  Interface\n10.1.0.0/16  attached  Null0\n",
        "Destination Gateway Genmask Flags Metric\n10.1.0.0 0.0.0.0 255.255.0.0 ! 0\n",
        "unreachable 10.1.0.0/16\n",
        "10.1.0.0/16 dev a metric 20\nblackhole 10.1.0.0/16 metric 3\n",
        "10.1.0.0/16 dev a dead linkdown\nblackhole 10.1.0.0/16 metric 3\n",
        "priority=17,ip,nw_dst=10.1.0.0/16 actions=mod_vlan_vid:4\n",
    ],
)
def test_what_a_file_drops_is_dropped_whatever_the_action(read, text):
    assert read(text, "forward 1") == ["17 2048 10.1.0.0/16 drop"]


@pytest.mark.parametrize(
    "text",
    ["prohibit 2001:db8::/32 dev lo\n", "priority=33,ipv6,ipv6_dst=2001:db8::/32 actions=drop\n"],
)
def test_a_drop_gets_the_programs_own_action_for_that(read, text):
    assert read(text, "permit 1", program="ipv6_acl") == ["acl 33 2001:db8::/32 deny"]


def test_a_route_may_have_nothing_but_next_hops(read):
    text = "default \n\tnexthop via 192.0.2.1 dev a weight 1 \n\tnexthop dev b weight 2 \n"

    assert read(text, "forward 1") == ["1 2048 forward 1"]


def test_a_path_and_a_session_take_only_their_own_routes_along(read):
    text = """BGP4MP_AP|1|A|192.0.2.1|64496|10.1.0.0/16|7|64496|IGP
BGP4MP_AP|2|A|192.0.2.1|64496|10.1.0.0/16|8|64496|IGP
BGP4MP_AP|3|A|192.0.2.1|64496|10.2.0.0/16|7|64496|IGP
BGP4MP|4|A|192.0.2.2|64497|10.3.0.0/16|64497|IGP
BGP4MP_AP|5|W|192.0.2.1|64496|10.1.0.0/16|7
BGP4MP_AP|6|W|192.0.2.1|64496|10.2.0.0/16|7
BGP4MP|7|STATE|192.0.2.2|64497|6|1
BGP4MP|8|STATE|192.0.2.2|64497|5|6
BGP4MP|9|A|192.0.2.2|64497|10.4.0.0/16|64497|IGP
"""

    assert read(text) == ["17 2048 10.1.0.0/16 drop", "17 2048 10.4.0.0/16 drop"]


def test_open_vswitch_has_masks_for_ports_and_sends_nothing_back(read):
    text = "priority=2,tcp,tp_dst=8/8 actions=2\npriority=1,in_port=3 actions=output:3\n"

    assert read(text) == ["2 2048 6 0x8&&&0x8 forward 2", "1 3 drop"]


@pytest.mark.parametrize(
    "text", ["# a list\r10.1.0.0/16\r", "\x1b[35m10.1.0.0/16 \x1b[0mdev \x1b[36meth0 \x1b[0m\n"]
)
def test_old_line_ends_and_a_terminals_colours_change_nothing(read, text):
    assert read(text) == read("10.1.0.0/16\n") != []
