import pytest

from p4delegate.errors import InputError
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
