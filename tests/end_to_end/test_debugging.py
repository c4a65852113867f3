"""trace, read, recompile and the switches' logs, as a student with a wrong program uses them."""

import json
import shutil
from pathlib import Path

import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.debugging import contents, tracing
from p4delegate_testbed.labs.compiling import P4C
from tests.support import live

ROOT = Path(__file__).parents[2]
SMALL = ROOT / "tests/small"
SOURCE = (SMALL / "students_router.p4").read_text().splitlines()
HOSTS = {f"h{n}": {"ip": f"10.0.0.{n}/24", "mac": f"08:00:00:00:00:0{n}"} for n in (1, 2)}


def at(statement):
    (line,) = (n for n, text in enumerate(SOURCE, start=1) if statement in text)
    return f"students_router.p4:{line}"


def traced(testbed, *hosts):
    return "\n".join(tracing.in_words(tracing.trace(testbed, *hosts, {})))


def put_program(name, lab):
    shutil.copytree(SMALL / f"mistake_{name}/compiled", lab / "program", dirs_exist_ok=True)


@pytest.fixture(scope="module")
def router(start_for_module, tmp_path_factory):
    lab = tmp_path_factory.mktemp("lab")
    put_program("no_checksum", lab)
    (lab / "s1.txt").write_text("table_add routes forward 10.0.0.2/32 => 08:00:00:00:00:02 2")
    layout = {"hosts": HOSTS, "links": [["h1", "s1-p1"], ["h2", "s1-p2"]]}
    layout["switches"] = {"s1": {"program": "program", "cli_input": "s1.txt"}}
    (lab / "topology.json").write_text(json.dumps(layout))
    return start_for_module(lab), lab


@pytest.mark.parametrize(
    ("mistake", "signs"),
    [
        ("egress_port", ["Nothing has set standard_metadata.egress_spec", at("std.egress_port =")]),
        ("decimal_type", ["ethernet.type = 0x0800 → accept", "if (hdr.ipv4.isValid()): false"]),
        ("source_as_key", ["key address = 10.0.0.1: miss among 1", "after a miss in Route.routes"]),
        ("not_emitted", ["ipv4 is valid but not emitted", "h2 will discard it"]),
        ("no_checksum", ["ipv4.ttl = 63", "its IPv4 checksum is wrong"]),
    ],
)
def test_trace_shows_the_cause_of_a_planted_mistake(router, mistake, signs):
    testbed, lab = router
    put_program(mistake, lab)
    assert testbed.recompile() == ["s1"]

    text = traced(testbed, "h1", "h2")

    assert [sign for sign in signs if sign not in text] == [], text
    assert "replica" not in text  # the switch itself did the same


def test_a_program_with_an_error_leaves_the_lab_running(router):
    testbed, lab = router
    put_program("no_checksum", lab)
    testbed.recompile()
    (lab / "program/main.json").write_text("{")

    with pytest.raises(InputError, match=r"main\.json"):
        testbed.recompile()

    assert "Delivered to h2" in traced(testbed, "h1", "h2")


@pytest.mark.skipif(not shutil.which(P4C), reason="p4c is not installed")
def test_recompile_takes_an_edit_and_reports_a_compile_error(start, tmp_path):
    lab = shutil.copytree(ROOT / "examples/lab", tmp_path / "lab")
    testbed, source = start(lab), (lab / "main.p4").read_text()

    (lab / "main.p4").write_text(source.replace("ttl > 1", "tll > 1"))
    refused = live.run_cli("recompile", "--dir", testbed.directory)
    assert (refused.returncode, "tll" in refused.stderr) == (2, True)
    assert not any(testbed.ping_all().values())

    (lab / "main.p4").write_text(source.replace("ttl > 1", "ttl > 99"))
    assert live.run_cli("recompile", "--dir", testbed.directory).returncode == 0
    assert "ttl > 99): false" in traced(testbed, "h1", "h2")
    assert testbed.status()["switches"]["s1"]["rules"] == 15


def test_a_detour_shows_the_users_names_only_and_the_log_outlives_the_testbed(start, tmp_path):
    testbed = start(ROOT / "examples/lab", log=tmp_path / "logs")
    keys = ({"dst": f"172.16.{n}.1"} for n in range(1, 13))
    answers = {key["dst"]: testbed.explain("s1", key, is_packet=True) for key in keys}
    address, answer = next(each for each in answers.items() if each[1]["switch"] != "s1")

    found = tracing.trace(testbed, "h1", "h2", {"ipv4_dst": address})
    testbed.down()

    steps = found["hops"][0]["steps"]
    (lookup,) = (each["facts"] for each in steps if each["kind"] == "table")
    assert (lookup["table"], lookup["place"]) == ("Route.routes", answer["switch"])
    assert [each["facts"]["state"] for each in steps if each["kind"] == "parse"] == [
        "start",
        "ipv4",
    ]
    assert "marker" in found["hops"][1]
    if not testbed.warnings:
        assert "hdr.ipv4.ttl > 1" in (tmp_path / "logs/s1.log").read_text()


def test_read_shows_what_a_command_file_wrote(start, tmp_path):
    (tmp_path / "s1.txt").write_text(
        "table_add prefixes mark 8/5 3 => 9\ncounter_write packets 1 5 0\n"
        "meter_set_rates bytes 2 1:100 2:200\nregister_write cells 2 7\n"
    )
    switch = {"program": str(ROOT / "tests/v1model_entities/compiled"), "cli_input": "s1.txt"}
    (tmp_path / "topology.json").write_text(json.dumps({"switches": {"s1": switch}, "links": []}))
    testbed = start(tmp_path)

    text = "\n".join(contents.in_words(contents.read(testbed, "s1", None, None)))

    for sign in "b=3: mark(9)", "[1] packets 5", "[2] 7", "1000000":
        assert sign in text
    with pytest.raises(InputError, match="has 3 cells"):
        contents.read(testbed, "s1", "cells", 3)
