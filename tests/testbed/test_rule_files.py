"""CSV, the tutorials' JSON and ClassBench filters."""

import json
from pathlib import Path

import pytest
from finsy.proto import p4i

from p4delegate.errors import InputError
from p4delegate.p4runtime.notation import format_match
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.rules.model import Filling
from p4delegate.rules.reading import read_rules
from p4delegate_testbed.cli.file_check import check_file

CLEAN = "priority,ipv4_dst,l4_dst,action,port\n5,10.0.0.0/8,80,forward,2\ndefault,,,punt,\n"
MEANT = [
    ({"ipv4_dst": ["10.0.0.0", "255.0.0.0"], "l4_dst": [80, 65535]}, 5, "forward", {"port": 2}),
    (None, None, "punt", {}),
]
ROOT = Path(__file__).parents[2]


def as_json(**entry):
    return json.dumps({"table_entries": [{"table": "flows", "action_name": "drop", **entry}]})


def understood(tmp_path, text):
    (tmp_path / "rules").write_text(text)
    return [
        (e.get("match"), e.get("priority"), e["action_name"].split(".")[-1], e["action_params"])
        for e in check_file(str(tmp_path / "rules")).data["table_entries"]
    ]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("80", "8.0E+01").replace("port\n", "port,owner\n").replace("2\n", "2,web\n"),
        CLEAN.upper().replace(",", ";"),
        "My rules\n\n" + CLEAN.replace("\n", "\r\n,,,,\r\n"),
        CLEAN.replace("/8", "/255.0.0.0").replace(",2\n", ",2.0\n").replace("80", "0x50"),
    ],
)
def test_a_sheet_reads_the_same_however_it_was_saved(tmp_path, text):
    assert understood(tmp_path, text) == MEANT


