"""trace, explain, recordings, the live page and the metrics, against the switches' real tables."""

import http.client
import json
import re
import shutil
import subprocess

import pytest

from p4delegate_testbed.testbed import Testbed
from tests.support import live

PORTS = range(1, 61)


@pytest.fixture(scope="module")
def testbed(target, tmp_path_factory):
    folder = tmp_path_factory.mktemp("seeing")
    options = {"target": target, "capacity": 10, "settings": {"planner": "none"}}
    with Testbed.up("star", folder, pcap=folder / "pcap", **options) as testbed:
        with testbed.client("s1") as client:
            for port in PORTS:
                client.insert([client.entry({"l4_dst": port}, "forward", 2)])
        yield testbed


def ports_on(testbed, switch):
    with testbed.client(switch, election_id=None, direct=True) as real:
        table = real.tables["flows"]
        rules = real.entries()
        return [table.layout["l4_dst"].of(table.parse_key(rule)[0]).value for rule in rules]


def cli_json(testbed, *arguments):
    return json.loads(live.run_cli(*arguments, "--dir", testbed.directory, "--json").stdout)


def fetch(testbed, path, method="GET", **headers):
    connection = http.client.HTTPConnection(testbed.description["controller"]["page"][7:])
    connection.request(method, path, headers=headers)
    answer = connection.getresponse()
    return answer.status, answer.read().decode()


def test_explain_names_the_table_that_really_holds_a_rule(testbed):
    holders = {port: name for name in testbed.topology.switches for port in ports_on(testbed, name)}

    for port in PORTS:
        answer = testbed.explain("s1", {"l4_dst": port})
        assert answer["switch"] == holders.get(port)
        assert (answer["state"] == "refused") == (port not in holders)
    assert testbed.explain("s1", {"l4_dst": 99})["state"] == "absent"
    assert live.run_cli("explain", "s1", "l4=1", "--dir", testbed.directory).returncode == 2


def test_trace_shows_the_detour_its_marker_and_the_rule(testbed):
    port = ports_on(testbed, "s3")[0]

    traced = cli_json(testbed, "trace", "h1", "h2", f"l4_dst={port}")

    first, *_, back, last = traced["hops"]
    assert (first["lookup"]["switch"], first["lookup"]["rule"]) == (
        "s3",
        f"priority 1, l4_dst={port}: forward(2)",
    )
    assert (back["from"], back["marker"]["phase"], back["marker"]["port"]) == ("s3-p1", "hit", 2)
    assert back["notes"][0].endswith("s3, and runs the best answer: forward(2).")
    assert (last["to"], traced["delivered_to"]) == ("h2", ["h2"])


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_dissects_the_marker_in_a_recording(testbed):
    port, folder = ports_on(testbed, "s2")[0], testbed.directory / "pcap"
    cli_json(testbed, "trace", "h3", "h2", f"l4_dst={port}")
    command = [
        "tshark",
        "-n",
        "-X",
        f"lua_script:{folder}/p4delegate.lua",
        "-r",
        folder / "s1-p5_s2-p1.pcap",
    ]
    command += ["-Y", f"udp.dstport == {port}", "-T", "fields"]
    command += [f"-ep4delegate.{field}" for field in ("phase", "in_port")]

    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()

    assert lines[-2:] == ["0\t3", "1\t3"]


def test_the_metrics_count_the_real_entries_and_the_server_only_reads(testbed):
    metrics = fetch(testbed, "/metrics")[1]

    for name in testbed.topology.switches:
        counts = re.findall(
            rf'^p4delegate_table_entries{{.*switch="{name}".*}} (\d+)\.0$', metrics, re.M
        )
        assert sum(map(int, counts)) == live.real_slots(testbed, name)
    assert fetch(testbed, "/", Host="elsewhere.example")[0] == 403
    assert fetch(testbed, "/../server.py")[0] == 404
    assert fetch(testbed, "/state.json", "POST")[0] == 501


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_page_draws_tables_detours_and_decisions_in_a_browser(testbed, tmp_path):
    command = ["chromium", "--headless", "--no-sandbox", f"--user-data-dir={tmp_path}"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    command += [
        "--virtual-time-budget=1500",
        "--dump-dom",
        testbed.description["controller"]["page"],
    ]

    page = subprocess.run(command, capture_output=True, text=True, check=True).stdout

    assert f"s1 → s2: {len(ports_on(testbed, 's2'))} rules" in page
    assert page.count('class="box up"') == 4
    assert "no table within reach has room" in page
