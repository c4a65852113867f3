import pytest
from finsy.proto import p4i

from p4delegate.errors import InputError
from p4delegate.p4runtime.notation import format_match
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.rules.reading import read_rules
from p4delegate_testbed.cli.file_check import check_file

CLEAN = "priority,ipv4_dst,l4_dst,action,port\n5,10.0.0.0/8,80,forward,2\ndefault,,,punt,\n"
MEANT = [
    ({"ipv4_dst": ["10.0.0.0", "255.0.0.0"], "l4_dst": [80, 65535]}, 5, "forward", {"port": 2}),
    (None, None, "punt", {}),
]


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


def test_a_sheet_in_windows_code_page_keeps_its_comment(tmp_path):
    (tmp_path / "rules").write_bytes("action,comment\r\ndrop,Café für €5\r\n".encode("cp1252"))

    assert check_file(str(tmp_path / "rules")).data["table_entries"][0]["comment"] == "Café für €5"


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


def test_classbenchs_openflow_form_has_falling_priorities(tmp_path):
    rules = understood(tmp_path, "tp_src=53, nw_src=192.0.2.0/24\nin_port=4\n")

    assert [(sorted(match), priority) for match, priority, *_ in rules] == [
        (["ether_type", "ipv4_src", "l4_src"], 2),
        (["in_port"], 1),
    ]