def test_a_classbench_port_range_becomes_the_prefixes_that_cover_it(tmp_path):
    rules = understood(tmp_path, "@1.2.3.0/24\t0.0.0.0/0\t0 : 65535\t6 : 8\t0x06/0xFF\n")

    assert [match["l4_dst"] for match, *_ in rules] == [[6, 0xFFFE], [8, 0xFFFF]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("l4_dst", "l4_dest"), "the column l4_dest is none of"),
        (CLEAN.replace("l4_dst", "vlan"), "the column vlan is none of"),
        (CLEAN.replace("80", "70000"), "row 2: l4_dst: 70000 does not fit into 16 bits"),
        (CLEAN.replace("forward,2", "forward,"), "row 2: forward takes port, and has nothing"),
        (CLEAN.replace("\n5,", "\n0,"), "row 2: the priority must be above 0"),
        (CLEAN.replace("default,,", "default,10.0.0.1,"), "row 3: the default action has no match"),
        (CLEAN.replace("80", "080"), "row 2: l4_dst: 080 has a leading zero"),
        (CLEAN.replace("80", "8.08E+03"), "row 2: l4_dst: '8.08E.03' is neither"),
        (CLEAN.replace("80", "80/8"), "row 2: l4_dst: 80 has bits outside its mask"),
        (CLEAN.replace("10.0.0.0/8", "10/8"), "row 2: ipv4_dst: .* bits outside its mask"),
        (CLEAN.replace("10.0.0.0/8", "10.0"), "row 2: ipv4_dst: '10.0' is neither"),
        ("eth_dst,action\n10.0.0.1,drop\n", "an address of 32 bits, and not of 48"),
        ("eth_dst,action\n112233445566,drop\n", "a number or a MAC address"),
        ("ether_type,action\n806,drop\n", "decimal 806 is no EtherType; write 0x0806"),
        ("l4_dst,transport,action\n22,tcp,drop\n", "the column transport is none of"),
        ("l4_dst,,action\n22,6,drop\n", "the column #2 is none of"),
        ("action,ipv4_dst,l4_dst\ndrop,10.0.0.1\n", "row 2: it ends before the column l4_dst"),
        ("22,drop\nl4_dst,action\n23,drop\n", "row 1: a rule above the header"),
        ('l4_dst,action,comment\n22,drop,"ssh\n23,drop,telnet\n', "row 2: .* stray quote"),
        ("l4_dst,action\n22,drop\n22,punt\n", "row 2: it can never match, since row 3 replaces"),
        ("ip_proto,l4_dst,action\n1,8,drop\n", "never match: .* ip_proto=1 and l4_dst=8 in no"),
        ("ether_type,ipv4_src,action\n0x806,10.0.0.1,drop\n", "row 2: it can never match"),
        ("ipv4_src,action\n10.0.0.0/8,punt\n10.1.0.0/16,drop\n", "row 3: .* row 2 covers it"),
        ("ether_type,l4_dst,action\n0x800,,punt\n,22,drop\n", "row 3: .* row 2 covers it"),
        ("priority,l4_dst,action\n,22,drop\n5,,punt\n", "row 2: .* row 3 covers it"),
        ("@1.0.0.0/8 2.0.0.0/8 0 : 65535 80 : 80 0x84/0xFF\n", "line 1: it can never match"),
        ("@1.0.0.0/8 2.0.0.0/8 0 : 9 0 : 9 0x06/0xFF 0x0/0x0 permit\n", "'permit' follows"),
        ("tp_dst=22, tp_dst=23\n", "tp_dst is given twice"),
        (as_json(match_fields={"l4_dst": 22}), "match_fields: no such setting"),
        (as_json(match={"l4_dst": 22}, default_action=True), "the default action has no match"),
        (as_json(match={"l4_dst": [80, 16]}), "80 has bits outside its mask 16"),
        (as_json(match={"ipv4_src": ["10.0.0.0", "0.0.0.255"]}), "bits outside its mask"),
        (as_json(match={"ip_proto": 132, "l4_dst": 80}), "can never match"),
        ('{"table_entries": [], "tabel_entries": [{}]}', "tabel_entries cannot be loaded"),
        (
            '{"table_entries": [{"table": "flows", "action_name": "drop",'
            ' "match": {"ipv4_dst": ["10.0.0.1", 32]}}]}',
            "the second of a ternary pair is a mask",
        ),
    ],
)
def test_a_broken_file_gets_the_place_and_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        understood(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("ipv4_dst,action\n10.1.0.0/16,drop\n10.0.0.0/8,punt\n", ""),
        ("ipv4_dst,action\n10.0.0.0/8,drop\n10.1.0.0/16,drop\n", ""),
        ("switch,l4_dst,action\ns1,22,drop\ns2,22,punt\n", ""),
        ("priority,l4_dst,action\n2,22,drop\n5,,punt\n", "row 2: it can never match"),
        ("@1.0.0.0/8 2.0.0.0/8 0 : 65535 80 : 81 0x02/0xFF\n" * 2, "line 1: it can never match"),
    ],
)
def test_rules_that_are_redundant_as_the_file_means_them_are_read(tmp_path, text, warning):
    (tmp_path / "rules").write_text(text)

    found = check_file(str(tmp_path / "rules"))

    assert len([*found.data["table_entries"]]) == 2
    assert len(found.warnings) == bool(warning)
    assert warning in "".join(found.warnings)


@pytest.mark.parametrize(
    "dump",
    [
        "switch,priority,in_port,eth_src,eth_dst,ether_type,ipv4_src,ipv4_dst,ip_proto,l4_src,"
        "l4_dst,action,port,src_mac,dst_mac,group\ns1,1,,,,800,,,1,,8,drop,,,,\n",
        '{"table_entries": [{"table": "flows", "action_name": "drop", "action_params": {},'
        ' "match": {"ip_proto": [1, 255], "l4_dst": [8, 65535]}, "priority": 1}],'
        ' "multicast_group_entries": []}',
    ],
)
def test_a_dump_opens_whole_although_a_rule_of_it_can_never_match(tmp_path, dump):
    (tmp_path / "dump").write_text(dump)

    found = check_file(str(tmp_path / "dump"))

    assert [each["match"]["l4_dst"] for each in found.data["table_entries"]] == [[8, 65535]]
    assert len(found.warnings) == 1


