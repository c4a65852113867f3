"""Finding a lab's parts, and numbering a p4app.json as p4-utils does."""

import json
import shutil
from pathlib import Path

import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.cli.file_check import check_file
from p4delegate_testbed.labs.compiling import P4C, Compiler
from p4delegate_testbed.labs.finding import find_lab
from p4delegate_testbed.labs.for_controllers import leave_in_build
from p4delegate_testbed.labs.preparing import prepare

LAB = Path(__file__).parents[2] / "examples/lab"
TWO = {"switches": {"s1": {"program": "build/guard.json"}, "s2": {}}, "links": [["s1-p1", "s2-p1"]]}


def folder_with(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return root


def programs(lab, root):
    return [str(switch.program.relative_to(root)) for switch in lab.switches.values()]


def p4app(tmp_path, **topology):
    return find_lab(folder_with(tmp_path, {"p4app.json": {"topology": topology}}))


def test_the_makefile_chooses_and_a_solution_replaces_the_file_of_its_name(tmp_path):
    files = dict.fromkeys(["plain.p4", "guard.p4", "other.p4", "solution/guard.p4"], "")
    files |= {
        "a/topology.json": TWO,
        "b/topology.json": "",
        "Makefile": "TOPO = a/topology.json\nDEFAULT_PROG = plain.p4\n",
    }
    root = folder_with(tmp_path, files)

    assert programs(find_lab(root), root) == ["guard.p4", "plain.p4"]
    for lab in find_lab(root / "solution"), find_lab(root, program=Path("solution/guard.p4")):
        assert programs(lab, root) == ["solution/guard.p4", "plain.p4"]
    assert programs(find_lab(root, program=Path("other.p4")), root) == ["other.p4"] * 2


def test_a_choice_is_listed_with_the_flag_that_makes_it(tmp_path):
    files = dict.fromkeys(["one.p4", "two.p4", "guard.p4"], "")
    root = folder_with(tmp_path, files | {"a/topology.json": TWO, "b/topology.json": TWO})

    with pytest.raises(InputError, match=r"a/topology.json, b/topology.json; .* --topology"):
        find_lab(root)
    with pytest.raises(InputError, match=r"one.p4, two.p4; .* --program"):
        find_lab(root, Path("b/topology.json"))


def test_without_p4c_the_output_beside_a_source_counts_or_the_error_says_how_to_get_it(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", "")
    compiler = Compiler(tmp_path)

    assert compiler.files_of(LAB / "main.p4").device_config == LAB / "compiled/main.json"
    with pytest.raises(InputError, match="install p4c"):
        compiler.files_of(Path(shutil.copy(LAB / "main.p4", tmp_path)))


@pytest.mark.skipif(not shutil.which(P4C), reason="p4c is not installed")
def test_p4c_compiles_a_source_of_any_name_and_its_errors_are_passed_on(tmp_path):
    source = tmp_path / "my lab" / '$(touch hit) "a".p4'
    folder_with(source.parent, {source.name: (LAB / "main.p4").read_text()})
    assert [each["name"] for each in check_file(str(source)).data["tables"]] == ["Route.routes"]

    source.write_text(source.read_text().replace("routes.apply", "ruotes.apply"))
    with pytest.raises(InputError, match=r"(?s)p4c cannot compile it.*\(\d+\).*ruotes"):
        check_file(str(source))


def test_p4app_ports_follow_the_sorted_names_and_the_cpu_port_is_among_them(tmp_path):
    lab = p4app(
        tmp_path,
        hosts={"h1": {}},
        switches={"s10": {}, "s2": {"cpu_port": True}, "t1": {"device_id": 1}},
        links=[["t1", "s2"], ["s2", "s10"], ["h1", "s2"]],
    )

    assert lab.to_json()["links"] == [["h1", "s2-p1"], ["s2-p2", "s10-p1"], ["t1-p1", "s2-p4"]]
    assert {n: s.device_id for n, s in lab.switches.items()} == {"s2": 2, "s10": 3, "t1": 1}
    assert (lab.switches["s2"].cpu_port, lab.hosts["h1"].ip) == (3, "10.0.0.1/8")


def test_p4app_subnets_come_from_device_ids_and_hosts_know_their_gateway_and_each_other(tmp_path):
    hosts = p4app(
        tmp_path,
        assignment_strategy="mixed",
        hosts={"web": {}, "h1": {}, "h7": {}},
        switches={"s5": {}, "s9": {}},
        links=[["web", "s9"], ["h1", "s9"], ["h7", "s5"], ["s5", "s9"]],
    ).hosts

    assert {n: h.ip for n, h in hosts.items()} == {
        "web": "10.0.2.2/24",
        "h1": "10.0.2.1/24",
        "h7": "10.0.1.7/24",
    }
    assert hosts["h7"].routes == {"0.0.0.0/0": "10.0.1.254"}
    assert hosts["h7"].neighbours == {"10.0.1.254": "00:01:0a:00:01:07"}
    assert hosts["h1"].neighbours["10.0.2.2"] == hosts["web"].mac == "00:00:0a:00:02:02"


def test_a_p4app_link_may_give_its_hosts_addresses(tmp_path):
    options = {
        "params2": {"ip": "192.0.2.7/28"},
        "addr2": "02:00:00:00:00:07",
        "sw_ip1": "192.0.2.1/28",
        "addr1": "02:00:00:00:00:01",
    }
    lab = p4app(
        tmp_path,
        hosts={"h1": {"defaultRoute": "via 192.0.2.1"}},
        switches={"s1": {}},
        links=[["s1", "h1", options]],
    )

    host = lab.hosts["h1"]
    assert (host.ip, host.mac, lab.warnings) == ("192.0.2.7/28", "02:00:00:00:00:07", ())
    assert host.neighbours == {host.routes["0.0.0.0/0"]: "02:00:00:00:00:01"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            '{"topology": {"switches": {"s1": {}}, "routers": {"r9": {}}}}',
            "routers are not supported",
        ),
        ('\n/* mine */ {"switches": {"s1": {}}}', "line 2, column 1: JSON has no comments"),
        ("Dear reader,\nthis is a letter.", "GraphML, GML and SNDlib.*simple_switch_CLI"),
        ("@::/0\t::/0\t0 : 65535\t53 : 53\t0x11/0xFF", "IPv6 ClassBench filters need"),
        ("dl_vlan=7, tp_dst=80", "no field for dl_vlan"),
    ],
)
def test_a_refusal_says_what_the_file_is(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        check_file(str(folder_with(tmp_path, {"file": text}) / "file"))


@pytest.mark.parametrize(
    ("text", "links"),
    [
        (
            '{"nodes": [{"id": 7, "name": "x"}, {"id": 8, "name": "y"}],'
            ' "links": [{"source": 7, "target": 8}]}',
            [None],
        ),
        (
            "NODES (\n x ( 0 0 )\n y ( 1 1 )\n)\nLINKS (\n"
            " a ( x y ) 40.00 0 0 0 ( )\n b ( x y ) 0.00 0 0 0 ( 9 1 )\n)",
            [40, None],
        ),
        (
            '<network xmlns="urn:n"><networkStructure><nodes><node id="x"/><node id="y"/></nodes>'
            "<links><link><source>x</source><target>y</target><preInstalledModule><capacity>155.0"
            "</capacity></preInstalledModule></link></links></networkStructure></network>",
            [155],
        ),
        (
            '{"program": "a.p4", "targets": {"multiswitch": {"switches": {"x": {}, "y": {}},'
            ' "links": [["x", "y"]]}}}',
            [None],
        ),
    ],
)
def test_other_topology_formats_keep_their_names_and_all_their_links(tmp_path, text, links):
    lab = find_lab(folder_with(tmp_path, {"file": text}) / "file")

    assert list(lab.switches) == ["x", "y"]
    assert [link.mbps for link in lab.links if link.joins_switches] == links


def test_a_switch_without_a_neighbour_is_pointed_out(tmp_path):
    file = TWO | {"switches": {"s1": {}, "s2": {}, "lonely": {}}}

    (warning,) = find_lab(folder_with(tmp_path, {"topology.json": file})).warnings

    assert "lonely has no neighbour" in warning


def test_the_tutorials_numbering_begins_at_0_and_leaves_a_build_folder(tmp_path):
    lab = find_lab(shutil.copytree(LAB, tmp_path / "lab")).numbered_from_0()
    leave_in_build(lab, prepare(lab, tmp_path).programs)

    assert [switch.device_id for switch in lab.switches.values()] == [0, 1, 2]
    assert {"main.json", "main.p4.p4info.txtpb"} <= {p.name for p in tmp_path.glob("lab/build/*")}
