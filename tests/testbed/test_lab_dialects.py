"""Labs as their own runners read them. The expected values are from those runners' sources."""

import shutil
from pathlib import Path

import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.labs.compiling import P4C
from p4delegate_testbed.labs.finding import find_lab
from p4delegate_testbed.labs.preparing import prepare
from p4delegate_testbed.topology.p4utils.graph_file import graph_of
from tests.testbed.test_labs import LAB, folder_with

ENTITIES = Path(__file__).parents[1] / "v1model_entities/compiled"
needs_p4c = pytest.mark.skipif(not shutil.which(P4C), reason="p4c is not installed")


def old_p4app(tmp_path, links, hosts):
    topology = {"links": links, "hosts": hosts, "switches": {"s1": {}, "s2": {}}}
    app = {"program": "main.p4", "topo_module": {}, "topology": topology}
    return find_lab(folder_with(tmp_path, {"p4app.json": app, "main.p4": ""}))


def one_switch(tmp_path, entry=None, **files):
    switch = {"program": str(ENTITIES), "runtime_json": "s1.json"}
    files = {"s1.json": {"table_entries": [entry] if entry else []}} | files
    layout = {"hosts": {}, "switches": {"s1": switch}, "links": []}
    return prepare(find_lab(folder_with(tmp_path, {"topology.json": layout} | files)), tmp_path)


def test_old_p4utils_numbers_ports_in_the_files_order_and_assigns_mixed_addresses(tmp_path):
    lab = old_p4app(tmp_path, [["s1", "s2"], ["h2", "s2"], ["h1", "s1"]], {"h1": {}, "h2": {}})

    assert (lab.hosts_on("s1"), lab.hosts_on("s2")) == ({"h1": 2}, {"h2": 2})
    assert (lab.hosts["h2"].ip, lab.hosts["h2"].routes) == (
        "10.0.2.2/24",
        {"0.0.0.0/0": "10.0.2.254"},
    )


def test_old_p4utils_makes_hosts_from_the_links(tmp_path):
    lab = old_p4app(tmp_path, [["h1", "s1"], ["h3", "s1"], ["s1", "s2"]], {"h1": {}})

    assert lab.hosts["h3"].ip == "10.0.1.3/24"


def test_p4utils_controllers_find_interfaces_ports_and_the_cpu_interface(tmp_path):
    topology = {"assignment_strategy": "l2", "links": [["h1", "s1"]], "hosts": {"h1": {}}}
    topology["switches"] = {"s1": {"cpu_port": True, "priority_queues_num": 4}}
    lab = find_lab(folder_with(tmp_path, {"p4app.json": {"topology": topology}}))

    graph = graph_of(lab, {"s1": {"thrift_port": 9090}})

    ends = [{e["intfName1"]: e["port1"], e["intfName2"]: e["port2"]} for e in graph["links"]]
    assert ends == [{"h1-eth0": 0, "s1-eth1": 1}]
    assert (graph["nodes"][1]["cpu_port_num"], graph["nodes"][1]["cpu_intf"]) == (2, "s1-cpu-eth0")
    assert (lab.mtu, lab.switches["s1"].priority_queues) == (9500, 4)


def test_a_runtime_json_may_have_notes_and_negative_numbers(tmp_path):
    entry = {"table": "prefixes", "match": {"a": [8, 5], "b": 1}, "action_name": "mark"}

    prepared = one_switch(tmp_path, entry | {"action_params": {"value": -4}, "_why": "because"})

    (rule,) = prepared.rule_files[0][1].rules
    assert rule.entry.action.action.params[0].value == b"\xfc"
    assert "_why has no effect" in prepared.warnings[0]


def test_a_runtime_json_names_the_program_of_its_switch(tmp_path):
    shutil.copytree(LAB / "compiled", tmp_path / "build")
    named = {"bmv2_json": "build/main.json", "p4info": "build/main.p4info.txt"}

    prepared = one_switch(tmp_path, **{"s1.json": named | {"table_entries": []}})

    assert prepared.programs["s1"].device_config == tmp_path / "build/main.json"


@needs_p4c
def test_the_makefiles_options_reach_p4c_and_a_lab_may_have_a_file_called_core(tmp_path):
    source = (LAB / "main.p4").read_text()
    files = {"core.p4": source.replace("size = 12", "size = SIZE")}
    files |= {"Makefile": "P4C_ARGS += -DSIZE=77\n"}
    files |= {"topology.json": {"hosts": {}, "switches": {"s1": {}}, "links": []}}

    prepared = prepare(find_lab(folder_with(tmp_path, files)), tmp_path)

    assert "size: 77" in prepared.programs["s1"].p4info.read_text()


@needs_p4c
def test_an_entry_for_a_table_without_a_key_is_refused_before_anything_runs(tmp_path):
    source = (LAB / "main.p4").read_text().replace('key = { hdr.ipv4.dst : lpm @name("dst"); }', "")
    entry = {"table": "Route.routes", "action_name": "Route.drop", "action_params": {}}
    layout = {"hosts": {}, "switches": {"s1": {"runtime_json": "s1.json"}}, "links": []}
    files = {"main.p4": source, "topology.json": layout, "s1.json": {"table_entries": [entry]}}

    with pytest.raises(InputError, match='"default_action": true'):
        prepare(find_lab(folder_with(tmp_path, files)), tmp_path)


def test_a_switch_without_its_port_is_refused(tmp_path):
    hosts = {"h1": {"ip": "10.0.0.1/24", "mac": "08:00:00:00:00:01"}}
    layout = {"hosts": hosts, "switches": {"s1": {}}, "links": [["h1", "s1"]]}

    with pytest.raises(InputError, match="needs its port"):
        find_lab(folder_with(tmp_path, {"topology.json": layout}))


@needs_p4c
def test_a_labs_edited_copy_of_v1model_replaces_p4cs(tmp_path):
    own = "// package V1Switch, and more\n#include_next <v1model.p4>\nconst bit<32> SIZE = 55;\n"
    source = (LAB / "main.p4").read_text().replace("size = 12", "size = SIZE")
    layout = {"hosts": {}, "switches": {"s1": {"program": "main.p4"}}, "links": []}
    files = {"main.p4": source, "v1model.p4": own, "topology.json": layout}

    prepared = prepare(find_lab(folder_with(tmp_path, files)), tmp_path)

    assert "size: 55" in prepared.programs["s1"].p4info.read_text()
