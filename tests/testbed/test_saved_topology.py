"""A p4-utils lab of which only the graph is there that p4-utils saved."""

import json

import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.labs.finding import find_lab
from p4delegate_testbed.labs.for_controllers import leave_graph
from p4delegate_testbed.network.folder import Folder

SWITCH = {"isSwitch": True, "isP4Switch": True, "cls": None, "p4_src": "src/edge.p4"}
SAVED = {
    "nodes": [
        {"id": "pc", "isHost": True, "defaultRoute": "via 10.7.0.1", "log_enabled": True},
        SWITCH | {"id": "s1", "device_id": 4, "cli_input": "first.txt", "thrift_port": 9090},
        SWITCH | {"id": "s2", "device_id": 5, "cpu_port": True, "cpu_port_num": 9},
    ],
    "links": [
        {"source": "s1", "target": "pc", "node1": "pc", "node2": "s1", "port1": 0, "port2": 3}
        | {"ip1": "10.7.0.2/24", "addr1": "00:00:00:00:07:02", "intfName1": "pc-wan"}
        | {"ip2": None, "addr2": "00:00:00:00:07:01", "intfName2": "s1-eth3"},
        {"source": "s1", "target": "s2", "node1": "s2", "node2": "s1", "port1": 6, "port2": 1}
        | {"bw": 10, "delay": "2ms", "weight": 1},
    ],
}


def lab_in(folder, *more_nodes):
    (folder / "src").mkdir()
    (folder / "src/edge.p4").touch()
    (folder / "first.txt").touch()
    saved = SAVED | {"nodes": [*SAVED["nodes"], *more_nodes]}
    (folder / "topology.json").write_text(json.dumps(saved))
    return find_lab(folder)


def test_it_has_its_programs_rule_files_routes_and_ports(tmp_path):
    lab = lab_in(tmp_path)

    host = lab.hosts["pc"]
    assert (host.ip, host.mac, host.interface) == ("10.7.0.2/24", "00:00:00:00:07:02", "pc-wan")
    assert host.routes == {"0.0.0.0/0": "10.7.0.1"}
    assert host.neighbours == {"10.7.0.1": "00:00:00:00:07:01"}
    assert lab.switches["s1"].command_file == tmp_path / "first.txt"
    assert {each.program for each in lab.switches.values()} == {tmp_path / "src/edge.p4"}
    assert (lab.switches["s2"].cpu_port, lab.switches["s2"].has_cpu_interface) == (9, True)
    assert [link.to_json() for link in lab.links] == [["pc", "s1-p3"], ["s2-p6", "s1-p1", 2, 10]]
    assert lab.warnings == ()


def test_a_setting_without_effect_is_named(tmp_path):
    (warning, _) = lab_in(tmp_path, SWITCH | {"id": "s3", "enable_debugger": True}).warnings

    assert "s3.enable_debugger has no effect" in warning


def test_a_router_is_refused(tmp_path):
    with pytest.raises(InputError, match="r1 is neither a host nor a P4 switch"):
        lab_in(tmp_path, {"id": "r1", "isRouter": True})


def test_its_controllers_find_the_testbed_s_ports_in_it_until_it_is_put_back(tmp_path):
    lab = lab_in(tmp_path)
    path = tmp_path / "topology.json"
    original = path.read_bytes()
    folder = Folder(tmp_path)
    folder.create(owns_path=False)
    ports = {f"s{n}": {"thrift_port": 9100 + n, "address": f"127.0.0.1:{n}"} for n in (1, 2)}
    try:
        assert list(leave_graph(lab, folder, ports)) == []
        assert json.loads(path.read_text())["nodes"][1]["thrift_port"] == 9101
        assert find_lab(tmp_path) == lab
    finally:
        folder.clear()

    assert path.read_bytes() == original
