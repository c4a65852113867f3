"""Networks that are written in Python for p4-utils. The expected addresses are its manual's."""

import json

import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.labs.finding import find_lab, topologies_in
from p4delegate_testbed.labs.preparing import prepare
from p4delegate_testbed.topology.p4utils import script
from p4delegate_testbed.topology.p4utils.network_api import NetworkAPI

OPENING = "from p4utils.mininetlib.network_API import NetworkAPI\nnet = NetworkAPI()\n"
TWO_SWITCHES = """
from mininet.log import info
from sizes import SWITCHES
info("building")
for n in SWITCHES:
    net.addP4Switch(f"s{n}")
    net.addHost(f"h{n}")
net.addLink("s1", "s2")
net.addLink("s2", "h2", port1=7)
net.addLink("h1", "s1")
net.setP4SourceAll("edge.p4")
net.setP4CliInput("s1", "first.txt")
net.setCompiler(p4rt=True, opts="-DWIDE")
net.mixed()
net.setIntfMac("h2", "s2", "00:00:00:00:00:22")
net.setDelay("s2", "s1", 5)
net.setBwAll(10)
net.enableCpuPort("s1")
net.enablePcapDumpAll()
net.execScript("touch ran")
if __name__ == "__main__":
    net.startNetwork()
    open("ran", "w")
"""


def lab_of(folder, text):
    (folder / "network.py").write_text(OPENING + text)
    return find_lab(folder)


def test_a_script_gives_the_lab_that_p4_utils_would_build(tmp_path):
    (tmp_path / "sizes.py").write_text("SWITCHES = 1, 2")
    for name in "edge.p4", "other.p4", "first.txt":
        (tmp_path / name).touch()

    lab = lab_of(tmp_path, TWO_SWITCHES)

    assert [link.to_json() for link in lab.links] == [
        ["h1", "s1-p1", 0, 10],
        ["s1-p2", "s2-p1", 5, 10],
        ["h2", "s2-p7", 0, 10],
    ]
    host = lab.hosts["h2"]
    assert (host.ip, host.mac, host.interface) == ("10.0.2.2/24", "00:00:00:00:00:22", "h2-eth0")
    assert host.routes == {"0.0.0.0/0": "10.0.2.254"}
    assert host.neighbours == {"10.0.2.254": "00:01:0a:00:02:02"}
    first = lab.switches["s1"]
    assert (first.program.name, first.command_file.name) == ("edge.p4", "first.txt")
    assert (first.cpu_port, first.has_cpu_interface) == (3, True)
    assert lab.p4c_args == ("-DWIDE",)
    scripts, later_code = lab.warnings
    assert "execScript has no effect" in scripts
    assert "the code after line 24" in later_code
    assert not {"ran", "__pycache__"} & {each.name for each in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("strategy", "numbered", "named"),
    [
        ("l2", "10.0.0.1/16", "10.0.0.2/16"),
        ("mixed", "10.0.9.1/24", "10.0.9.2/24"),
        ("l3", "10.9.1.2/24", "10.9.2.2/24"),
    ],
)
def test_a_host_with_no_number_gets_the_first_free_one(strategy, numbered, named):
    net = NetworkAPI()
    net.addP4Switch("s1", device_id=9)
    for name in "client", "h1":
        net.addLink(net.addHost(name), "s1")

    getattr(net, strategy)()

    assert net.linkInfo("h1", "s1")["params1"] == {"ip": numbered}
    assert net.linkInfo("client", "s1")["params1"] == {"ip": named}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("net.addRouter('r1')", "line 3: addRouter: routers are not supported"),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ("net.addLink('h1', 's1')", "line 3: ValueError: there is no node 'h1'"),
                ("import not_installed", "line 3: it imports not_installed"),
                ("from mininet.net import Mininet\nMininet()", "line 4: Mininet is not available"),
                ("input()", "line 3: it ended before startNetwork"),
                ("import os\nos._exit(3)", "status 3"),
                ("print 'old'", "SyntaxError.*line 3"),
                ("", "without calling startNetwork"),
            ]
        ),
    ],
)
def test_a_script_that_fails_gets_its_line_and_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"network.py: .*{cause}"):
        lab_of(tmp_path, text)


def test_a_saved_graph_comes_before_its_script_with_a_warning(tmp_path):
    nodes = [{"id": "h1", "isHost": True}, {"id": "s1", "isP4Switch": True}]
    saved = {"nodes": nodes, "links": [{"source": "h1", "target": "s1", "port2": 4}]}
    (tmp_path / "topology.json").write_text(json.dumps(saved))
    text = "net.addLink(net.addHost('h1'), net.addP4Switch('s1'))\nnet.startNetwork()"

    lab = lab_of(tmp_path, text)

    assert [str(link.b) for link in lab.links] == ["s1-p4"]
    assert any("give --topology network.py" in warning for warning in lab.warnings)


def test_no_other_program_runs_in_place_of_a_missing_one(tmp_path):
    (tmp_path / "other.p4").touch()
    lab = lab_of(tmp_path, "net.addP4Switch('s1', p4_src='gone.p4')\nnet.startNetwork()")

    with pytest.raises(InputError, match=r"gone\.p4"):
        prepare(lab, tmp_path)


def test_a_script_that_never_ends_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(script, "TIME_LIMIT_S", 0.05)

    with pytest.raises(InputError, match="did not call startNetwork"):
        lab_of(tmp_path, "import signal\nsignal.pause()")


@pytest.mark.parametrize(
    ("name", "content", "chosen"),
    [
        ("topology.json", '{"nodes": []}', "topology.json"),
        ("topology.json", '{"switches": {}}', "topology.json"),
        ("p4app.json", "{}", "p4app.json"),
        ("network_large.py", OPENING, "network.py"),
    ],
)
def test_a_script_comes_after_other_kinds_of_topology(tmp_path, name, content, chosen):
    (tmp_path / "network.py").write_text(OPENING)
    (tmp_path / name).write_text(content)

    assert topologies_in(tmp_path) == [tmp_path / chosen]