@pytest.mark.parametrize(
    ("program", "text", "cause"),
    [
        ("ipv6_acl", "next_header,dst_port,action\n58,128,deny\n", "next_header=58 and dst_port"),
        ("ipv6_acl", "dst,action\n10.0.0.0/8,deny\n", "an address of 32 bits, and not of 128"),
        ("lab", "priority,dst,action\n9,10.0.0.0/8,drop\n", "the longest prefix wins"),
    ],
)
def test_a_rule_is_judged_by_the_users_own_program(tmp_path, program, text, cause):
    (tmp_path / "rules").write_text(text)

    with pytest.raises(InputError, match=cause):
        check_file(str(tmp_path / "rules"), ROOT / "examples" / program / "compiled")


def test_a_clone_session_keeps_its_length_when_it_is_written_again(tmp_path):
    session = {"clone_session_id": 5, "replicas": [], "packet_length_bytes": 64}
    (tmp_path / "rules").write_text(json.dumps({"clone_session_entries": [session]}))

    assert check_file(str(tmp_path / "rules")).data["clone_session_entries"] == [session]


def test_a_sheet_in_windows_code_page_keeps_its_comment(tmp_path):
    (tmp_path / "rules").write_bytes("action,comment\r\ndrop,Café für €5\r\n".encode("cp1252"))

    [entry] = check_file(str(tmp_path / "rules")).data["table_entries"]
    assert entry["comment"] == "Café für €5"


def table_with(*fields):
    p4info = p4i.P4Info()
    p4info.actions.add().preamble.MergeFrom(p4i.Preamble(id=2, name="drop", alias="drop"))
    table = p4info.tables.add(preamble={"id": 1, "alias": "acl"}, action_refs=[{"id": 2}])
    for number, (name, width, kind) in enumerate(fields, 1):
        table.match_fields.add(id=number, name=name, bitwidth=width, match_type=kind)
    return p4info


def test_classbench_filters_find_a_programs_own_fields(tmp_path):
    addresses = [(f"hdr.ipv6.{name}Addr", 128, "TERNARY") for name in ("src", "dst")]
    p4info = table_with(
        *addresses,
        ("hdr.ipv6.nextHdr", 8, "TERNARY"),
        ("meta.dport", 16, "RANGE"),
        ("hdr.tcp.flags", 8, "TERNARY"),
    )
    (tmp_path / "rules").write_text(
        "@2001:db8::/32\t::/0\t0 : 65535\t6 : 8\t0x06/0xFF\t0x0200/0x1200\n"
        "@::/0\t::/0\t0 : 65535\t0 : 65535\t0x3a/0xFF\t0x0c00/0xff00\n"
    )

    file, (table,) = read_rules(tmp_path / "rules", p4info), table_schemas(p4info).values()

    assert [format_match(table.layout, table.parse_key(r.entry)[0]) for r in file.rules] == [
        "hdr.ipv6.srcAddr=2001:db8::/32 hdr.ipv6.nextHdr=6"
        " meta.dport=6..8 hdr.tcp.flags=0x2&&&0x12",
        "hdr.ipv6.nextHdr=58",
    ]
    assert "1 of 2 filters test flags" in file.warnings[0]


def test_prefixes_get_no_guessed_field_and_no_guessed_value(tmp_path):
    (tmp_path / "rules").write_text("10.1.0.0/16\n")
    with_vrf = table_with(("meta.vrf", 12, "EXACT"), ("hdr.ipv4.dstAddr", 32, "LPM"))

    with pytest.raises(InputError, match=r"no table has .* for a destination"):
        read_rules(tmp_path / "rules", table_with(("hdr.ipv4.srcAddr", 32, "LPM")))
    with pytest.raises(InputError, match=r"--field meta\.vrf=VALUE"):
        read_rules(tmp_path / "rules", with_vrf)
    (rule,) = read_rules(tmp_path / "rules", with_vrf, Filling(field="vrf=7")).rules

    assert (rule.entry.match[0].exact.value, rule.entry.match[1].lpm.prefix_len) == (b"\7", 16)


def test_classbenchs_openflow_form_has_falling_priorities(tmp_path):
    rules = understood(tmp_path, "tp_src=53, nw_src=192.0.2.0/24\nin_port=4\n")

    assert [(sorted(match), priority) for match, priority, *_ in rules] == [
        (["ether_type", "ipv4_src", "l4_src"], 2),
        (["in_port"], 1),
    ]
